"""Which months the inbox has meter readings for."""

import polars as pl

from gridsettle.engine.deliveries import Inbox
from gridsettle.metering.findings import read_pieces
from gridsettle.metering.spans import START, STOP, bounds, months_of, to_minute, within
from gridsettle.periods import Month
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
    delivered = inbox.select("meter", [month])
    last = (
        read_pieces(delivered.pieces("registers"), "registers")
        .select(MINUTE.max())
        .collect()
        .item()
    )
    return bool(last == bounds(inbox.snapshot.settings.period(month))[0])


def _between_reads(inbox: Inbox) -> pl.DataFrame:
    """Return the span from the first register read to the last, of each meter with a profile."""
    dials = inbox.select("meter", inbox.months("meter"), "registers")
    meters = meters_with_long_steps(inbox.snapshot) if dials.parts else pl.Series(dtype=pl.String)
    return (
        read_pieces(dials.pieces("registers") if meters.len() else [], "registers")
        .filter(pl.col("meter_id").is_in(meters.implode()))
        .group_by("meter_id")
        .agg(start=MINUTE.min(), stop=MINUTE.max())
        .filter(START < STOP)
        .drop("meter_id")
        .collect()
    )
