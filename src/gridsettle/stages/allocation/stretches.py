"""The part of a month that one tariff version covers."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import polars as pl

from gridsettle.allocation.residuals import Use
from gridsettle.grid.arrays import Floats, Indices
from gridsettle.periods import Month
from gridsettle.stages.grid.sections import GridPiece
from gridsettle.stages.grid.solved_month import SolvedMonth
from gridsettle.warehouse.store import Store


class EnergySums(NamedTuple):
    """Each connection's withdrawal, its injection as a negative, and its kvarh both ways."""

    demand_kwh: Floats
    generation_kwh: Floats
    absolute_kvarh: Floats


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
        energy = self.energy
        return Use(energy.demand_kwh, energy.demand_kwh - energy.generation_kwh, "kWh")

    @cached_property
    def energy(self) -> EnergySums:
        """Each connection's energy in the stretch. No power flow is solved for it."""
        power_flow = self.opened().power_flow
        pieces = [piece for piece in power_flow.pieces() if _overlap(piece, self.intervals)]
        sums = np.zeros((len(EnergySums._fields), self.solved.connections.height))
        for users, own in power_flow.map(partial(_energy_sums, self.intervals), pieces):
            sums[:, users] += own
        return EnergySums(*sums)


def _overlap(piece: GridPiece, intervals: slice) -> slice | None:
    """Return some intervals of the month as they are counted within a piece, if it has any."""
    first = max(intervals.start, piece.intervals.start) - piece.intervals.start
    stop = min(intervals.stop, piece.intervals.stop) - piece.intervals.start
    return slice(first, stop) if first < stop else None


def _energy_sums(intervals: slice, store: Store, piece: GridPiece) -> tuple[Indices, EnergySums]:
    """Return a piece's connections, and their energy in some intervals of the month."""
    energy = piece.energy(store)
    columns = _overlap(piece, intervals)
    kwh = energy.kwh[:, columns]
    sums = EnergySums(
        kwh.sum(axis=1, where=kwh > 0),
        kwh.sum(axis=1, where=kwh < 0),
        np.abs(energy.kvarh[:, columns]).sum(axis=1),
    )
    return energy.connections["user_index"].to_numpy(), sums
