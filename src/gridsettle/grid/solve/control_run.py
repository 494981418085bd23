"""Follow the regulators and capacitor controls through a run of intervals.

A control has a dead band, so where it rests depends on where it was. The intervals are therefore
taken in turn, with quick power flows. The exact ones then run side by side, on those positions.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from gridsettle.grid.arrays import Complexes, Flags, Floats, Indices
from gridsettle.grid.model.devices import Devices
from gridsettle.grid.model.primitives import model_position, terminal_span
from gridsettle.grid.model.topology import Topology
from gridsettle.grid.model.unbalanced import RegulatorControl
from gridsettle.grid.solve.controls import Measurement, Move, capacitor_move, regulator_move
from gridsettle.grid.solve.kernel_choice import is_worth_compiling
from gridsettle.grid.solve.quick_flow import QuickFlow

if TYPE_CHECKING:
    from gridsettle.grid.compiled.single import CompiledQuickFlow

MAX_ROUNDS = 200
RUNAWAY_PU = 10


@dataclass(frozen=True, eq=False)
class ControlRun:
    """All are devices by intervals. A de-energised device that no SCADA point gives is NaN.

    `controlled` marks where a device's own control was in charge, and `hunting` where that found
    no position to rest in.
    """

    positions: Floats
    controlled: Flags
    hunting: Flags

    @classmethod
    def joined(cls, blocks: Iterable["ControlRun"]) -> "ControlRun":
        """Return consecutive blocks as one run."""
        runs = list(blocks)
        return cls(
            np.hstack([run.positions for run in runs]),
            np.hstack([run.controlled for run in runs]),
            np.hstack([run.hunting for run in runs]),
        )


class ControlWalk:
    """Takes a run of intervals block by block, and remembers where the devices were left.

    `loaded_points` are those that carry power in any block, of `count` intervals in all.
    """

    def __init__(self, topologies: Sequence[Topology], loaded_points: Flags, count: int) -> None:
        self._topologies = topologies
        self._loaded_points = loaded_points
        self._use_kernel = is_worth_compiling(topologies, count)
        self._feeders: dict[int, _Feeder] = {}
        self._last: Floats | None = None

    def follow(
        self,
        topology_index: Indices,
        withdrawal_mva: Complexes,
        held_pu: Complexes,
        measured: Floats,
        hours: Floats,
    ) -> ControlRun:
        """Find every device's position in the next block: SCADA's, its control's or the model's.

        `measured` is devices by intervals, NaN where SCADA has none. `hours` is each interval's
        time of day. A control starts from the model's position, and goes on from SCADA's last.
        """
        run = ControlRun(measured.copy(), *np.zeros((2, *measured.shape), bool))
        last = np.full(len(measured), np.nan) if self._last is None else self._last
        for interval, index in enumerate(topology_index.tolist()):
            devices = self._topologies[index].devices
            positions = measured[:, interval].copy()
            is_unknown = np.isnan(positions).tolist()
            free_rows = {control.row for control in devices.controls if is_unknown[control.row]}
            for row, device in devices.by_row.items():
                if row in free_rows and not math.isnan(last[row]):
                    positions[row] = last[row]
                elif is_unknown[row]:
                    positions[row] = model_position(device.element)
            if free_rows:
                feeder = self._feeder(index)
                feeder.begin(withdrawal_mva[:, interval], held_pu[:, interval])
                hunting = feeder.come_to_rest(free_rows, positions, hours[interval])
                run.controlled[list(free_rows), interval] = True
                run.hunting[hunting, interval] = True
            run.positions[:, interval] = positions
            last = np.where(np.isnan(positions), last, positions)
        self._last = last
        return run

    def _feeder(self, index: int) -> "_Feeder":
        if index not in self._feeders:
            topology = self._topologies[index]
            self._feeders[index] = _Feeder(topology, self._loaded_points, self._use_kernel)
        return self._feeders[index]


class _Sensors:
    """Reads the sensors of all of a topology's controls with one product."""

    def __init__(self, devices: Devices, place: Indices) -> None:
        self._controls = devices.controls
        row_of = {device.element.element_id: row for row, device in devices.by_row.items()}
        self._sensed_rows = [row_of.get(c.sensed.element.element_id) for c in self._controls]
        self._terminals = [
            terminal_span(control.sensed.element, control.settings.sensor.terminal)
            for control in self._controls
        ]
        edges = np.cumsum([0, *(control.sensed.nodes.size for control in self._controls)]).tolist()
        self._spans = [slice(first, stop) for first, stop in pairwise(edges)]
        self._read = [
            slice(span.start + terminal.start, span.start + terminal.stop)
            for span, terminal in zip(self._spans, self._terminals, strict=True)
        ]
        self._nodes = place[np.concatenate([control.sensed.nodes for control in self._controls])]
        self._base_kv = np.concatenate([control.sensed.base_kv for control in self._controls])
        self._admittance_pu = np.zeros((edges[-1], edges[-1]), complex)
        self._positions: list[float | None] = [None] * len(self._controls)

    def read(self, voltage_pu: Complexes, positions: list[float]) -> list[Measurement]:
        """Return each control's measurement, given the nodes' voltages in the rows of `place`."""
        for number, control in enumerate(self._controls):
            row = self._sensed_rows[number]
            position = model_position(control.sensed.element) if row is None else positions[row]
            if position != self._positions[number]:
                own = self._spans[number]
                self._admittance_pu[own, own] = control.sensed.admittance_pu(position)
                self._positions[number] = position
        at_conductors = voltage_pu[self._nodes]
        volts = (at_conductors * self._base_kv * 1000).tolist()
        current_pu = np.einsum("ij,j->i", self._admittance_pu, at_conductors)
        amperes = (current_pu / self._base_kv * 1000).tolist()
        return [
            Measurement(control.settings.sensor, volts[own], amperes[own])
            for control, own in zip(self._controls, self._read, strict=True)
        ]


