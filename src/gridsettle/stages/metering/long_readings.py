"""A month's long readings, from the inbox to what is billed and what is set aside.

A long reading may be revised, or closed by a register read, any number of months away. So on a
site with profiles, all long readings count as consulted, and a month's sources hash what is made
of them: a reading that changes nothing in the month leaves it fresh.
"""

from dataclasses import dataclass

import polars as pl

from gridsettle.data_contracts.deliveries import MAX_INTERVAL_MINUTES
from gridsettle.data_contracts.metering import Method
from gridsettle.engine.deliveries import Selection
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.snapshot import Snapshot
from gridsettle.metering.cumulative_reads import long_steps, register_energy
from gridsettle.metering.findings import Flag, read_pieces
from gridsettle.metering.long_readings import History, require_plain_end_dates, resolve_revisions
from gridsettle.metering.measured import complete_slots, conflict_rows
from gridsettle.metering.placement import (
    REJECT,
    SLOTS,
    WHOLE,
    Remainders,
    less_intervals,
    place,
    registry_spans,
)
from gridsettle.metering.shapes import Shapes
from gridsettle.metering.spans import START, describe_span, months_of, to_instant, touches
from gridsettle.periods import Month

READ_AT_ANY_LENGTH = pl.col("profile").is_not_null() | pl.col("kind").is_in(["supply", "unmetered"])


def site_shapes(inputs: MonthInputs) -> Shapes:
    """Return the site's shapes, without the residual load."""
    return Shapes(inputs.settings, lambda: inputs.snapshot.profiles)


def meters_with_long_steps(snapshot: Snapshot) -> list[str]:
    """Return the meters whose register steps of over an hour are long readings.

    A profile that names no shape may be the site's own remark, so that meter is not among them.
    """
    shapes = Shapes(snapshot.settings, lambda: snapshot.profiles)
    meters = snapshot.meters.filter(READ_AT_ANY_LENGTH)
    profile = pl.col("profile").str.to_lowercase()
    names = meters.select(profile.drop_nulls().unique()).to_series()
    known = profile.is_in([name for name in names if shapes.knows(name)])
    chosen = meters.filter(known | pl.col("kind").is_in(["supply", "unmetered"]))
    return chosen["meter_id"].unique().sort().to_list()


def interval_steps(inputs: MonthInputs, steps: pl.DataFrame) -> pl.DataFrame:
    """Keep the register steps that count as interval readings."""
    is_long = pl.col("minutes") > MAX_INTERVAL_MINUTES
    if not steps.select(is_long.any()).item():
        return steps
    meters = meters_with_long_steps(inputs.snapshot)
    return steps.filter(~(is_long & pl.col("meter_id").is_in(meters)))


def file_order(inputs: MonthInputs) -> list[str]:
    """Return all delivered files by rank. Never hash a rank: other files move it."""
    return [part.name for part in inputs.inbox.parts("meter")]


def _delivered(inputs: MonthInputs, months: list[Month], kind: str) -> pl.LazyFrame:
    """Scan these months' rows of one kind, with the ranks of `file_order`."""
    selection: Selection = inputs.deliveries("meter", months, kind)
    return read_pieces(selection.ranked_among(file_order(inputs)).pieces(kind), kind)


@dataclass(frozen=True)
class LongHistory:
    """The long readings of all months, with the ranks of `file_order`, and one month's flags."""

    history: History
    flags: list[Flag]


