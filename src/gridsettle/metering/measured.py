"""A month's delivered readings, summed to settlement intervals, and all that was set aside."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import duckdb
import polars as pl

from gridsettle import sql
from gridsettle.metering.cumulative_reads import RegisterEnergy
from gridsettle.metering.findings import (
    Flag,
    Piece,
    at_minute,
    file_name,
    minute_of,
    quarantine_rows,
)
from gridsettle.metering.revisions import EVERY_METER, usable_readings
from gridsettle.metering.spans import bounds
from gridsettle.periods import Period

BATCH_INTERVALS = 4_500_000


@dataclass(frozen=True)
class Measured:
    """A month's interval readings, and the rows of the tables that list what was set aside.

    Each of `intervals` is a batch of meters, with user_index, slot, kwh, kvarh, method and
    file_rank. A value is null where the readings do not cover its whole interval. `days` has the
    rows of daily_totals.sql.
    """

    intervals: list[pl.DataFrame]
    days: pl.DataFrame
    superseded: pl.DataFrame
    quarantine: pl.DataFrame
    flags: list[Flag]


@dataclass(frozen=True)
class _Batch:
    """The interval sums of a range of meters, and its readings that were set aside."""

    sums: pl.DataFrame
    days: pl.DataFrame
    rejects: pl.DataFrame
    losers: pl.DataFrame
    strays: pl.DataFrame
    lengthless: pl.DataFrame


def measure(
    pieces: Sequence[Piece],
    registers: RegisterEnergy,
    rejects: pl.DataFrame,
    connections: pl.DataFrame,
    names: Sequence[str],
    period: Period,
    scratch: Path,
) -> Measured:
    """Sum the readings of `connections`, which are in order of meter, to settlement intervals.

    Meters go through in batches, by ranges of id, which bounds the memory.
    """
    metered = connections.filter(pl.col("kind") != "unmetered")
    when = at_minute(period, pl.col("minute")).alias("interval_start")
    batches = []
    for between in _meter_ranges(connections["meter_id"], period):
        with usable_readings(
            pieces, registers.readings, period, scratch, between=between
        ) as database:
            database.register("users", metered.to_arrow())
            sql.run(database, "ingest/unregistered_slots")
            sums = sql.fetch(database, "ingest/measured_intervals", step=period.minutes).sort(
                "user_index", "slot"
            )
            batch_rejects = rejects.filter(
                pl.col("meter_id")
                .fill_null("")
                .is_between(pl.lit(between[0]), pl.lit(between[1]), "left")
            )
            batches.append(
                _Batch(
                    sums=sums,
                    days=sql.fetch(database, "ingest/daily_totals"),
                    rejects=_mark_redelivered(database, batch_rejects, sums, connections, period),
                    losers=sql.fetch(database, "ingest/losing_readings").with_columns(when),
                    strays=sql.fetch(database, "ingest/unregistered_readings").with_columns(when),
                    lengthless=sql.fetch(database, "ingest/readings_without_length").with_columns(
                        when
                    ),
                )
            )
    intervals = pl.concat([batch.sums for batch in batches], how="diagonal")
    rejects = pl.concat([batch.rejects for batch in batches], how="diagonal")
    losers = pl.concat([batch.losers for batch in batches], how="diagonal")
    strays = pl.concat([batch.strays for batch in batches], how="diagonal")
    lengthless = pl.concat([batch.lengthless for batch in batches], how="diagonal")
    if registers.losers.height:
        of_registers = registers.losers.with_columns(when, minutes=None).select(losers.columns)
        losers = pl.concat([losers, of_registers], how="vertical_relaxed")

    lengthless = lengthless.with_columns(
        reason=pl.lit("bad_length"),
        detail=pl.lit(
            "Nothing shows how long its interval is. Declare minutes or length in site.toml."
        ),
    )
    return Measured(
        [batch.sums for batch in batches],
        pl.concat(batch.days for batch in batches),
        superseded_rows(losers, names),
        quarantine_rows(
            [rejects, lengthless, conflict_rows(losers), _unregistered(strays, connections)], names
        ),
        registers.flags + _meter_changes(strays, intervals, connections, period),
    )


def _meter_ranges(meter_ids: pl.Series, period: Period) -> list[tuple[str, str]]:
    """Cut all ids into ranges that each have a batch of these, which are in order."""
    batch_meters = max(BATCH_INTERVALS // period.count, 1)
    edges = meter_ids.gather_every(batch_meters).unique(maintain_order=True)[1:]
    return list(pairwise([EVERY_METER[0], *edges, EVERY_METER[1]]))


def daily_totals(
    pieces: Sequence[Piece],
    steps: pl.DataFrame,
    meter_ids: pl.Series,
    period: Period,
    scratch: Path,
) -> pl.DataFrame:
    """Return `Measured.days` alone, for all delivered meters. `meter_ids` size the batches."""
    days = []
    for between in _meter_ranges(meter_ids, period):
        with usable_readings(pieces, steps, period, scratch, between=between) as database:
            days.append(sql.fetch(database, "ingest/daily_totals"))
    return pl.concat(days)


def complete_slots(
    pieces: Sequence[Piece],
    steps: pl.DataFrame,
    meters: pl.DataFrame,
    period: Period,
    scratch: Path,
) -> pl.DataFrame:
    """Return `SLOTS` for the intervals that readings cover in full, whoever holds the meters."""
    holders = meters.with_row_index("user_index").with_columns(first=0, stop=period.count)
    with usable_readings(pieces, steps, period, scratch, holders["meter_id"].to_list()) as database:
        database.register("users", holders.to_arrow())
        sums = sql.fetch(database, "ingest/measured_intervals", step=period.minutes)
    start = bounds(period)[0] + pl.col("slot").cast(pl.Int64) * period.minutes
    return (
        sums.join(holders, on="user_index")
        .select("meter_id", "kvarh", kWh="kwh", start=start, stop=start + period.minutes)
        .unpivot(["kWh", "kvarh"], index=["meter_id", "start", "stop"], variable_name="unit")
        .drop_nulls("value")
    )


def _mark_redelivered(
    database: duckdb.DuckDBPyConnection,
    rejects: pl.DataFrame,
    intervals: pl.DataFrame,
    connections: pl.DataFrame,
    period: Period,
) -> pl.DataFrame:
    """Add `resolved` to rejects: a later file gives the reading, and its interval is complete."""
    if rejects.is_empty():
        return rejects.with_columns(resolved=False)
    rejects = rejects.with_row_index("position").with_columns(minute=minute_of(period))
    complete = intervals.drop_nulls("kwh").join(
        connections.select("user_index", "meter_id"), on="user_index"
    )
    candidates = rejects.with_columns(
        slot=(pl.col("minute") // period.minutes).cast(pl.Int32)
    ).join(complete, on=["meter_id", "slot"], how="semi")
    database.register("quarantined", candidates.to_arrow())
    redelivered = sql.fetch(database, "ingest/redelivered_readings")["position"]
    return rejects.with_columns(resolved=pl.col("position").is_in(redelivered.implode()))


def superseded_rows(losers: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """Return the superseded losers, with the names of their files and of those that won."""
    return (
        losers.filter(verdict="superseded")
        .with_columns(
            source_file=file_name("file_rank", names),
            superseded_by_file=file_name("rival_rank", names),
            superseded_by_row="rival_row",
        )
        .sort("meter_id", "interval_start", "channel", "unit", "file_rank", "source_row")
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


def _unregistered(strays: pl.DataFrame, connections: pl.DataFrame) -> pl.DataFrame:
    """Add a reason and a detail to readings for which meters.csv has no metered row."""
    known = pl.col("meter_id").is_in(connections["meter_id"].implode())
    holds = pl.concat_str(
        pl.format("{} kWh", "kwh"),
        pl.format("{} kvarh", "kvarh"),
        separator=", ",
        ignore_nulls=True,
    )
    padded = {meter.lstrip("0"): meter for meter in connections["meter_id"]}
    twin = (
        pl.col("meter_id")
        .str.strip_chars_start("0")
        .replace_strict(padded, default=None, return_dtype=pl.String)
    )
    hint = pl.when(~known).then(pl.format(" It has '{}': were leading zeros lost?", twin))
    unmetered = pl.col("meter_id").is_in(connections.filter(kind="unmetered")["meter_id"].implode())
    return strays.with_columns(
        reason=pl.when(unmetered)
        .then(pl.lit("unmetered"))
        .when(known)
        .then(pl.lit("outside_validity"))
        .otherwise(pl.lit("unregistered")),
        detail=pl.format(
            "It holds {}. meters.csv has no {} for the meter at that time.{}",
            holds,
            pl.when(unmetered).then(pl.lit("metered row")).otherwise(pl.lit("row")),
            hint.fill_null(""),
        ),
    )


def _meter_changes(
    strays: pl.DataFrame, intervals: pl.DataFrame, connections: pl.DataFrame, period: Period
) -> list[Flag]:
    """Flag two meters of one account, bus and kind that report at once, around a meter change."""
    partial = connections.filter((pl.col("first") > 0) | (pl.col("stop") < period.count))
    partial = partial.filter(pl.col("kind") != "unmetered")
    pairs = partial.join(partial, on=["account_id", "bus_id", "kind"], suffix="_new").filter(
        pl.col("meter_id") != pl.col("meter_id_new"),
        pl.col("first") < pl.col("first_new"),
        pl.col("stop") < pl.col("stop_new"),
    )
    flags: list[Flag] = []
    for old, new in (
        pairs.select("meter_id", "meter_id_new").unique(maintain_order=True).iter_rows()
    ):
        reporting = []
        for meter in (old, new):
            indices = connections.filter(meter_id=meter)["user_index"].implode()
            billed = intervals.filter(pl.col("user_index").is_in(indices), pl.col("kwh") != 0)[
                "slot"
            ]
            stray = strays.filter(pl.col("kwh") != 0, meter_id=meter)["minute"] // period.minutes
            reporting.append({*billed, *stray})
        if both := reporting[0] & reporting[1]:
            detail = f"{old} and {new} both have energy in {len(both):,} intervals."
            flags.append(("meter_change_overlap", old, period.instant(min(both)), detail))
    return flags
