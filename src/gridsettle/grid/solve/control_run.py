"""Follow the regulators and capacitor controls through a run of intervals.

A control has a dead band, so where it rests depends on where it was. The intervals are therefore
taken in turn, with quick power flows. The exact ones then run side by side, on those positions.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridsettle.grid.arrays import Complexes, Flags, Floats, Indices, Sparse
from gridsettle.grid.compiled import kernel, single
from gridsettle.grid.compiled.layout import Layout, layout_of
from gridsettle.grid.model.devices import PlacedControl
from gridsettle.grid.model.primitives import model_position
from gridsettle.grid.model.topology import Topology
from gridsettle.grid.model.unbalanced import RegulatorControl
from gridsettle.grid.solve.controls import Measurement, Move, capacitor_move, regulator_move

# Before the regulators have moved the network may be unable to carry its load. Below this voltage
# loads therefore yield, so that the controls still have something to measure.
YIELDING_BELOW_PU = 0.7
# About a thousandth of a volt in 120.
TOLERANCE_PU = 1e-5
MAX_ITERATIONS = 60
MAX_ROUNDS = 200


@dataclass(frozen=True, eq=False)
class ControlRun:
    """All are devices by intervals. A de-energised device that no SCADA point gives is NaN.

    `controlled` marks where a device's own control was in charge, and `hunting` where that found
    no position to rest in.
    """

    positions: Floats
    controlled: Flags
    hunting: Flags


def follow_controls(
    topologies: Sequence[Topology],
    topology_index: Indices,
    withdrawal_mva: Complexes,
    held_pu: Complexes,
    measured: Floats,
    hours: Floats,
) -> ControlRun:
    """Find every device's position: SCADA's, else its control's, else the model's.

    `measured` is devices by intervals, NaN where SCADA has none. `hours` is each interval's time
    of day. A control starts from the model's position, and goes on from SCADA's last.
    """
    run = ControlRun(measured.copy(), *np.zeros((2, *measured.shape), bool))
    loaded_points = np.asarray(withdrawal_mva.any(axis=1))
    feeders = [_Feeder(topology, loaded_points) for topology in topologies]
    last = np.full(len(measured), np.nan)
    for interval, index in enumerate(topology_index):
        feeder = feeders[index]
        devices = feeder.topology.devices
        positions = measured[:, interval].copy()
        controls = [control for control in devices.controls if np.isnan(positions[control.row])]
        for control in controls:
            positions[control.row] = last[control.row]
            run.controlled[control.row, interval] = True
        for row, device in devices.by_row.items():
            if np.isnan(positions[row]):
                positions[row] = model_position(device.element)
        if controls:
            feeder.begin(withdrawal_mva[:, interval], held_pu[:, interval])
            run.hunting[feeder.come_to_rest(controls, positions, hours[interval]), interval] = True
        run.positions[:, interval] = positions
        last = np.where(np.isnan(positions), last, positions)
    return run


class _Feeder:
    """One topology, with the voltages of its latest power flow as the start of the next."""

    def __init__(self, topology: Topology, loaded_points: Flags) -> None:
        self.topology = topology
        self._wanted_ports = topology.ports.used_by(loaded_points)
        self._voltage = np.zeros(topology.nodes + 1, complex)
        self._withdrawal = np.zeros(0, complex)
        self._driven = np.zeros(0, complex)
        self._is_warm = False
        self._borders = np.zeros(0, complex)
        self._factorised_at = b""
        self._row_of_element = {
            device.element.element_id: row for row, device in topology.devices.by_row.items()
        }
        self._spread = topology.ports.shares[self._wanted_ports]

    @cached_property
    def _layout(self) -> Layout:
        layout = layout_of(self.topology)
        assert layout is not None, "an unbalanced network is factorised without pivoting"
        return layout

    @cached_property
    def _ports(self) -> tuple[Indices, Indices]:
        ports = self.topology.ports
        return (
            self._layout.place[ports.phase_node[self._wanted_ports]].astype(np.uint32),
            self._layout.place[ports.return_node[self._wanted_ports]].astype(np.uint32),
        )

    @cached_property
    def _drive(self) -> Sparse:
        free = self.topology.free
        return -self.topology.ybus[self._layout.order[:free]][:, free:]

    def begin(self, withdrawal_mva: Complexes, held_pu: Complexes) -> None:
        """Take the points' withdrawals and the held voltages of the next interval."""
        topology = self.topology
        held_pu = held_pu[: topology.nodes - topology.free]
        self._voltage[topology.free : topology.nodes] = held_pu
        self._driven = self._drive @ held_pu
        self._withdrawal = self._spread @ withdrawal_mva

    def come_to_rest(
        self, controls: Sequence[PlacedControl], positions: Floats, hour: float
    ) -> list[int]:
        """Move `positions` until no control wants to. Return the rows of any that never rest."""
        visited: list[Floats] = []
        while len(visited) < MAX_ROUNDS:
            visited.append(positions.copy())
            if not self._solve(positions):
                return []  # the exact power flow will fail too, and say where
            wanted = ((control, self._move(control, visited, hour)) for control in controls)
            moves = {control.row: move for control, move in wanted if move}
            if not moves:
                return []
            soonest_s = min(move.delay_s for move in moves.values())
            for row, move in moves.items():
                if move.delay_s == soonest_s:
                    positions[row] = move.position
            # Twice round, since the first time a capacitor may not yet have had to discharge.
            if sum(np.array_equal(positions, seen, equal_nan=True) for seen in visited) > 1:
                break
        recent = np.array(visited[len(visited) // 2 :])
        return [
            control.row
            for control in controls
            if (recent[:, control.row] != positions[control.row]).any()
        ]

    def _solve(self, positions: Floats) -> bool:
        if positions.tobytes() != self._factorised_at:
            changes = self.topology.devices.changes(positions[:, None])
            self._borders = self.topology.admittance.borders(changes.at_nodes)
            kernel.factorise(self._borders)
            self._factorised_at = positions.tobytes()
        if not self._is_warm:
            self._voltage[: self.topology.free] = 0  # the first step gives the no-load voltages
        self._is_warm = single.power_flow(
            self._layout.factors,
            self._borders[0],
            self._driven,
            self._ports,
            self._withdrawal,
            (YIELDING_BELOW_PU, TOLERANCE_PU, MAX_ITERATIONS),
            self._voltage,
        )
        # Slow convergence still leaves voltages that are good enough to act on.
        return bool(np.abs(self._voltage).max() < 1 / TOLERANCE_PU)

    def _move(self, control: PlacedControl, visited: list[Floats], hour: float) -> Move | None:
        """Ask a control what it wants. `visited` ends with the present positions."""
        positions = visited[-1]
        sensed = control.sensed
        sensed_row = self._row_of_element.get(sensed.element.element_id)
        measured = Measurement.of(
            control.settings.sensor,
            sensed,
            model_position(sensed.element) if sensed_row is None else positions[sensed_row],
            self._voltage[self._layout.place[sensed.nodes]],
        )
        element = self.topology.devices.by_row[control.row].element
        position = float(positions[control.row])
        if isinstance(control.settings, RegulatorControl):
            return regulator_move(control.settings, element, position, measured)
        discharging = position == 0 and any(seen[control.row] > 0 for seen in visited)
        return capacitor_move(control.settings, element, position, measured, hour, discharging)