def long_history(inputs: MonthInputs) -> LongHistory:
    """Resolve the long readings of all months, with the register flags of this one."""
    scratch = inputs.snapshot.store.scratch
    has_profiles = inputs.snapshot.meters.select(READ_AT_ANY_LENGTH.any()).item()
    months = inputs.inbox.months("meter") if has_profiles else [inputs.month]
    # A reading is stored with every month that it touches.
    readings = _delivered(inputs, months, "long_readings").unique().collect()
    flags: list[Flag] = []
    has_registers = has_profiles and inputs.inbox.select("meter", months, "registers").parts
    if has_registers and (meters := meters_with_long_steps(inputs.snapshot)):
        dials = _delivered(inputs, months, "registers").filter(pl.col("meter_id").is_in(meters))
        steps = long_steps(dials.collect(), inputs.period, scratch)
        flags = steps.flags
        readings = pl.concat(
            [readings, steps.readings.with_columns(doubtful_end=False)], how="diagonal"
        )
    return LongHistory(resolve_revisions(readings, scratch), flags)


def short_readings(
    inputs: MonthInputs, month: Month, meters: pl.Series
) -> tuple[Selection, pl.DataFrame]:
    """Return a month's files of interval readings, and these meters' register steps in it."""
    delivered = inputs.deliveries("meter", [month], "readings")
    dials = pl.DataFrame()
    if inputs.inbox.select("meter", [month], "registers").parts:
        around = _delivered(inputs, [month.plus(step) for step in (-1, 0, 1)], "registers")
        dials = around.filter(pl.col("meter_id").is_in(meters.implode())).collect()
    steps = register_energy(dials, inputs.settings.period(month), inputs.snapshot.store.scratch)
    return delivered.ranked_among(file_order(inputs)), interval_steps(inputs, steps.readings)


def _slots(inputs: MonthInputs, readings: pl.DataFrame) -> pl.DataFrame:
    """Return the complete intervals of these readings' meters, in all the months that they span."""
    meters = readings["meter_id"].unique()
    slots = [pl.DataFrame(schema=SLOTS)]
    for month in months_of(readings.with_columns(**WHOLE), inputs.settings.zone):
        selection, steps = short_readings(inputs, month, meters)
        pieces = selection.pieces("readings")
        delivered = read_pieces(pieces, "readings").select("meter_id").unique().collect()
        having = pl.concat([delivered, steps.select("meter_id")]).unique()
        if (having := having.filter(pl.col("meter_id").is_in(meters.implode()))).height:
            period = inputs.settings.period(month)
            slots.append(
                complete_slots(pieces, steps, having, period, inputs.snapshot.store.scratch)
            )
    return pl.concat(slots)


@dataclass(frozen=True)
class LongMonth:
    """The long readings that touch a month: billed, of the supply, or set aside.

    `rejects` have the columns of `REJECT` and the reading's bounds, and `losers` its verdict.
    """

    billed: Remainders
    supply: pl.DataFrame
    rejects: pl.DataFrame
    losers: pl.DataFrame
    flags: list[Flag]


def long_month(inputs: MonthInputs) -> LongMonth:
    """Place the long readings that touch the month."""
    period = inputs.period
    resolved = inputs.once(long_history)
    require_plain_end_dates(resolved.history.readings, period, file_order(inputs), period.zone)
    readings = resolved.history.readings.filter(touches(period))
    losers = resolved.history.losers.filter(touches(period))
    registry = registry_spans(inputs.snapshot.meters, period)
    placed = place(readings, registry, inputs.once(site_shapes))
    billed = less_intervals(placed.billed, _slots(inputs, placed.billed), period)

    remains = readings.filter(method=Method.earlier_revision.value, unit="kWh")
    flags: list[Flag] = [
        (
            "partly_superseded",
            row["meter_id"],
            row["begins"],
            f"No revision covers the time {describe_span(row['start'], row['stop'], period.zone)}"
            f", which keeps its share of the earlier reading of {row['value']:g} kWh.",
        )
        for row in remains.with_columns(begins=to_instant(START)).iter_rows(named=True)
    ]
    conflicts = conflict_rows(losers).select(*REJECT, *WHOLE.values())
    return LongMonth(
        billed,
        placed.supply.filter(unit="kWh"),
        pl.concat([placed.rejects, billed.rejects, conflicts]),
        losers,
        [*resolved.flags, *flags, *billed.flags],
    )
