"""Readings added up by meter, channel and settlement interval.

Most meters' readings each lie in one interval and overlap no other. Those are added up directly,
to the same sums as sum_channels.sql gives. Only the other meters go through the revisions.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gridsettle.grid.arrays import Flags, Floats, Indices
from gridsettle.metering.findings import NO_FILE
from gridsettle.metering.spans import epoch_minute
from gridsettle.periods import MINUTE_US, Period

# Energy is added up in whole billionths, so that the order of the rows cannot move a sum.
NANO = 1e9
SUMMED_COLUMNS = (
    "meter_id",
    "channel",
    "interval_start",
    "minutes",
    "kwh",
    "kvarh",
    "method",
    "file_rank",
)


@dataclass(frozen=True, eq=False)
class UnitSums:
    """The kWh or kvarh in billionths, and the minutes that they cover: series by intervals."""

    nano: Indices
    minutes: NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class ChannelSums:
    """Usable readings, added up. Every array is series by intervals.

    series: the meter_id and channel of each, in that order.
    method, file_rank: the highest among the readings of kWh, or 0 and `NO_FILE`.
    """

    series: pl.DataFrame
    active: UnitSums
    reactive: UnitSums
    method: NDArray[np.int8]
    file_rank: NDArray[np.int32]

    @property
    def has_readings(self) -> Flags:
        """Where any reading counts, of either unit."""
        return (self.active.minutes > 0) | (self.reactive.minutes > 0)

    def replace(self, meters: pl.Series, revised: pl.DataFrame) -> None:
        """Put the rows of sum_channels.sql in place of these meters' sums."""
        cleared = self.series["meter_id"].is_in(meters.implode()).to_numpy()
        rows = revised.join(self.series.with_row_index("series"), on=["meter_id", "channel"])
        cells = rows["series"].to_numpy(), rows["slot"].to_numpy()
        for column, matrix, blank in (
            ("nano_kwh", self.active.nano, 0),
            ("nano_kvarh", self.reactive.nano, 0),
            ("active_minutes", self.active.minutes, 0),
            ("reactive_minutes", self.reactive.minutes, 0),
            ("method", self.method, 0),
            ("file_rank", self.file_rank, NO_FILE),
        ):
            matrix[cleared] = blank
            matrix[cells] = rows[column].fill_null(blank).to_numpy()


@dataclass(frozen=True, eq=False)
class _Placed:
    """Where each reading is, in a matrix of `shape`: its flat cell, and its minutes within that."""

    shape: tuple[int, int]
    step: int
    cell: Indices
    offset: NDArray[np.int32]
    minutes: NDArray[np.int32]

    def keep(self, kept: Flags) -> "_Placed":
        """Return the places of some of the readings."""
        if kept.all():
            return self
        return _Placed(
            self.shape, self.step, self.cell[kept], self.offset[kept], self.minutes[kept]
        )

    def total(self, values: NDArray[Any]) -> NDArray[Any]:
        """Add up a value of each reading in its cell."""
        sums = np.zeros(self.shape, values.dtype)
        np.add.at(sums.ravel(), self.cell, values)
        return sums

    def highest(self, values: NDArray[Any], blank: int) -> NDArray[Any]:
        """Return the highest of a value in each cell, and `blank` where it has no reading."""
        highest = np.full(self.shape, blank, values.dtype)
        if values.max(initial=blank) > blank:
            np.maximum.at(highest.ravel(), self.cell, values)
        return highest

    def coverage(self) -> tuple[NDArray[np.int32], Flags]:
        """Return the minutes of readings in each cell, and the series in which any overlap."""
        minutes = self.total(self.minutes)
        overlapping = minutes > self.step
        if (self.minutes < self.step).any():
            # A bit stands for a minute. Where two readings have the same one, their sum has fewer.
            masks = np.uint64(1) << self.minutes.astype(np.uint64)
            masks -= np.uint64(1)
            masks <<= self.offset.astype(np.uint64)
            overlapping = np.bitwise_count(self.total(masks)) < minutes
        return minutes, np.asarray(overlapping.any(axis=1))


