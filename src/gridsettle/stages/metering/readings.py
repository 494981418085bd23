"""Stage: delivered meter readings, revised and summed to settlement intervals."""

from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from gridsettle.data_contracts.metering import MonthFlags, Quarantine, Superseded
from gridsettle.digests import digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Computed, Stage, frame_digest
from gridsettle.engine.table_parts import WrittenParts, write_parts
from gridsettle.errors import SettlementError
from gridsettle.metering.connections import valid_in
from gridsettle.metering.findings import (
    file_name,
    flag_rows,
    quarantine_rows,
    quarantine_summary,
    read_pieces,
)
from gridsettle.metering.measured import superseded_rows
from gridsettle.metering.outranked import Outranking, added_up, outrankings
from gridsettle.metering.redelivery import mark_by_long_readings
from gridsettle.metering.strays import change_overlaps, meter_changes, unregistered_rows
from gridsettle.stages.metering.interval_readings import stored_ranges
from gridsettle.stages.metering.long_readings import file_order, long_month
from gridsettle.stages.metering.outputs import MeasuredFile, ReadingsOutput
from gridsettle.stages.metering.reading_batches import BatchResult, ReadingBatch, sum_batch
from gridsettle.stages.metering.registers import month_registers
from gridsettle.stages.metering.totals import remember_totals

# What decides whether a reading is used.
HOLDERS = ("user_index", "meter_id", "account_id", "bus_id", "kind", "first", "stop")


def supply_meters(inputs: MonthInputs) -> pl.DataFrame:
    """Return the month's supply meters, numbered on from its connections."""
    rows = valid_in(inputs.snapshot.meters.filter(kind="supply"), inputs.period)
    numbered = rows.sort("meter_id", "first").with_row_index(
        "user_index", inputs.connections.height
    )
    return numbered.select(HOLDERS)


def _holders(inputs: MonthInputs) -> pl.DataFrame:
    """Return `HOLDERS` for the connections and the supply meters, in order of meter and time."""
    rows = pl.concat([inputs.connections.select(HOLDERS), supply_meters(inputs)])
    return rows.sort("meter_id", "first")


def _sources(inputs: MonthInputs) -> dict[str, str]:
    registers = inputs.once(month_registers)
    sources = inputs.deliveries("meter").sources("readings", inputs.month)
    if registers.steps:
        at_edges = digest(registers.edges_digest, registers.names, registers.flags)
        sources["register readings at the month's edges"] = at_edges
    if registers.leaps.height:
        sources["register leaps"] = frame_digest(registers.leaps)

    long = inputs.once(long_month)
    order = file_order(inputs)
    frames = [
        _long_readings(inputs),
        quarantine_rows([long.rejects], order),
        _long_superseded(inputs),
        flag_rows(long.flags),
    ]
    if any(frame.height for frame in frames):
        sources["long readings"] = digest([frame_digest(frame) for frame in frames])
    return sources | {"registry": frame_digest(_holders(inputs))}


def _long_readings(inputs: MonthInputs) -> pl.DataFrame:
    """Return the spans and files of the long readings that are used."""
    long = inputs.once(long_month)
    source_file = file_name("file_rank", file_order(inputs))
    return pl.concat(
        frame.select("meter_id", "start", "stop", source_file=source_file)
        for frame in (long.billed.readings, long.supply)
    )


def _long_superseded(inputs: MonthInputs) -> pl.DataFrame:
    """Return the long readings' rows of metering.superseded."""
    return superseded_rows(inputs.once(long_month).losers, file_order(inputs))


@dataclass(frozen=True)
class MonthOfReadings:
    """A month's interval readings, their files by rank, and what was set aside.

    `measured` and `gaps` are the connections', as `ReadingsOutput` gives them.
    """

    measured: list[MeasuredFile]
    gaps: pl.DataFrame
    supply: pl.DataFrame
    files: list[str]
    superseded: WrittenParts
    outranked: list[Outranking]
    quarantine: pl.DataFrame
    flags: pl.DataFrame


