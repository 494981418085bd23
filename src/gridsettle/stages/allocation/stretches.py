"""The part of a month that one tariff version covers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl

from gridsettle.allocation.residuals import Use
from gridsettle.grid.arrays import Floats, Indices
from gridsettle.periods import Month
from gridsettle.stages.grid.sections import GridPiece
from gridsettle.stages.grid.solved_month import SolvedMonth
from gridsettle.warehouse.store import Store

T = TypeVar("T")


class PieceEnergy(NamedTuple):
    """A piece's connections by some `intervals`, which are counted within the month."""

    connections: pl.DataFrame
    intervals: slice
    kwh: Floats
    kvarh: Floats


class OwnPeaks(NamedTuple):
    """Each connection's highest withdrawal, and its highest injection. Neither is negative."""

    demand_kw: Floats
    generation_kw: Floats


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
        """Each connection's energy in the stretch."""
        sums = np.zeros((len(EnergySums._fields), self.solved.connections.height))
        for users, own in self.of_energy(_energy_sums):
            sums[:, users] += own
        return EnergySums(*sums)

    @cached_property
    def own_peaks(self) -> OwnPeaks:
        """Each connection's highest power in the stretch."""
        highest_kwh = np.zeros((len(OwnPeaks._fields), self.solved.connections.height))
        for users, own in self.of_energy(_highest_kwh):
            highest_kwh[:, users] = np.maximum(highest_kwh[:, users], own)
        return OwnPeaks(*highest_kwh / self.solved.period.interval_hours)

    def of_energy(self, work: Callable[[PieceEnergy], T]) -> Iterator[tuple[Indices, T]]:
        """Yield each piece's connections, and what `work` makes of their energy in the stretch.

        No power flow is solved for it.
        """
        power_flow = self.opened().power_flow
        pieces = [piece for piece in power_flow.pieces() if _overlap(piece, self.intervals)]
        return power_flow.map(partial(_of_energy, work, self.intervals), pieces)


def _overlap(piece: GridPiece, intervals: slice) -> slice | None:
    """Return some intervals of the month as they are counted within a piece, if it has any."""
    first = max(intervals.start, piece.intervals.start) - piece.intervals.start
    stop = min(intervals.stop, piece.intervals.stop) - piece.intervals.start
    return slice(first, stop) if first < stop else None


def _of_energy(
    work: Callable[[PieceEnergy], T], intervals: slice, store: Store, piece: GridPiece
) -> tuple[Indices, T]:
    energy = piece.energy(store)
    columns = _overlap(piece, intervals)
    assert columns
    offset = piece.intervals.start
    in_month = slice(offset + columns.start, offset + columns.stop)
    own = PieceEnergy(
        energy.connections, in_month, energy.kwh[:, columns], energy.kvarh[:, columns]
    )
    return energy.connections["user_index"].to_numpy(), work(own)


def _energy_sums(energy: PieceEnergy) -> EnergySums:
    kwh = energy.kwh
    return EnergySums(
        kwh.sum(axis=1, where=kwh > 0),
        kwh.sum(axis=1, where=kwh < 0),
        np.abs(energy.kvarh).sum(axis=1),
    )


def _highest_kwh(energy: PieceEnergy) -> Floats:
    """Return the highest withdrawal and the highest injection, as 2 by connections."""
    return np.array([energy.kwh.max(axis=1), -energy.kwh.min(axis=1)])
