"""One voltage for each bus, whatever its phases."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridsettle.grid.arrays import NO_NODE, Complexes, Flags, Floats, Indices, divide_or_zero
from gridsettle.grid.model.rows import GridRows
from gridsettle.grid.model.unbalanced import NEUTRAL, PHASES
from gridsettle.grid.solve.time_series import GridSeries

# Fortescue's operator, raised to the power of each phase's place.
ROTATIONS = np.exp(2j * np.pi / 3 * np.arange(3))[:, None, None]


@dataclass(frozen=True, eq=False)
class BusVoltages:
    """Each method takes some of the buses, and returns those by intervals."""

    grid: GridSeries
    rows: GridRows

    def phasor_pu(self, buses: slice) -> Complexes:
        """Return each bus's voltage, which is zero while it is de-energised.

        With three live phases it is their positive sequence. With fewer it has their mean
        magnitude against the neutral, and the angle of the first.
        """
        if self.rows.is_balanced:
            return self.grid.voltage_pu[buses]
        phases, live = self._phases(buses)
        size = np.abs(phases)
        first = np.where(live[0], phases[0], np.where(live[1], phases[1], phases[2]))
        phasor = first * divide_or_zero(size.sum(axis=0), live.sum(axis=0) * np.abs(first))
        whole = np.flatnonzero(np.any(np.all(live, axis=0), axis=1))
        positive, _ = _sequences(phases[:, whole])
        phasor[whole] = np.where(live[:, whole].all(axis=0), positive, phasor[whole])
        return phasor

    def unbalance_percent(self, buses: slice) -> Floats:
        """Return the negative over the positive sequence, or NaN without three live phases."""
        phases, live = self._phases(buses)
        positive, negative = _sequences(phases)
        return np.where(live.all(axis=0), 100 * np.abs(divide_or_zero(negative, positive)), np.nan)

    @cached_property
    def _terminals(self) -> Indices:
        """The terminals of the three phases and the neutral, by buses."""
        row_of = self.rows.row_of_terminal
        return np.array(
            [
                [row_of.get((bus_id, node), NO_NODE) for bus_id in self.rows.bus_ids]
                for node in (*PHASES, NEUTRAL)
            ]
        )

    @cached_property
    def _energised(self) -> Flags:
        """Terminals by topologies."""
        return np.column_stack([topology.energised_terminals for topology in self.grid.topologies])

    def _phases(self, buses: slice) -> tuple[Complexes, Flags]:
        """Return the live phases' voltages to the neutral, and which are live: 3 by buses by T."""
        terminals = self._terminals[:, buses]
        exists = (terminals != NO_NODE)[:, :, None]
        live = (self._energised[terminals[:3]] & exists[:3])[:, :, self.grid.topology_index]
        phases = self.grid.voltage_pu[terminals[:3]]
        phases -= self.grid.voltage_pu[terminals[3]] * exists[3]
        phases *= live
        return phases, live


def _sequences(phases: Complexes) -> tuple[Complexes, Complexes]:
    """Return the larger and the smaller rotating sequence, since phases may turn either way."""
    forward = (phases * ROTATIONS).mean(axis=0)
    backward = (phases * ROTATIONS.conj()).mean(axis=0)
    reversed_order = np.abs(backward) > np.abs(forward)
    return np.where(reversed_order, backward, forward), np.where(reversed_order, forward, backward)
