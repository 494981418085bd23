"""Which months the inbox has meter readings for."""

from dataclasses import replace

import polars as pl

from gridsettle.engine.deliveries import Inbox, Part
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.metering.findings import read_pieces
from gridsettle.metering.spans import START, STOP, bounds, months_of, to_minute, within
from gridsettle.periods import Month
from gridsettle.stages.metering.long_readings import scan_months
from gridsettle.stages.metering.registers import meters_with_long_steps

# Files in another time zone spill a few hours into the months around.
SPILL_HOURS = 25
MINUTE = to_minute(pl.col("interval_start"))


def months_with_readings(inbox: Inbox) -> list[Month]:
    """Return the months that a reading touches, also between two register reads far apart.

    A read at the very start of a month only closes the month before.
    """
    months = {month for month in inbox.months("meter") if not _only_closes(inbox, month)}
    return sorted(months | set(months_of(_between_reads(inbox), inbox.snapshot.settings.zone)))


def hours_with_readings(inbox: Inbox, month: Month) -> float | None:
    """Return the time from the month's first reading to its last; None if none is usable."""
    delivered = inbox.select("meter", [month])
    stop = MINUTE + pl.col("minutes").fill_null(1)
    spans = [
        read_pieces(delivered.pieces(kind), kind)
        .select(start=MINUTE.min(), stop=stop.max())
        .collect()
        for kind in ("readings", "long_readings", "registers")
    ]
    inside = within(
        pl.concat([*spans, _between_reads(inbox)]), inbox.snapshot.settings.period(month)
    )
    return inside.select((STOP.max() - START.min()) / 60).item()


def _only_closes(inbox: Inbox, month: Month) -> bool:
    """Return whether all that a month has is register reads at its very start."""
    if any(inbox.select("meter", [month], kind).parts for kind in ("readings", "long_readings")):
        return False
    dials = inbox.select("meter", [month], "registers")
    first_minute = bounds(inbox.snapshot.settings.period(month))[0]

    def last_minute(part: Part) -> int:
        pieces = replace(dials, parts=[part]).pieces("registers")
        return int(read_pieces(pieces, "registers").select(MINUTE.max()).collect().item())

    # The last file nearly always decides, and then no other is opened.
    return bool(dials.parts) and all(
        last_minute(part) == first_minute for part in dials.parts[::-1]
    )


def _between_reads(inbox: Inbox) -> pl.DataFrame:
    """Return the span from the first register read to the last, of each meter with a profile."""
    months = inbox.months("meter")
    reads = read_pieces([], "registers")
    has_registers = inbox.select("meter", months, "registers").parts
    if has_registers and (meters := meters_with_long_steps(inbox.snapshot)).len():
        any_month = MonthInputs(inbox, months[0], find_run=lambda month: None)
        reads = scan_months(any_month, months, "registers", meters)
    return (
        reads.group_by("meter_id")
        .agg(start=MINUTE.min(), stop=MINUTE.max())
        .filter(START < STOP)
        .drop("meter_id")
        .collect()
    )
