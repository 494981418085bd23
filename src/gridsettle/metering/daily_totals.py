"""A month's `TOTALS` of interval readings, by way of what each channel holds on each day."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gridsettle.grid.arrays import Floats, Indices
from gridsettle.metering.channel_sums import NANO, ChannelSums
from gridsettle.metering.findings import NO_FILE, file_name
from gridsettle.metering.interval_values import held_cells
from gridsettle.metering.totals import TOTALS, as_totals
from gridsettle.periods import DAY_MINUTES, Period

# Daily totals that were divided evenly are stairs, and by chance go up for some days. So a day
# with few distinct values counts as rising only in a long run.
MIN_CLIMB_VALUES = 4
MIN_STAIR_DAYS = 14
CLIMBS = (pl.col("first_kw") == pl.col("lowest_kw")) & (pl.col("last_kw") == pl.col("peak_kw"))
ADDED_UP = ("minutes", "withdrawn", "injected", "reactive", "reactive_minutes", "squares")


def interval_totals(sums: ChannelSums, names: Sequence[str], period: Period) -> pl.DataFrame:
    """Return `TOTALS`, in order of meter, channel and time. `names` has the files by rank."""
    if not sums.has_readings.any():
        return pl.DataFrame(schema=TOTALS)
    days = _days(sums, period)
    by_file = _by_file(days).join(
        _rising_days(days.filter(pl.col("minutes") > 0)),
        on="series",
        how="left",
        maintain_order="left",
    )
    # Intervals with kvarh alone have no power and no file.
    has_kwh = pl.col("file_rank") != NO_FILE
    totals = by_file.hstack(sums.series[by_file["series"]]).with_columns(
        file_rank=pl.when(has_kwh).then("file_rank"),
        hours=pl.col("minutes") / 60,
        withdrawn_kwh=pl.col("withdrawn") / NANO,
        injected_kwh=pl.col("injected") / NANO,
        kvarh=pl.when(pl.col("reactive_minutes") > 0).then(pl.col("reactive") / NANO),
        squares=pl.col("squares") / 60,
        peak_kw=pl.when(has_kwh).then("peak_kw"),
    )
    return as_totals(totals.with_columns(source_file=file_name("file_rank", names or [""])))


def _days(sums: ChannelSums, period: Period) -> pl.DataFrame:
    """Return what each series holds on each day from each file, in order of series and time.

    Days count from the period's start. Energy is in billionths, and power in kW without its sign.
    """
    present = sums.has_readings
    day_of_slot = np.arange(period.count) * period.minutes // DAY_MINUTES
    day_count = day_of_slot[-1] + 1
    rank_count = int(sums.file_rank.max()) - NO_FILE + 1
    series_day = np.arange(sums.series.height)[:, None] * day_count + day_of_slot
    group = held_cells(series_day * rank_count + (sums.file_rank - NO_FILE), present)
    # Files mostly follow each other within a day, so that the cells are in order already.
    in_order = (group[1:] >= group[:-1]).all()
    order = slice(None) if in_order else np.argsort(group, kind="stable")
    group = group[order]
    starts = np.concatenate([[0], np.flatnonzero(group[1:] != group[:-1]) + 1])
    stops = np.append(starts[1:], group.size)

    def cells(matrix: NDArray[Any]) -> NDArray[Any]:
        return held_cells(matrix, present)[order]

    nano = cells(sums.active.nano).astype(float)
    size = np.abs(nano)
    minutes = cells(sums.active.minutes)
    kw = size / NANO
    kw *= 60
    kw /= np.maximum(minutes, 1)
    squares = kw * kw
    squares *= minutes
    throughput = np.add.reduceat(size, starts)
    injected = (throughput - np.add.reduceat(nano, starts)) / 2
    series_day, rank = np.divmod(group[starts], rank_count)
    days = pl.DataFrame(
        {
            "series": series_day // day_count,
            "day": series_day % day_count,
            "file_rank": rank + NO_FILE,
            "minutes": np.add.reduceat(minutes, starts),
            "withdrawn": throughput - injected,
            "injected": injected,
            "reactive": np.add.reduceat(np.abs(cells(sums.reactive.nano), dtype=float), starts),
            "reactive_minutes": np.add.reduceat(cells(sums.reactive.minutes), starts),
            "squares": np.add.reduceat(squares, starts),
            "lowest_kw": np.minimum.reduceat(kw, starts),
            "peak_kw": np.maximum.reduceat(kw, starts),
            "first_kw": kw[starts],
            "last_kw": kw[stops - 1],
        }
    )
    climbs = days.select(CLIMBS & (pl.col("last_kw") > pl.col("first_kw"))).to_series().to_numpy()
    distinct = np.ones(days.height, np.int64)
    distinct[climbs] = _distinct_values(kw, starts[climbs], stops[climbs])
    days = days.with_columns(distinct_values=distinct)
    return days if isinstance(order, slice) else days[np.argsort(order[starts])]


def _distinct_values(values: Floats, starts: Indices, stops: Indices) -> Indices:
    """Count the distinct values from each start to its stop."""
    longest = (stops - starts).max(initial=0)
    # A shorter stretch is filled up with its last value.
    places = np.minimum(starts[:, None] + np.arange(longest), stops[:, None] - 1)
    return (np.diff(np.sort(values[places], axis=1), axis=1) != 0).sum(axis=1) + 1


def _by_file(days: pl.DataFrame) -> pl.DataFrame:
    """Add up the days of each series and file one by one, so that no other series moves a sum."""
    ranks = days["file_rank"].to_numpy() - NO_FILE
    key = days["series"].to_numpy() * (ranks.max() + 1) + ranks
    _, first_day, group = np.unique(key, return_index=True, return_inverse=True)
    peak_kw = np.zeros(first_day.size)
    np.maximum.at(peak_kw, group, days["peak_kw"].to_numpy())
    totals = days.select("series", "file_rank")[first_day].with_columns(
        peak_kw=peak_kw, **{name: np.bincount(group, days[name].to_numpy()) for name in ADDED_UP}
    )
    return totals[np.argsort(first_day)]


def _rising_days(days: pl.DataFrame) -> pl.DataFrame:
    """Count each series' longest run of days that start at their lowest and end at their highest.

    Each starts no lower than the day before it ended. A day without a rise does not end the run,
    and does not count.
    """
    first = pl.col("first_kw")
    last = pl.col("last_kw")
    ended_at = pl.when(pl.col("series") == pl.col("series").shift()).then(last.shift())
    goes_on = (CLIMBS & (first >= ended_at)).fill_null(False)
    rises = CLIMBS & ((last > first) | (first > ended_at))
    days_up = pl.col("day").n_unique()
    days_climbed = pl.col("day").filter(pl.col("distinct_values") >= MIN_CLIMB_VALUES).n_unique()
    longest = (
        days.with_columns(run=(~goes_on).cum_sum())
        .filter(rises)
        .group_by("series", "run")
        .agg(rising_days=pl.when(days_up >= MIN_STAIR_DAYS).then(days_up).otherwise(days_climbed))
        .group_by("series")
        .agg(pl.col("rising_days").max())
    )
    return days.select("series").unique().join(longest, on="series", how="left").fill_null(0)
