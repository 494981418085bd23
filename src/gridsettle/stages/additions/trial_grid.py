"""Solve a month with a case's additions, and describe it as the grid stages would have."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace

import numpy as np
import polars as pl

from gridsettle.allocation.inputs import KWH_PER_MWH, linearised_loss_mw
from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Floats
from gridsettle.stages.additions.changed_blocks import ChangedBlock, solve_changed
from gridsettle.stages.additions.newcomers import Change
from gridsettle.stages.grid.conditions import Conditions
from gridsettle.stages.grid.cutting import with_sections
from gridsettle.stages.grid.device_positions import find_positions, measured_positions
from gridsettle.stages.grid.piece_flows import branch_summary, system_sums, whole_month
from gridsettle.stages.grid.recent import Recent
from gridsettle.stages.grid.section_grid import SectionGrid
from gridsettle.stages.grid.sections import Section, SectionFiles
from gridsettle.stages.grid.solved_piece import SolvedPiece
from gridsettle.stages.grid.solving import require_solvable
from gridsettle.stages.grid.voltage_range import furthest_voltage
from gridsettle.stages.settled_month import SettledMonth
from gridsettle.warehouse.trial_store import TrialStore


@dataclass(eq=False)
class TrialGrid:
    """One draw's grid, which is gathered piece by piece. `store` holds what differs in it.

    `added_kwh` is the net energy of each new connection, and last that of all rooftop panels.
    """

    store: TrialStore
    added_kwh: Floats
    recent: Recent = field(default_factory=Recent)
    sections: list[SectionFiles] = field(default_factory=list)
    _systems: list[pl.DataFrame] = field(default_factory=list)
    _branches: list[pl.DataFrame] = field(default_factory=list)

    def add(self, section: int, solved: SolvedPiece) -> None:
        """Take a piece's sums, and keep it at hand for the methods."""
        furthest_voltage(solved.bus_voltages, solved.period, refuses=True)
        grid = solved.grid
        intervals = solved.intervals
        self._systems.append(
            system_sums(solved, grid.system_flows()).with_columns(
                interval=np.arange(intervals.start, intervals.stop),
                linearised_loss_mw=linearised_loss_mw(solved.loss_factors, grid.withdrawal_mva),
            )
        )
        self._branches.append(branch_summary(solved, grid.branch_flows()))
        self.recent.put_away(self.store)
        self.recent.pieces[section, intervals.start, intervals.stop] = solved
        self.recent.grids = {section: solved.block.section}

    def tables(self, base: SettledMonth) -> dict[str, pl.DataFrame]:
        """Return what the allocation stages read of power_flow and of sensitivities, by name."""
        sums = pl.concat(self._systems).group_by("interval").sum().sort("interval").fill_nan(None)
        to_mw = 1 / KWH_PER_MWH / base.period.interval_hours
        system = base.power_flow.system.with_columns(sums).with_columns(
            demand_mw=pl.col("demand_kwh") * to_mw, generation_mw=pl.col("generation_kwh") * to_mw
        )
        branches = base.power_flow.branches.select("branch_id", "section").join(
            whole_month(self._branches, base.period.count), on="branch_id", maintain_order="left"
        )
        return {
            "system": system,
            "branches": branches,
            "linearised": system.select(loss_mw="linearised_loss_mw"),
            "grid.system_intervals": system,
        }

    @property
    def facts(self) -> dict[str, object]:
        """The facts of power_flow that the allocation stages read, and that differ."""
        return {"sections": [asdict(files) for files in self.sections]}


def solve_draws(
    base: SettledMonth, change: Change, draws: Sequence[int], stores: Sequence[TrialStore]
) -> list[TrialGrid]:
    """Solve some draws of a change side by side. Each has its own store."""
    trials = [TrialGrid(store, np.zeros(change.connections.height + 1)) for store in stores]
    placed = with_sections(change.connections, base.power_flow.buses)
    for section in base.power_flow.sections:
        own = section.connections(base.store)
        new = placed.filter(section=section.number)
        if new.height or change.rooftop_kw[own["user_index"]].any():
            connections = pl.concat([own, new], how="diagonal_relaxed").select(own.columns)
            _solve_section(
                base, section, connections, change, dict(zip(draws, trials, strict=True))
            )
            continue
        for trial in trials:
            trial.sections.append(section.files)
        for piece in section.pieces:
            for trial in trials:
                trial.add(section.number, piece.solve(base.store))
    return trials


