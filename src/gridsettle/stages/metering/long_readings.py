"""A month's long readings, from the inbox to what is billed and what is set aside.

A long reading may be revised, or closed by a register read, any number of months away. So on a
site with profiles, all long readings count as consulted, and a month's sources hash what is made
of them: a reading that changes nothing in the month leaves it fresh.
"""

from dataclasses import dataclass
from pathlib import Path

import polars as pl

from gridsettle.data_contracts.metering import Method
from gridsettle.engine.deliveries import Selection
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import frame_digest
from gridsettle.metering.cumulative_reads import long_steps
from gridsettle.metering.findings import AnyPiece, Flag, MixedPiece, Piece, read_pieces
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
from gridsettle.stages.metering.interval_readings import look_up
from gridsettle.stages.metering.registers import READ_AT_ANY_LENGTH, long_step_meters
from gridsettle.stages.metering.remembered import Kept, contents, memo_name, remembered


def site_shapes(inputs: MonthInputs) -> Shapes:
    """Return the site's shapes, without the residual load."""
    return Shapes(inputs.settings, lambda: inputs.snapshot.profiles)


def file_order(inputs: MonthInputs) -> list[str]:
    """Return all delivered files by rank. Never hash a rank: other files move it."""
    return [part.name for part in inputs.inbox.parts("meter")]


def scan_months(
    inputs: MonthInputs, months: list[Month], kind: str, meters: pl.Series | None = None
) -> pl.LazyFrame:
    """Open these months' rows of one kind, perhaps of some meters, ranked by `file_order`."""
    rank_of = {name: rank for rank, name in enumerate(file_order(inputs))}
    of_meters = None if meters is None else frame_digest(meters.to_frame())
    pieces: list[AnyPiece] = []
    for month in months:
        selection = inputs.deliveries("meter", [month], kind)
        ranks = [rank_of[name] for name in selection.names]
        if len(ranks) > 1:
            pieces.append(MixedPiece(ranks, _gathered(inputs, selection, kind, meters, of_meters)))
        else:
            pieces += [Piece(ranks[0], piece.path) for piece in selection.pieces(kind)]
    return _only(read_pieces(pieces, kind), meters)


def _gathered(
    inputs: MonthInputs, selection: Selection, kind: str, meters: pl.Series | None, key: str | None
) -> Path:
    """Return one file with a month's rows, so that later months need not open all its deliveries.

    `key` is a hash of the `meters`.
    """
    store = inputs.snapshot.store
    (month,) = selection.months

    def gather() -> Kept:
        rows = _only(read_pieces(selection.pieces(kind), kind), meters).collect()
        return Kept({kind: [store.put(rows)]})

    name = memo_name(inputs.of_month(month), __name__, kind, contents(selection), key)
    kept = remembered(inputs, name, f"the list of {month}'s long readings", gather)
    return store.table(kept.tables[kind][0])


def _only(rows: pl.LazyFrame, meters: pl.Series | None) -> pl.LazyFrame:
    return rows if meters is None else rows.filter(pl.col("meter_id").is_in(meters.implode()))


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
    readings = scan_months(inputs, months, "long_readings").unique().collect()
    flags: list[Flag] = []
    has_registers = has_profiles and inputs.inbox.select("meter", months, "registers").parts
    if has_registers and (meters := inputs.once(long_step_meters)).len():
        dials = scan_months(inputs, months, "registers", meters).collect()
        steps = long_steps(dials, inputs.period, scratch)
        flags = steps.flags
        readings = pl.concat(
            [readings, steps.readings.with_columns(doubtful_end=False)], how="diagonal"
        )
    return LongHistory(resolve_revisions(readings, scratch), flags)


def _slots(inputs: MonthInputs, readings: pl.DataFrame) -> pl.DataFrame:
    """Return the complete intervals of these readings' meters, in all the months that they span."""
    meters = readings["meter_id"].unique().sort()
    slots = [pl.DataFrame(schema=SLOTS)]
    for month in months_of(readings.select(**WHOLE), inputs.settings.zone):
        slots += look_up(inputs, month, meters, complete_slots)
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