def month_of_readings(inputs: MonthInputs) -> MonthOfReadings:
    """Resolve revisions among the delivered readings, and sum them to settlement intervals."""
    delivered = inputs.deliveries("meter")
    needs_readings = pl.col("profile").is_null() & (pl.col("kind") != "unmetered")
    if not delivered.parts and inputs.connections.select(needs_readings.any()).item():
        raise SettlementError(
            f"There are no readings for {inputs.month}.", "Deliver them.", "inbox/meter"
        )
    registers = inputs.once(month_registers)
    holders = _holders(inputs)
    changes = meter_changes(holders, inputs.period)
    batches = _batches(inputs, holders, changes)
    results = list(inputs.inbox.batch_executor.map(sum_batch, batches))
    # The checks of this month and the next would otherwise go through the readings again.
    remember_totals(inputs, [sha256 for result in results for sha256 in result.totals])

    long_superseded = _long_superseded(inputs)
    long_written = write_parts(inputs.snapshot.store, inputs.month, Superseded, [long_superseded])
    outranked = [pair for result in results for pair in result.outranked]
    reporting = pl.concat(result.reporting for result in results)
    flags = [
        *delivered.notes(inputs.month),
        *registers.flags,
        *change_overlaps(changes, reporting, inputs.period),
        *inputs.once(long_month).flags,
    ]
    return MonthOfReadings(
        measured=[result.measured for result in results if result.measured],
        gaps=pl.concat(result.gaps for result in results),
        supply=pl.concat(result.supply for result in results),
        files=registers.names,
        superseded=WrittenParts.joined([*(result.superseded for result in results), long_written]),
        outranked=added_up([*outranked, *outrankings(long_superseded)]),
        quarantine=_quarantine(inputs, results, holders),
        flags=flag_rows(flags),
    )


def _batches(
    inputs: MonthInputs, holders: pl.DataFrame, changes: pl.DataFrame
) -> Iterator[ReadingBatch]:
    """Yield the month's meters in batches, each with its share of what is already set aside."""
    registers = inputs.once(month_registers)
    ranked = inputs.deliveries("meter").ranked_among(registers.names)
    rejects = read_pieces(ranked.pieces("rejects"), "rejects").collect()
    rejects = pl.concat([rejects, registers.leaps.select(rejects.columns)]).sort("meter_id")
    long_rejects = inputs.once(long_month).rejects.sort("meter_id")
    changing = pl.concat([changes["old"], changes["new"]]).sort()
    order = file_order(inputs)
    for readings in stored_ranges(inputs):
        meters = readings.meters
        yield ReadingBatch(
            month=inputs.month,
            period=inputs.period,
            readings=readings,
            holders=meters.rows_of(holders),
            rejects=meters.rows_of(rejects),
            register_losers=meters.rows_of(registers.losers),
            long_rejects=meters.rows_of(long_rejects),
            changing=meters.among(changing),
            names=registers.names,
            all_names=order,
        )


def _quarantine(
    inputs: MonthInputs, results: list[BatchResult], holders: pl.DataFrame
) -> pl.DataFrame:
    """Return the month's rows of metering.quarantine, in order."""
    frames = [result.quarantine for result in results]
    if strays := [rows for result in results for rows in result.strays]:
        names = inputs.once(month_registers).names
        frames.append(quarantine_rows([unregistered_rows(pl.concat(strays), holders)], names))
    rows = pl.concat(frames)
    marked = mark_by_long_readings(rows, _long_readings(inputs), file_order(inputs), inputs.period)
    return marked.sort(pl.all())


def compute_readings(inputs: MonthInputs) -> Computed[ReadingsOutput]:
    """Store the month's interval readings, and publish all that was set aside."""
    readings = month_of_readings(inputs)
    files = pl.DataFrame(readings.measured)
    return Computed(
        {
            "measured": WrittenParts(tuple(files["sha256"]), int(files["rows"].sum())),
            "measured_files": files,
            "gaps": readings.gaps,
            "supply": readings.supply,
            Superseded: readings.superseded,
            Quarantine: readings.quarantine,
            MonthFlags: readings.flags,
        },
        {
            "files": readings.files,
            "quarantine": quarantine_summary(readings.quarantine),
            "outranked": readings.outranked,
        },
    )


STAGE = Stage(
    ReadingsOutput,
    "Meter readings from the inbox, with revisions resolved and unusable rows quarantined.",
    compute_readings,
    _sources,
    contracts=(Quarantine, Superseded, MonthFlags),
)