def _solve_section(
    base: SettledMonth,
    section: Section,
    connections: pl.DataFrame,
    change: Change,
    trials: dict[int, TrialGrid],
) -> None:
    """Solve a section that a change touches, for each draw."""
    grid = replace(section.grid(base.store), connections=connections)
    usual = section.conditions(base.store)
    _require_supply(base, grid, usual, change)

    def blocks(draw: int) -> Iterator[ChangedBlock]:
        return (
            ChangedBlock.of(grid, usual, own, change, draw) for own in section.blocks(base.store)
        )

    conditions = [usual] * len(trials)
    if grid.rows.device_ids:
        conditions = [
            _with_controls(base, grid, usual, blocks(draw), blocks(draw)) for draw in trials
        ]
    for trial, own in zip(trials.values(), conditions, strict=True):
        files = replace(
            section.files,
            connections=trial.store.put(connections),
            conditions=trial.store.put(own.to_frame()),
            energy=[],
        )
        trial.sections.append(files)
    for piece in section.pieces:
        energy = piece.energy(base.store)
        changed = [ChangedBlock.of(grid, usual, energy, change, draw) for draw in trials]
        metered = piece.solve(base.store) if change.loads_follow_voltage else None
        solved = solve_changed(base.month, changed, conditions, change, metered)
        for trial, block, own_piece in zip(trials.values(), changed, solved, strict=True):
            trial.add(section.number, own_piece)
            _keep_energy(trial, own_piece, change)
            trial.added_kwh[-1] += block.rooftop_kwh.sum()


def _keep_energy(trial: TrialGrid, solved: SolvedPiece, change: Change) -> None:
    """Keep a changed piece's energy, to solve it again from, and count what is new in it."""
    energy = solved.meters.energy
    values = pl.DataFrame({"kwh": energy.kwh.ravel(), "kvarh": energy.kvarh.ravel()})
    trial.sections[-1].energy.append(trial.store.put(values))
    place = solved.users - change.rooftop_kw.size
    trial.added_kwh[place[place >= 0]] += energy.kwh[place >= 0].sum(axis=1)


def _require_supply(
    base: SettledMonth, grid: SectionGrid, usual: Conditions, change: Change
) -> None:
    """Refuse a new meter that could not run at any time of the month."""
    live = np.any([grid.states.topology(state).ports.energised for state in usual.states], axis=0)
    is_new = grid.connections["user_index"] >= change.rooftop_kw.size
    dead = grid.connections.filter(is_new & pl.Series(~live[grid.places.point_of_connection]))
    for meter_id, bus_id, phases in dead.select("meter_id", "bus_id", "phases").iter_rows():
        on_phases = f" on the phases {phases}" if phases else ""
        raise SettlementError(
            f"{meter_id} has no supply at bus {bus_id}{on_phases}.",
            "Choose a bus that is energised, and phases that it has.",
            str(base.month),
        )


def _with_controls(
    base: SettledMonth,
    grid: SectionGrid,
    usual: Conditions,
    first_pass: Iterator[ChangedBlock],
    second_pass: Iterator[ChangedBlock],
) -> Conditions:
    """Let regulators and capacitors answer the change, wherever SCADA does not place them."""
    loaded_points = np.zeros(len(grid.rows.points), bool)
    for changed in first_pass:
        block = changed.loaded(usual)
        require_solvable(block)
        loaded_points |= block.withdrawal_mva.any(axis=1)
    measured = measured_positions(base.period, base.scada.values, grid.networks)
    blocks = (changed.loaded(usual) for changed in second_pass)
    devices = find_positions(grid, usual, measured, loaded_points, blocks)
    return replace(usual, positions=devices.positions)
