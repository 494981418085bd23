"""The part of a month that one tariff version covers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from gridsettle.allocation.residuals import Use, energy_use
from gridsettle.grid.arrays import Floats, Indices
from gridsettle.periods import Month
from gridsettle.stages.grid.solved_month import SolvedMonth


@dataclass(frozen=True, eq=False)
class Stretch:
    """Consecutive intervals of one solved month."""

    solved: SolvedMonth
    intervals: slice

    @property
    def month(self) -> Month:
        return self.solved.month

    def opened(self) -> SolvedMonth:
        """Return the month, to read its large arrays."""
        return self.solved

    @cached_property
    def days(self) -> Indices:
        """The local day of each interval."""
        return np.array(self.solved.period.day_numbers()[self.intervals])

    @cached_property
    def system(self) -> pl.DataFrame:
        """The stretch's rows of grid.system_intervals."""
        return self.solved.sensitivities.system_intervals[self.intervals]

    @cached_property
    def hours_held(self) -> Floats:
        """For how long each connection holds within the stretch."""
        connections = self.solved.connections
        first = np.maximum(connections["first"].to_numpy(), self.intervals.start)
        stop = np.minimum(connections["stop"].to_numpy(), self.intervals.stop)
        hours: Floats = np.maximum(stop - first, 0) * self.solved.period.interval_hours
        return hours

    @property
    def active_use(self) -> Use:
        """Each connection's kWh."""
        return self._energy[0]

    @property
    def absolute_kvarh(self) -> Floats:
        """Each connection's reactive energy, both ways."""
        return self._energy[1]

    @cached_property
    def _energy(self) -> tuple[Use, Floats]:
        energy = self.opened().intervals.energy
        reactive = energy_use(energy.kvarh[:, self.intervals])
        return energy_use(energy.kwh[:, self.intervals]), reactive.absolute
