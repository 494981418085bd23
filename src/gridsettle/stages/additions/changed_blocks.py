"""A piece's energy with a case's additions, and its power flows for several draws at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Complexes, Floats, Indices
from gridsettle.grid.solve.kernel_choice import is_worth_compiling
from gridsettle.grid.solve.time_series import GridSeries, energised, solve_series
from gridsettle.metering.connections import active
from gridsettle.periods import Month
from gridsettle.stages.additions.newcomers import Change
from gridsettle.stages.grid.conditions import Conditions
from gridsettle.stages.grid.piece_energy import block_energy
from gridsettle.stages.grid.section_grid import LoadedBlock, SectionGrid
from gridsettle.stages.grid.solved_piece import SolvedPiece
from gridsettle.stages.grid.solving import require_solvable, solve_block
from gridsettle.stages.metering.outputs import ConnectionEnergy

# The part of a load that is a constant impedance (Etchebehere and Lima 2021). The rest is power.
IMPEDANCE_PART = 0.5
LOAD_TOLERANCE = 1e-8
MOST_LOAD_ITERATIONS = 50


@dataclass(frozen=True, eq=False)
class ChangedBlock:
    """A section with its new connections, in one block and one draw.

    kvah: the energy of its own connections and then of the new ones, but for any `rooftop_kwh`.
    """

    grid: SectionGrid
    intervals: slice
    kvah: Complexes
    rooftop_kwh: Floats

    @classmethod
    def of(
        cls,
        grid: SectionGrid,
        conditions: Conditions,
        metered: ConnectionEnergy,
        change: Change,
        draw: int,
    ) -> "ChangedBlock":
        """Add one draw of a change to a block's metered energy. Nothing new runs in an outage."""
        first = grid.period.index(metered.period.start)
        intervals = slice(first, first + metered.period.count)
        users = grid.connections["user_index"].to_numpy()
        own = slice(0, len(metered.kwh))
        new = slice(len(metered.kwh), None)
        topologies = [grid.states.topology(state) for state in conditions.states]
        live = energised(topologies, conditions.state_index[intervals])
        live = live[grid.places.point_of_connection] & grid.places.is_in_network[:, None]
        added = change.kvah[draw, _among_new(change, users[new]), intervals] * live[new]
        rooftop_kwh = np.zeros(live.shape)
        rooftop_kwh[own] = np.outer(change.rooftop_kw[users[own]], change.kwh_per_kw[intervals])
        rooftop_kwh[own] *= live[own] & active(metered.connections, metered.period.count)
        kvah = np.vstack([metered.kwh + 1j * metered.kvarh, added])
        return cls(grid, intervals, kvah, rooftop_kwh)

    def loaded(self, conditions: Conditions, scale: Floats | float = 1.0) -> LoadedBlock:
        """Put the energy on the grid. `scale` multiplies all but that of the rooftops."""
        kvah = self.kvah * scale
        values = np.array([kvah.real + self.rooftop_kwh, kvah.imag])
        energy = block_energy(self.grid.connections, self.grid.period, self.intervals, values)
        return self.grid.block(energy, conditions)


def _among_new(change: Change, users: Indices) -> Indices:
    return users.astype(np.int64) - change.rooftop_kw.size


def solve_together(month: Month, blocks: Sequence[LoadedBlock]) -> list[SolvedPiece]:
    """Solve one block's draws as one batch of intervals, or refuse the first that fails."""
    first = blocks[0]
    if len(blocks) == 1:
        return [SolvedPiece(first, solve_block(month, first))]
    batch, converged = solve_series(
        first.topologies,
        np.tile(first.topology_index, len(blocks)),
        np.hstack([block.withdrawal_mva for block in blocks]),
        np.tile(first.held_pu, len(blocks)),
        np.hstack([block.conditions.positions for block in blocks]),
        is_worth_compiling(first.topologies, first.section.period.count),
    )
    voltages = np.split(batch.voltage_pu, len(blocks), axis=1)
    solved = []
    for block, voltage_pu, own in zip(
        blocks, voltages, np.split(converged, len(blocks)), strict=True
    ):
        # Solving a draw that failed once more gives the refusal that says where.
        grid = block.with_voltages(voltage_pu.copy()) if own.all() else solve_block(month, block)
        solved.append(SolvedPiece(block, grid))
    return solved


def solve_changed(
    month: Month,
    changed: Sequence[ChangedBlock],
    conditions: Sequence[Conditions],
    change: Change,
    metered: SolvedPiece | None,
) -> list[SolvedPiece]:
    """Solve a block's draws. `metered` is the block as it was, if its loads follow the voltage.

    A reading already holds the voltage that there was, so it moves only with the change in that.
    """
    blocks = [draw.loaded(own) for draw, own in zip(changed, conditions, strict=True)]
    for block in blocks:
        require_solvable(block)
    solved = solve_together(month, blocks)
    connections = changed[0].grid.connections
    users = connections["user_index"].to_numpy()
    is_new = users >= change.rooftop_kw.size
    follows = connections["kind"].is_in(["load", "unmetered"]).to_numpy() & bool(metered)
    follows[is_new] = change.follow_voltage[_among_new(change, users[is_new])]
    if not follows.any():
        return solved
    reference = np.ones(changed[0].kvah.shape)
    if metered:
        reference[~is_new] = _load_at_voltage(metered)
    scales: list[Floats | float] = [1.0] * len(changed)
    for _ in range(MOST_LOAD_ITERATIONS):
        before = scales
        scales = [
            np.where(
                follows[:, None] & (draw.kvah.real > 0), _load_at_voltage(piece) / reference, 1
            )
            for draw, piece in zip(changed, solved, strict=True)
        ]
        moved = max(np.abs(now - then).max() for now, then in zip(scales, before, strict=True))
        if moved < LOAD_TOLERANCE:
            return solved
        solved = solve_together(month, list(map(ChangedBlock.loaded, changed, conditions, scales)))
    raise SettlementError(
        "The loads that follow the voltage do not come to rest.",
        "The network is near its limit. Try a smaller size.",
        str(month),
    )


def _load_at_voltage(solved: SolvedPiece) -> Floats:
    """Return a load over what it is at nominal voltage, as connections by intervals."""
    vm_pu = _vm_pu_at_points(solved.grid)[solved.meters.point_of_connection]
    return 1 - IMPEDANCE_PART + IMPEDANCE_PART * vm_pu**2


def _vm_pu_at_points(grid: GridSeries) -> Floats:
    """Return the mean voltage of the phases that each point uses, as points by intervals."""
    vm_pu = np.empty(grid.withdrawal_mva.shape)
    for intervals, points in grid.blocks():
        ports = points.topology.ports
        vm_pu[:, intervals] = ports.shares.T @ np.abs(points.voltage_pu[ports.phase_node])
    return vm_pu