def add_up(readings: pl.DataFrame, period: Period) -> tuple[ChannelSums, pl.Series]:
    """Add up readings that have the `SUMMED_COLUMNS`, and name the meters whose sums are wrong.

    Those have a reading that overlaps another, crosses the edge of an interval, or has no length.
    """
    series, row = _series_of(readings)
    step = period.minutes
    minute = (readings["interval_start"].to_physical().to_numpy() // MINUTE_US).astype(np.int32)
    minute -= epoch_minute(period.start)
    slot = minute // step
    offset = minute - slot * step
    minutes = readings["minutes"].fill_null(0).to_numpy()
    kwh = readings["kwh"].to_numpy()
    kvarh = readings["kvarh"].to_numpy()

    plain = (minutes > 0) & (offset + minutes <= step) & (slot >= 0) & (slot < period.count)
    unclear = np.zeros(series.height, bool)
    unclear[row[~plain]] = True

    placed = _Placed(
        (series.height, period.count), step, row * period.count + slot, offset, minutes
    )
    has_kwh = plain & ~np.isnan(kwh)
    has_kvarh = plain & ~np.isnan(kvarh)
    active = placed.keep(has_kwh)
    reactive = placed.keep(has_kvarh)
    active_minutes, overlaps = active.coverage()
    unclear |= overlaps | _net_beside_others(series, active_minutes)
    if reactive is active:
        reactive_minutes = active_minutes.copy()
    else:
        reactive_minutes, overlaps = reactive.coverage()
        unclear |= overlaps | _net_beside_others(series, reactive_minutes)
    sums = ChannelSums(
        series,
        UnitSums(active.total(_billionths(_kept(kwh, has_kwh))), active_minutes),
        UnitSums(reactive.total(_billionths(_kept(kvarh, has_kvarh))), reactive_minutes),
        active.highest(_kept(readings["method"].to_numpy(), has_kwh), 0),
        active.highest(_kept(readings["file_rank"].to_numpy(), has_kwh), NO_FILE),
    )
    return sums, series["meter_id"].filter(unclear).unique(maintain_order=True)


def _kept(values: NDArray[Any], kept: Flags) -> NDArray[Any]:
    return values if kept.all() else values[kept]


def _billionths(values: Floats) -> Indices:
    """Round to whole billionths, with halves to even as DuckDB does."""
    scaled = values * NANO
    return np.rint(scaled, out=scaled).astype(np.int64)


def _series_of(readings: pl.DataFrame) -> tuple[pl.DataFrame, Indices]:
    """Return the meters and channels that have readings, in order, and each reading's row there."""
    meters, meter = _numbered(readings["meter_id"])
    channels, channel = _numbered(readings["channel"])
    if channels.len() <= 1:
        return pl.DataFrame([meters, channels.gather(np.zeros(meters.len(), np.int64))]), meter
    pair = meter * channels.len() + channel
    present = np.zeros((meters.len(), channels.len()), bool)
    present.ravel()[pair] = True
    of_meter, of_channel = np.nonzero(present)
    series = pl.DataFrame([meters.gather(of_meter), channels.gather(of_channel)])
    return series, (present.cumsum() - 1)[pair]


def _numbered(texts: pl.Series) -> tuple[pl.Series, Indices]:
    """Return the distinct texts in order, and each row's place among them. Runs make it quick."""
    runs = texts.rle().struct.unnest()
    distinct = runs["value"].unique().sort().alias(texts.name)
    places = runs["value"].cast(pl.Enum(distinct)).to_physical().to_numpy().astype(np.int64)
    return distinct, np.repeat(places, runs["len"].to_numpy())


def _net_beside_others(series: pl.DataFrame, minutes: NDArray[np.int32]) -> Flags:
    """Return the series that share an interval with their meter's net channel."""
    numbered = series.with_row_index("row")
    pairs = numbered.filter(pl.col("channel") != "net").join(
        numbered.filter(channel="net"), on="meter_id", suffix="_net"
    )
    rows = pairs["row"].to_numpy()
    shared = (minutes[rows] > 0) & (minutes[pairs["row_net"].to_numpy()] > 0)
    beside = np.zeros(series.height, bool)
    beside[rows] = shared.any(axis=1)
    return beside