def _quick_flow(
    topology: Topology, ports: Indices, use_kernel: bool
) -> "QuickFlow | CompiledQuickFlow":
    if not use_kernel:
        return QuickFlow(topology, ports)
    from gridsettle.grid.compiled.single import CompiledQuickFlow  # importing numba takes a second

    return CompiledQuickFlow(topology, ports)


class _Feeder:
    """One topology, with the voltages of its latest power flow as the start of the next."""

    def __init__(self, topology: Topology, loaded_points: Flags, use_kernel: bool) -> None:
        wanted = topology.ports.used_by(loaded_points)
        self._topology = topology
        self._flow = _quick_flow(topology, wanted, use_kernel)
        self._sensors = _Sensors(topology.devices, self._flow.place)
        self._spread = topology.ports.shares[wanted].astype(complex)
        free_nodes = np.argsort(self._flow.place)[: topology.free]
        self._drive = -topology.ybus[free_nodes][:, topology.free :]
        self._voltage = np.zeros(topology.nodes + 1, complex)
        self._withdrawal = np.zeros(0, complex)
        self._driven = np.zeros(0, complex)
        self._factorised_at = b""
        self._is_warm = False

    def begin(self, withdrawal_mva: Complexes, held_pu: Complexes) -> None:
        """Take the points' withdrawals and the held voltages of the next interval."""
        held = self._voltage[self._topology.free : self._topology.nodes]
        if not np.array_equal(held, held_pu[: held.size]):
            held[:] = held_pu[: held.size]
            self._driven = self._drive @ held
        self._withdrawal = self._spread @ withdrawal_mva

    def come_to_rest(self, free_rows: Collection[int], positions: Floats, hour: float) -> list[int]:
        """Let the controls of some devices move `positions` until none wants to.

        Returns the rows of any that never rest, which stay where they then are.
        """
        visited: list[list[float]] = []
        while len(visited) < MAX_ROUNDS:
            visited.append(np.where(np.isnan(positions), 0, positions).tolist())
            # Twice round, since the first time a capacitor may not yet have had to discharge.
            if visited.count(visited[-1]) > 2:
                break
            if not self._solve(positions):
                return []  # the exact power flow will fail too, and say where
            if not (moves := self._moves(free_rows, visited, hour)):
                return []
            soonest_s = min(move.delay_s for move in moves.values())
            for row, move in moves.items():
                if move.delay_s == soonest_s:
                    positions[row] = move.position
        recent = np.array(visited[len(visited) // 2 :])
        return [row for row in free_rows if np.ptp(recent[:, row])]

    def _solve(self, positions: Floats) -> bool:
        """Solve a quick power flow, and say whether its voltages are good enough to act on."""
        if positions.tobytes() != self._factorised_at:
            changes = self._topology.devices.changes(positions[:, None])
            self._flow.factorise(changes.at_nodes)
            self._factorised_at = positions.tobytes()
        if not self._is_warm:
            self._voltage[: self._topology.free] = 0  # the first step gives the no-load voltages
        self._is_warm = self._flow.iterate(self._driven, self._withdrawal, self._voltage)
        return self._is_warm or bool(np.abs(self._voltage).max() < RUNAWAY_PU)

    def _moves(
        self, free_rows: Collection[int], visited: list[list[float]], hour: float
    ) -> dict[int, Move]:
        """Ask the controls what they want. `visited` ends with the present positions."""
        devices = self._topology.devices
        positions = visited[-1]
        measurements = self._sensors.read(self._voltage, positions)
        moves = {}
        for control, measured in zip(devices.controls, measurements, strict=True):
            row = control.row
            if row not in free_rows:
                continue
            element = devices.by_row[row].element
            if isinstance(control.settings, RegulatorControl):
                move = regulator_move(control.settings, element, positions[row], measured)
            else:
                discharging = positions[row] == 0 and any(seen[row] > 0 for seen in visited)
                move = capacitor_move(
                    control.settings, element, positions[row], measured, hour, discharging
                )
            if move:
                moves[row] = move
        return moves
