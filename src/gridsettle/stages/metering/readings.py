"""Stage: delivered meter readings, revised and summed to settlement intervals."""

from dataclasses import dataclass

import polars as pl

from gridsettle.data_contracts.base import describe
from gridsettle.data_contracts.metering import MonthFlags, Quarantine, Superseded
from gridsettle.digests import digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Computed, Stage, frame_digest
from gridsettle.errors import SettlementError
from gridsettle.metering.connections import valid_in
from gridsettle.metering.findings import (
    at_minute,
    file_name,
    flag_rows,
    quarantine_rows,
    quarantine_summary,
    read_pieces,
)
from gridsettle.metering.measured import measure, superseded_rows
from gridsettle.metering.outranked import outrankings
from gridsettle.metering.redelivery import mark_by_intervals, mark_by_long_readings
from gridsettle.periods import Period
from gridsettle.stages.metering.long_readings import (
    file_order,
    long_month,
)
from gridsettle.stages.metering.outputs import ReadingsOutput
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
    registers, names = inputs.once(month_registers)
    sources = inputs.deliveries("meter").sources("readings", inputs.month)
    if registers.readings.height:
        at_edge = (pl.col("interval_start") <= inputs.period.start) | (
            pl.col("interval_start") + pl.duration(minutes=pl.col("minutes")) >= inputs.period.end
        )
        edges = frame_digest(registers.readings.filter(at_edge))
        sources["register readings at the month's edges"] = digest(edges, names, registers.flags)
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
    rows = superseded_rows(inputs.once(long_month).losers, file_order(inputs))
    return rows.select(name for name in describe(Superseded).dtypes if name != "month")


@dataclass(frozen=True)
class MonthOfReadings:
    """A month's interval readings, their files by rank, and what was set aside.

    `measured` has the connections' interval readings, and `supply` the supply meters'.
    """

    measured: list[pl.DataFrame]
    supply: pl.DataFrame
    files: list[str]
    superseded: pl.DataFrame
    quarantine: pl.DataFrame
    flags: pl.DataFrame


def month_of_readings(inputs: MonthInputs) -> MonthOfReadings:
    """Resolve revisions among the delivered readings, and sum them to settlement intervals."""
    delivered = inputs.deliveries("meter")
    period = inputs.period
    connections = inputs.connections
    needs_readings = pl.col("profile").is_null() & (pl.col("kind") != "unmetered")
    if not delivered.parts and connections.filter(needs_readings).height:
        raise SettlementError(
            f"There are no readings for {inputs.month}.", "Deliver them.", "inbox/meter"
        )
    registers, names = inputs.once(month_registers)
    ranked = delivered.ranked_among(names)
    holders = _holders(inputs)
    delivered_rejects = read_pieces(ranked.pieces("rejects"), "rejects").collect()
    measured = measure(
        ranked.pieces("readings"),
        registers,
        pl.concat([delivered_rejects, registers.leaps.select(delivered_rejects.columns)]),
        holders,
        names,
        period,
        inputs.snapshot.store.scratch,
    )
    # The checks of this month and the next would otherwise go through the readings again.
    remember_totals(inputs, measured.days, names)
    is_supply = pl.col("user_index") >= connections.height
    of_supply = pl.concat(part.filter(is_supply) for part in measured.intervals)
    of_connections = measured.intervals
    if supply_meters(inputs).height:
        of_connections = [part.filter(~is_supply) for part in measured.intervals]

    long = inputs.once(long_month)
    order = file_order(inputs)
    ranks = [order.index(name) for name in names]
    rejects = mark_by_intervals(long.rejects, measured.intervals, holders, ranks, period)
    quarantine = pl.concat([measured.quarantine, quarantine_rows([rejects], order)])
    quarantine = mark_by_long_readings(quarantine, _long_readings(inputs), order, period)
    long_superseded = _long_superseded(inputs)
    short_superseded = measured.superseded.select(long_superseded.columns)
    return MonthOfReadings(
        measured=of_connections,
        supply=_supply_intervals(of_supply, holders, names, period),
        files=names,
        superseded=pl.concat([short_superseded, long_superseded], how="vertical_relaxed"),
        quarantine=quarantine.sort(pl.all()),
        flags=flag_rows([*delivered.notes(inputs.month), *measured.flags, *long.flags]),
    )


def _supply_intervals(
    measured: pl.DataFrame, holders: pl.DataFrame, names: list[str], period: Period
) -> pl.DataFrame:
    """Return the supply meters' complete intervals, as rows of metering.supply_readings."""
    return (
        measured.drop_nulls("kwh")
        .join(holders, on="user_index", maintain_order="left")
        .select(
            "meter_id",
            "bus_id",
            interval_start=at_minute(period, pl.col("slot") * period.minutes),
            interval_end=at_minute(period, (pl.col("slot") + 1) * period.minutes),
            kwh="kwh",
            source_file=file_name("file_rank", names),
        )
    )


def compute_readings(inputs: MonthInputs) -> Computed[ReadingsOutput]:
    """Store the month's interval readings, and publish all that was set aside."""
    readings = month_of_readings(inputs)
    return Computed(
        {
            "measured": readings.measured,
            "supply": readings.supply,
            Superseded: readings.superseded,
            Quarantine: readings.quarantine,
            MonthFlags: readings.flags,
        },
        {
            "files": readings.files,
            "quarantine": quarantine_summary(readings.quarantine),
            "outranked": outrankings(readings.superseded),
        },
    )


STAGE = Stage(
    ReadingsOutput,
    "Meter readings from the inbox, with revisions resolved and unusable rows quarantined.",
    compute_readings,
    _sources,
    contracts=(Quarantine, Superseded, MonthFlags),
)
