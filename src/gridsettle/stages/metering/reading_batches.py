"""One batch of the readings stage: some whole meters, from their stored pieces to their files."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import polars as pl

from gridsettle.data_contracts.metering import Superseded
from gridsettle.engine.table_parts import WrittenParts, write_parts
from gridsettle.grid.arrays import Flags
from gridsettle.metering.batches import StoredRange
from gridsettle.metering.findings import at_minute, file_name, quarantine_rows
from gridsettle.metering.interval_values import IntervalValues
from gridsettle.metering.measured import conflict_rows, measure, superseded_rows
from gridsettle.metering.outranked import Outranking, outrankings
from gridsettle.metering.redelivery import mark_by_intervals
from gridsettle.periods import Month, Period
from gridsettle.stages.metering.outputs import MeasuredFile
from gridsettle.stages.metering.totals import store_totals
from gridsettle.warehouse.store import Store


@dataclass(frozen=True)
class ReadingBatch:
    """A range of meters, with its share of each of the month's frames.

    holders: its connections and supply meters, in order of meter and time.
    rejects: what readers could not use, and registers' leaps.
    changing: its meters that replace another, or are replaced.
    names: the month's files by rank. `long_rejects` alone are ranked among `all_names`.
    """

    month: Month
    period: Period
    readings: StoredRange
    holders: pl.DataFrame
    rejects: pl.DataFrame
    register_losers: pl.DataFrame
    long_rejects: pl.DataFrame
    changing: pl.Series
    names: list[str]
    all_names: list[str]


@dataclass(frozen=True)
class BatchResult:
    """What a batch wrote, and its share of the month's smaller tables.

    totals: the hash of its `TOTALS`, if it has any.
    strays: as in `Measured`. They are not yet in `quarantine`.
    reporting: the meter_id and slot of each interval in which a changing meter has energy.
    """

    measured: MeasuredFile | None
    totals: list[str]
    superseded: WrittenParts
    outranked: list[Outranking]
    gaps: pl.DataFrame
    supply: pl.DataFrame
    quarantine: pl.DataFrame
    strays: list[pl.DataFrame]
    reporting: pl.DataFrame


def sum_batch(store: Store, batch: ReadingBatch) -> BatchResult:
    """Sum a batch's readings to settlement intervals, and write them and those that lost."""
    period = batch.period
    found = measure(batch.readings.scan(), batch.rejects, batch.holders, period, store.scratch)
    values = found.values
    is_connection = (batch.holders["kind"] != "supply").to_numpy()
    losers = batch.register_losers
    if found.losers:
        losers = pl.concat([*(rows.select(losers.columns) for rows in found.losers), losers])
    superseded = superseded_rows(losers, batch.names)
    ranks = [batch.all_names.index(name) for name in batch.names]
    long_rejects = mark_by_intervals(batch.long_rejects, values, ranks, period)
    quarantine = [
        quarantine_rows([*found.unusable, conflict_rows(losers)], batch.names),
        quarantine_rows([long_rejects], batch.all_names),
    ]
    strays = [rows for rows in found.strays if rows.height]
    with ThreadPoolExecutor(1) as helper:
        measured = helper.submit(_store_measured, store, values, is_connection)
        totals = store_totals(store, found.sums, batch.names, period)
    return BatchResult(
        measured=measured.result(),
        totals=totals,
        superseded=write_parts(
            store, batch.month, Superseded, [superseded] if superseded.height else []
        ),
        outranked=outrankings(superseded),
        gaps=values.gaps(is_connection),
        supply=_supply_intervals(values, batch),
        quarantine=pl.concat(quarantine),
        strays=strays,
        reporting=_reporting(values, strays, batch),
    )


def _store_measured(store: Store, values: IntervalValues, chosen: Flags) -> MeasuredFile | None:
    """Store the chosen holders' interval readings, if there is any such holder."""
    if not chosen.any():
        return None
    rows, resolution = values.packed(chosen)
    return MeasuredFile(store.put(rows), rows.height, resolution)


def _supply_intervals(values: IntervalValues, batch: ReadingBatch) -> pl.DataFrame:
    """Return the supply meters' complete intervals, as rows of metering.supply_readings."""
    period = batch.period
    supplies = batch.holders.filter(kind="supply")
    return (
        values.complete(supplies["meter_id"])
        .join(supplies.select("user_index", "bus_id"), on="user_index", maintain_order="left")
        .select(
            "meter_id",
            "bus_id",
            interval_start=at_minute(period, pl.col("slot") * period.minutes),
            interval_end=at_minute(period, (pl.col("slot") + 1) * period.minutes),
            kwh="value",
            source_file=file_name("file_rank", batch.names),
        )
    )


def _reporting(
    values: IntervalValues, strays: list[pl.DataFrame], batch: ReadingBatch
) -> pl.DataFrame:
    """Return the intervals in which a changing meter has energy, whether it is billed or not."""
    billed = values.complete(batch.changing).filter(pl.col("value") != 0)
    is_changing = pl.col("meter_id").is_in(batch.changing.implode())
    slot = (pl.col("minute") // batch.period.minutes).cast(pl.Int32)
    unbilled = (
        rows.filter(is_changing, pl.col("kwh") != 0).select("meter_id", slot=slot)
        for rows in strays
    )
    return pl.concat([billed.select("meter_id", "slot"), *unbilled])
