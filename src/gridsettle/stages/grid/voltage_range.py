"""Judge a solved month's voltages: warn of unlikely ones, and refuse impossible ones."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from gridsettle.engine.stage import Check
from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import NO_NODE, Floats, Indices, as_slice
from gridsettle.grid.linear import selection
from gridsettle.grid.model.rows import GridRows
from gridsettle.grid.solve.bus_voltages import BusVoltages
from gridsettle.periods import Period
from gridsettle.stages.long_tables import in_parts
from gridsettle.warehouse.catalog import Severity

PLAUSIBLE_PU = 0.2
# The far ends of real feeders sag by a quarter. Nothing runs for a whole interval beyond this.
POSSIBLE_PU = 0.35
# The nominal voltage of a port that is between phases: of three, or of a split single phase.
BETWEEN_PHASES_PU = (math.sqrt(3), 2)
# That of the far phase of a delta which is earthed at the middle of one winding.
HIGH_LEG_PU = 1.5
# Their temporaries then stay in the cache.
PORTS_AT_ONCE = 512

VOLTAGES = Check(
    "voltages_plausible",
    Severity.STOPS_NOTHING,
    "Every energised bus stays within 20% of its nominal voltage.",
    "Check the units of the readings and of the network's impedances.",
)


class Extreme(NamedTuple):
    """The voltage of one bus in one interval, whose start is given as local text."""

    vm_pu: float
    bus_id: str
    when: str

    @property
    def deviation_pu(self) -> float:
        return abs(self.vm_pu - 1)


def furthest_voltage(voltages: BusVoltages, period: Period, refuses: bool) -> Extreme:
    """Return the voltage furthest from nominal. If it `refuses`, an impossible one raises."""
    furthest = _furthest(_at_buses(voltages, period))
    judged = furthest
    if not voltages.rows.is_balanced:
        # An idle winding may float at any voltage to ground, and one phase may fail alone.
        judged = _furthest(_at_loaded_ports(voltages, period))
        if furthest.deviation_pu > POSSIBLE_PU:
            judged = _furthest([judged, *_at_buses(voltages, period, three_phase=True)])
    if refuses and judged.deviation_pu > POSSIBLE_PU:
        raise SettlementError(
            f"The power flow puts bus {judged.bus_id} at {judged.vm_pu:.2f} pu at "
            f"{judged.when}. No network runs more than {POSSIBLE_PU:.0%} from "
            "its nominal voltage, so the losses and flows cannot be right.",
            "Look near that bus for a wrong nominal voltage, tap, shunt, impedance or voltage set "
            "point in the model, and for a spike or a wrong unit in the readings.",
            "network",
        )
    return furthest


def voltage_verdict(of_pieces: Iterable[Extreme]) -> tuple[bool, str]:
    """Return the verdict of `VOLTAGES`."""
    furthest = _furthest(of_pieces)
    return furthest.deviation_pu <= PLAUSIBLE_PU, (
        f"The furthest from nominal is {furthest.vm_pu:.4f} pu, at bus {furthest.bus_id} on "
        f"{furthest.when}."
    )


def _furthest(extremes: Iterable[Extreme]) -> Extreme:
    return max(extremes, key=lambda extreme: extreme.deviation_pu, default=Extreme(1, "", ""))


def _place_of_furthest(vm_pu: Floats) -> tuple[int, int]:
    row, column = np.unravel_index(np.abs(vm_pu - 1).argmax(), vm_pu.shape)
    return int(row), int(column)


def _at_buses(
    voltages: BusVoltages, period: Period, three_phase: bool = False
) -> Iterator[Extreme]:
    """Yield the extreme of each part of the energised buses, or of those with three phases."""
    bus_ids = voltages.rows.bus_ids
    for part in in_parts(len(bus_ids), period):
        vm_pu = np.abs(voltages.phasor_pu(part))
        vm_pu[vm_pu == 0] = 1
        if three_phase:
            vm_pu[np.isnan(voltages.unbalance_percent(part))] = 1
        bus, interval = _place_of_furthest(vm_pu)
        yield Extreme(float(vm_pu[bus, interval]), bus_ids[part][bus], period.label(interval))


def _at_loaded_ports(voltages: BusVoltages, period: Period) -> Iterator[Extreme]:
    """Yield, for runs of ports, the extreme voltage across which meters draw power."""
    grid = voltages.grid
    terminals = voltages.rows.bus_terminals
    for index, topology in enumerate(grid.topologies):
        loaded = topology.ports.used_by(grid.loaded_points)
        during = np.flatnonzero(grid.topology_index == index)
        if not (loaded.size and during.size):
            continue
        terminal_of_node = topology.terminal_of_node
        across = topology.ports.incidence[loaded] @ selection(
            terminal_of_node, len(grid.voltage_pu)
        )
        on_terminal = terminal_of_node[topology.ports.phase_node[loaded]]
        return_node = topology.ports.return_node[loaded]
        returns_by = np.where(return_node == NO_NODE, NO_NODE, terminal_of_node[return_node])
        least_pu, most_pu = _nominal_range_pu(voltages.rows, on_terminal, returns_by)
        voltage_pu = np.ascontiguousarray(grid.voltage_pu[:, as_slice(during)])
        for first in range(0, loaded.size, PORTS_AT_ONCE):
            ports = slice(first, first + PORTS_AT_ONCE)
            vm_pu = np.abs(across[ports] @ voltage_pu)
            vm_pu /= np.clip(vm_pu, least_pu[ports, None], most_pu[ports, None])
            port, column = _place_of_furthest(vm_pu)
            bus_id, _ = terminals[on_terminal[first + port]]
            yield Extreme(float(vm_pu[port, column]), bus_id, period.label(during[column]))


def _nominal_range_pu(
    rows: GridRows, on_terminal: Indices, returns_by: Indices
) -> tuple[Floats, Floats]:
    """Return the least and the most that each port's nominal voltage can be, by its terminals."""
    phases = rows.phase_terminals[:3]
    is_between_phases = np.isin(returns_by, phases[phases != NO_NODE])
    three_phase_buses = (phases != NO_NODE).all(axis=0)
    has_three_phases = np.isin(on_terminal, rows.phase_terminals[:, three_phase_buses])
    least_pu, most_pu = BETWEEN_PHASES_PU
    return (
        np.where(is_between_phases, least_pu, 1),
        np.select([is_between_phases, has_three_phases], [most_pu, HIGH_LEG_PU], 1),
    )
