"""Which other days stand in for a day with a gap."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from gridsettle.grid.arrays import Flags, Floats, Indices
from gridsettle.metering.findings import interval_starts
from gridsettle.periods import DAY_MINUTES, Period

NONE = -1
SATURDAY = 5
SUNDAY = 6


@dataclass(frozen=True)
class LikeDays:
    """A calendar over equal cells of time.

    `day_of_cell` and `clock_of_cell` give each cell's local day and its place on the clock.
    `cell_at`, days by places, leads back to the cell; its last row stands for no day. Each of the
    `tiers` is days by candidate days, best first: the same weekday, then the same kind of day.
    """

    day_of_cell: Indices
    clock_of_cell: Indices
    cell_at: Indices
    tiers: tuple[Indices, ...]

    @classmethod
    def of(cls, cells: Period, donor_stop: int, holidays: Collection[date]) -> "LikeDays":
        """Build the calendar. A holiday is a Sunday, and cells from `donor_stop` never stand in."""
        local = interval_starts(cells).dt.convert_time_zone(cells.zone.key)
        days = local.dt.date().unique(maintain_order=True).to_list()
        day_of_cell = local.dt.date().rle_id().to_numpy().astype(np.int64)
        clock = (
            (local.dt.hour().cast(pl.Int64) * 60 + local.dt.minute()) // cells.minutes
        ).to_numpy()
        cell_at = np.full((len(days) + 1, DAY_MINUTES // cells.minutes), NONE)
        donors = np.arange(donor_stop)
        cell_at[day_of_cell[donors], clock[donors]] = donors

        weekday = np.array([SUNDAY if day in holidays else day.weekday() for day in days])
        tiers = (_candidates(weekday), _candidates(weekday >= SATURDAY))
        return cls(day_of_cell, clock, cell_at, tiers)

    def average(self, values: Floats, sound: Flags, cells: Indices, most: int) -> Floats:
        """Return for each of `cells` the mean of its clock time on up to `most` like days, or NaN.

        Like days are the same weekday or, failing any, the same kind of day. `values` and `sound`
        cover every cell of the calendar, and only sound values count.
        """
        result = np.full(cells.size, np.nan)
        for tier in self.tiers:
            donors = self.cell_at[tier[self.day_of_cell[cells]], self.clock_of_cell[cells, None]]
            usable = (donors != NONE) & sound[donors]
            usable &= usable.cumsum(axis=1) <= most
            with np.errstate(invalid="ignore"):
                mean = np.where(usable, values[donors], 0).sum(axis=1) / usable.sum(axis=1)
            result = np.where(np.isnan(result), mean, result)
        return result


def _candidates(kind: Indices | Flags) -> Indices:
    """Return for each day the others of its kind: earlier ones, latest first, then later ones."""
    table = np.full((kind.size, kind.size), NONE)
    for day in range(kind.size):
        alike = np.flatnonzero(kind == kind[day])
        ordered = np.concatenate([alike[alike < day][::-1], alike[alike > day]])
        table[day, : ordered.size] = ordered
    return table
