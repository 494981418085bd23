"""Sort what a file holds into the site's months."""

from collections.abc import Iterator

import polars as pl

from gridsettle.data_contracts.deliveries import REJECTS, Delivery
from gridsettle.errors import SettlementError
from gridsettle.periods import MINUTE_US, Month
from gridsettle.readers.files import InputFile


def by_month(file: InputFile, delivered: Delivery) -> dict[Month, Delivery]:
    """Sort a file's rows into the site's local months.

    A row goes to every month that it touches, and a reject without a time to all of the file's.
    """
    months = timed_by_month(file, delivered)
    timeless = timeless_rejects(delivered)
    if timeless.is_empty():
        return months
    if not months:
        raise no_times(file, timeless)
    for pieces in months.values():
        pieces["rejects"] = pl.concat([pieces.get("rejects", timeless.clear()), timeless])
    return months


def timed_by_month(file: InputFile, delivered: Delivery) -> dict[Month, Delivery]:
    """Sort the rows that have a time into months."""
    months: dict[Month, Delivery] = {}
    for kind, frame in delivered.items():
        for month, rows in _monthly_rows(file, kind, frame):
            months.setdefault(month, {})[kind] = rows
    return months


def timeless_rejects(delivered: Delivery) -> pl.DataFrame:
    """Return the rejects that have no time."""
    if "rejects" not in delivered:
        return pl.DataFrame(schema=REJECTS)
    return delivered["rejects"].filter(pl.col("interval_start").is_null())


def no_times(file: InputFile, timeless: pl.DataFrame) -> SettlementError:
    """Return the refusal of a file that holds nothing but these rejects without a time."""
    return file.error(
        f"No row has a time that can be read. {timeless['detail'][0]}",
        "Write times like 2016-01-31 23:45, with a UTC offset or in local time.",
        timeless["source_row"][0],
    )


def _monthly_rows(
    file: InputFile, kind: str, frame: pl.DataFrame
) -> Iterator[tuple[Month, pl.DataFrame]]:
    """Yield each month that any row touches, with those rows."""
    start = pl.col("interval_start")
    last_minute = start
    if kind in ("readings", "long_readings", "prices"):
        lasts_us = (pl.col("minutes").fill_null(1) - 1).cast(pl.Int64) * MINUTE_US
        last_minute = start + lasts_us.cast(pl.Duration("us"))
    earliest, latest, has_untimed = frame.select(
        first=start.min(), last=last_minute.max(), untimed=start.has_nulls()
    ).row(0)
    if earliest is None:
        return
    zone = file.settings.zone
    months = Month.of(earliest.astimezone(zone)).through(Month.of(latest.astimezone(zone)))
    if len(months) == 1 and not has_untimed:
        yield months[0], frame
        return
    for month in months:
        period = file.settings.period(month)
        rows = frame.filter(start < period.end, last_minute >= period.start)
        if rows.height:
            yield month, rows
