"""A batch of meters' readings, summed to settlement intervals, and all that was set aside."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import duckdb
import polars as pl

from gridsettle import sql
from gridsettle.data_contracts.metering import Superseded
from gridsettle.metering.channel_sums import SUMMED_COLUMNS, ChannelSums, add_up
from gridsettle.metering.findings import at_minute, file_name, minute_of, without_month
from gridsettle.metering.interval_values import IntervalValues, interval_values, stray_meters
from gridsettle.metering.revisions import usable_readings
from gridsettle.metering.spans import bounds
from gridsettle.periods import Period

NO_LENGTH = "Nothing shows how long its interval is. Declare minutes or length in site.toml."


@dataclass(frozen=True)
class Measured:
    """A batch's interval readings, and what was set aside. The lists are empty if all is clean.

    unusable: rows for the quarantine, as `quarantine_rows` takes them.
    losers: the readings that were superseded, or are in conflict.
    strays: the readings at a time for which meters.csv has no metered row.
    """

    sums: ChannelSums
    values: IntervalValues
    unusable: Sequence[pl.DataFrame] = ()
    losers: Sequence[pl.DataFrame] = ()
    strays: Sequence[pl.DataFrame] = ()


def measure(
    readings: pl.LazyFrame,
    rejects: pl.DataFrame,
    holders: pl.DataFrame,
    period: Period,
    scratch: Path,
) -> Measured:
    """Sum a batch's `READINGS`, which have a file_rank, for its `holders`.

    Only the meters that are not clean, or have `rejects` from a reader, are read again and revised.
    """
    sums, unclear = add_up(readings.select(SUMMED_COLUMNS).collect(), period)
    strays = stray_meters(sums, holders, period)
    meters = pl.concat([unclear, strays, rejects["meter_id"].drop_nulls()]).unique()
    if meters.is_empty():
        return Measured(sums, interval_values(sums, holders, period), [rejects])

    when = at_minute(period, pl.col("minute")).alias("interval_start")
    with usable_readings(_of_meters(readings, meters), period, scratch) as database:
        sums.replace(meters, database.table("channel_sums").pl())
        values = interval_values(sums, holders, period)
        database.register("users", holders.filter(pl.col("kind") != "unmetered").to_arrow())
        sql.run(database, "ingest/unregistered_slots")
        lengthless = sql.fetch(database, "ingest/readings_without_length").with_columns(
            when, reason=pl.lit("bad_length"), detail=pl.lit(NO_LENGTH)
        )
        return Measured(
            sums,
            values,
            [_mark_redelivered(database, rejects, values, period), lengthless],
            [sql.fetch(database, "ingest/losing_readings").with_columns(when)],
            [sql.fetch(database, "ingest/unregistered_readings").with_columns(when)],
        )


def channel_sums(readings: pl.LazyFrame, period: Period, scratch: Path) -> ChannelSums:
    """Return `Measured.sums` alone, which do not depend on who holds the meters."""
    sums, unclear = add_up(readings.select(SUMMED_COLUMNS).collect(), period)
    if unclear.len():
        with usable_readings(_of_meters(readings, unclear), period, scratch) as database:
            sums.replace(unclear, database.table("channel_sums").pl())
    return sums


def _of_meters(readings: pl.LazyFrame, meters: pl.Series) -> pl.DataFrame:
    return readings.filter(pl.col("meter_id").is_in(meters.implode())).collect()


def complete_slots(readings: pl.LazyFrame, period: Period, scratch: Path) -> pl.DataFrame:
    """Return `SLOTS` for the intervals that readings cover in full, whoever holds the meters."""
    sums = channel_sums(readings, period, scratch)
    meters = sums.series["meter_id"].unique(maintain_order=True)
    holders = meters.to_frame().with_row_index("user_index")
    holders = holders.with_columns(kind=pl.lit("load"), first=0, stop=period.count)
    values = interval_values(sums, holders, period)
    start = bounds(period)[0] + pl.col("slot").cast(pl.Int64) * period.minutes
    return pl.concat(
        values.complete(meters, unit).select(
            "meter_id", start=start, stop=start + period.minutes, unit=pl.lit(unit), value="value"
        )
        for unit in ("kWh", "kvarh")
    )


def _mark_redelivered(
    database: duckdb.DuckDBPyConnection,
    rejects: pl.DataFrame,
    values: IntervalValues,
    period: Period,
) -> pl.DataFrame:
    """Add `resolved` to rejects: a later file gives the reading, and its interval is complete."""
    if rejects.is_empty():
        return rejects
    rejects = rejects.with_row_index("position").with_columns(minute=minute_of(period))
    candidates = rejects.with_columns(
        slot=(pl.col("minute") // period.minutes).cast(pl.Int32)
    ).join(values.complete(rejects["meter_id"]), on=["meter_id", "slot"], how="semi")
    database.register("quarantined", candidates.to_arrow())
    redelivered = sql.fetch(database, "ingest/redelivered_readings")["position"]
    return rejects.with_columns(resolved=pl.col("position").is_in(redelivered.implode()))


def superseded_rows(losers: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """Return the rows of metering.superseded among some losers. `names` has the files by rank."""
    return (
        losers.filter(verdict="superseded")
        .with_columns(
            source_file=file_name("file_rank", names),
            superseded_by_file=file_name("rival_rank", names),
            superseded_by_row="rival_row",
        )
        .sort("meter_id", "interval_start", "channel", "unit", "file_rank", "source_row")
        .select(pl.col(name).cast(dtype) for name, dtype in without_month(Superseded).items())
    )


def conflict_rows(losers: pl.DataFrame) -> pl.DataFrame:
    """Return the losers that are in conflict, with a reason and a detail for the quarantine."""
    detail = pl.format(
        "Row {} gives {} {} and row {} gives {}. Neither is used.",
        "source_row",
        "value",
        "unit",
        "rival_row",
        "rival_value",
    )
    return losers.filter(verdict="conflict").with_columns(reason=pl.lit("conflict"), detail=detail)
