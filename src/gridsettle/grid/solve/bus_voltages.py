"""One voltage for each bus, whatever its phases."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridsettle.grid.arrays import NO_NODE, Complexes, Flags, Floats, Indices, divide_or_zero
from gridsettle.grid.model.rows import GridRows
from gridsettle.grid.solve.time_series import GridSeries

CACHED_VALUES = 8_000


@dataclass(frozen=True, eq=False)
class BusVoltages:
    """A method that takes some of the buses returns those by intervals."""

    grid: GridSeries
    rows: GridRows

    def phasor_pu(self, buses: slice) -> Complexes:
        """Return each bus's voltage, which is zero while it is de-energised.

        With three live phases it is their positive sequence. With fewer it has their mean
        magnitude against the neutral, and the angle of the first.
        """
        if self.rows.is_balanced:
            return self.grid.voltage_pu[buses]
        terminals = self.rows.phase_terminals[:, buses]
        is_whole = np.asarray(self._is_live(terminals).all(axis=(0, 2)))
        phasor = np.empty((is_whole.size, self.grid.count), complex)
        for some in self._few_at_a_time(is_whole):
            # The neutral's voltage is common to the phases, so it is in neither sequence.
            phasor[some], _ = _sequences(self.grid.voltage_pu[terminals[:3, some]])
        for some in self._few_at_a_time(~is_whole):
            phasor[some] = self._of_any_phases(terminals[:, some])
        return phasor

    def unbalance_percent(self, buses: slice) -> Floats:
        """Return the negative over the positive sequence, or NaN without three live phases."""
        phases, live = self._phases(self.rows.phase_terminals[:, buses])
        positive, negative = _sequences(phases)
        return np.where(live.all(axis=0), 100 * np.abs(divide_or_zero(negative, positive)), np.nan)

    def range_pu(self) -> tuple[Floats, Floats]:
        """Return every bus's lowest and highest voltage, of any live phase against the neutral.

        They are infinite at a bus that is never energised.
        """
        lowest, highest = np.empty((2, len(self.rows.bus_ids)))
        for some in self._few_at_a_time(np.ones(lowest.size, bool)):
            if self.rows.is_balanced:
                vm_pu = np.abs(self.grid.voltage_pu[None, some])
            else:
                vm_pu = np.abs(self._phases(self.rows.phase_terminals[:, some])[0])
            lowest[some] = vm_pu.min(axis=(0, 2), where=vm_pu > 0, initial=np.inf)
            highest[some] = vm_pu.max(axis=(0, 2), where=vm_pu > 0, initial=-np.inf)
        return lowest, highest

    def _few_at_a_time(self, wanted: Flags) -> list[Indices]:
        """Return the places of some buses, in runs whose temporaries stay in the cache."""
        places = np.flatnonzero(wanted)
        size = max(CACHED_VALUES // self.grid.count, 1)
        return [places[first : first + size] for first in range(0, places.size, size)]

    def _of_any_phases(self, terminals: Indices) -> Complexes:
        """Return the voltages of buses that do not have three live phases throughout."""
        phases, live = self._phases(terminals)
        size = np.abs(phases)
        first = np.where(live[0], phases[0], np.where(live[1], phases[1], phases[2]))
        phasor = first * divide_or_zero(size.sum(axis=0), live.sum(axis=0) * np.abs(first))
        whole = np.flatnonzero(np.any(np.all(live, axis=0), axis=1))
        positive, _ = _sequences(phases[:, whole])
        phasor[whole] = np.where(live[:, whole].all(axis=0), positive, phasor[whole])
        return phasor

    @cached_property
    def _energised(self) -> Flags:
        """Terminals by topologies."""
        return np.column_stack([topology.energised_terminals for topology in self.grid.topologies])

    def _is_live(self, terminals: Indices) -> Flags:
        """Say which phases of some buses are live: 3 by buses by topologies."""
        return self._energised[terminals[:3]] & (terminals[:3, :, None] != NO_NODE)

    def _phases(self, terminals: Indices) -> tuple[Complexes, Flags]:
        """Return the live phases' voltages to the neutral, and which are live: 3 by buses by T."""
        live = self._is_live(terminals)[:, :, self.grid.topology_index]
        phases = self.grid.voltage_pu[terminals[:3]]
        phases -= self.grid.voltage_pu[terminals[3]] * (terminals[3, :, None] != NO_NODE)
        phases *= live
        return phases, live


def _sequences(phases: Complexes) -> tuple[Complexes, Complexes]:
    """Return the larger and the smaller rotating sequence, since phases may turn either way."""
    first, second, third = phases
    # Fortescue's two rotating sequences are the sum and the difference of these.
    along = (first - (second + third) * 0.5) * (1 / 3)
    across = (second - third) * (0.5j / math.sqrt(3))
    is_reversed = (along * across.conj()).real < 0
    np.negative(across, out=across, where=is_reversed)
    return along + across, along - across
