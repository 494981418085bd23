"""Which quarantined rows a later file has made good, where a long reading is on either side."""

import polars as pl

from gridsettle.metering.interval_values import IntervalValues
from gridsettle.metering.placement import WHOLE
from gridsettle.metering.spans import START, STOP, bounds, intersect, merged, to_minute, within
from gridsettle.periods import Period


def mark_by_intervals(
    rejects: pl.DataFrame, values: IntervalValues, ranks: list[int], period: Period
) -> pl.DataFrame:
    """Add `resolved` to long readings: later files give intervals for all their time in the month.

    `ranks` turns the file ranks of `values` into those of `rejects`.
    """
    if rejects.is_empty():
        return rejects
    rejects = rejects.with_row_index("reject")
    start = bounds(period)[0] + pl.col("slot").cast(pl.Int64) * period.minutes
    slots = values.complete(rejects["meter_id"]).select(
        "meter_id",
        given_by=pl.lit(pl.Series(ranks, dtype=pl.Int32)).gather(pl.col("file_rank")),
        start=start,
        stop=start + period.minutes,
    )
    wanted = within(rejects.with_columns(**WHOLE), period).with_columns(wanted=STOP - START)
    complete = (
        intersect(wanted, merged(slots, ["meter_id", "given_by"]), ["meter_id"])
        .filter(pl.col("given_by") > pl.col("file_rank"))
        .filter((STOP - START).sum().over("reject") == pl.col("wanted"))
    )
    return rejects.with_columns(resolved=pl.col("reject").is_in(complete["reject"].implode()))


def mark_by_long_readings(
    quarantine: pl.DataFrame, readings: pl.DataFrame, order: list[str], period: Period
) -> pl.DataFrame:
    """Resolve the rows whose time a long reading from a later file covers."""
    if quarantine.is_empty() or readings.is_empty():
        return quarantine
    rank = pl.col("source_file").replace_strict(
        {name: rank for rank, name in enumerate(order)}, return_dtype=pl.Int32
    )
    rows = quarantine.with_row_index("row")
    moments = rows.drop_nulls("interval_start").select(
        "row",
        "meter_id",
        rank=rank,
        start=to_minute(pl.col("interval_start")).clip(bounds(period)[0]),
    )
    later = readings.select("meter_id", "start", "stop", given_by=rank)
    covered = intersect(moments.with_columns(stop=START + 1), later, ["meter_id"]).filter(
        pl.col("given_by") > pl.col("rank")
    )
    resolved = pl.col("resolved") | pl.col("row").is_in(covered["row"].implode())
    return rows.with_columns(resolved=resolved).drop("row")
