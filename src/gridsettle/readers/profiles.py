"""The site's own load shapes, as typical days or as dated series."""

import math
import re
from contextlib import suppress

import polars as pl

from gridsettle.data_contracts.base import INSTANT
from gridsettle.data_contracts.deliveries import SHAPE_STEPS
from gridsettle.data_contracts.registry import DAY_TYPES, DatedProfile, TypicalDayProfile
from gridsettle.errors import SettlementError
from gridsettle.periods import DAY_MINUTES
from gridsettle.readers.files import InputFile, unpacked
from gridsettle.readers.tabular.records import has_column, read_records
from gridsettle.readers.tabular.stamps import MONTHS
from gridsettle.readers.tabular.tables import normalise, read_table

MEAN_MONTH_DAYS = 30.4
CLOCK = re.compile(r"(\d\d?)(?:[:.h](\d\d)(?::00)?)? ?(?:([ap])\.?m\.?)?(?: ?[-\u2013] ?[\d:]+)?")
SHAPE_HEADERS = ({"profile", "intervalstart", "weight"}, {"profile", "daytype", "time", "weight"})
NO_GAPS = "Give every step a row, with a weight of 0 where nothing is used."


def read_profiles(file: InputFile) -> pl.DataFrame:
    """Read a table of either form into `SHAPE_STEPS`. Names are in lower case."""
    dated = has_column(file, DatedProfile, "interval_start")
    rows = read_records(file, DatedProfile if dated else TypicalDayProfile, series="profile")
    rows = rows.with_columns(pl.col("profile").str.to_lowercase(), file=pl.lit(file.name))
    steps = [pl.DataFrame(schema=SHAPE_STEPS)]
    if rows.height:
        steps.append(_dated(file, rows) if dated else _typical_days(file, rows))
    return (
        pl.concat(steps, how="diagonal_relaxed").select(*SHAPE_STEPS).cast(pl.Schema(SHAPE_STEPS))
    )


def listed_profiles(delivered: InputFile) -> set[str]:
    """Return the names in a file or archive that has the header of shapes, whatever its rows hold.

    This tells a faulty table of shapes from a file that was never meant as one.
    """
    names: set[str] = set()
    with suppress(SettlementError):
        for file in unpacked(delivered):
            table = read_table(file, lambda cells: "profile" in map(normalise, cells))
            headers = [normalise(header) for header in table.headers]
            if any(required <= set(headers) for required in SHAPE_HEADERS):
                names.update(table.text(headers.index("profile")).drop_nulls().str.to_lowercase())
    return names


def _typical_days(file: InputFile, rows: pl.DataFrame) -> pl.DataFrame:
    """Add `start` and `stop` in minutes of the clock, and refuse a gap or a repeat."""
    for column, parse, remedy in (
        ("time", _clock_minute, "Write the time at which the step starts, from 00:00 to 23:59."),
        ("month", _month_number, "Write a number from 1 to 12, or leave it blank for all."),
    ):
        parsed = {text: parse(text) for text in rows[column].drop_nulls().unique()}
        values = rows[column].replace_strict(parsed, default=None, return_dtype=pl.Int64)
        unreadable = rows.filter(values.is_null() & rows[column].is_not_null())
        if unreadable.height:
            row = unreadable.row(0, named=True)
            raise file.error(f"{column} cannot be '{row[column]}'.", remedy, row["source_row"])
        rows = rows.with_columns(values)
    _refuse_repeats(file, rows, ["month", "day_type", "time"])

    tables = []
    for (name, month), table in rows.group_by("profile", "month", maintain_order=True):
        step = math.gcd(DAY_MINUTES, *table["time"].unique())
        if table.height < len(DAY_TYPES) * DAY_MINUTES // step:
            given = set(table.select("day_type", "time").iter_rows())
            day_type, minute = next(
                (day_type, minute)
                for day_type in DAY_TYPES
                for minute in range(0, DAY_MINUTES, step)
                if (day_type, minute) not in given
            )
            raise file.error(
                f"The profile {name} has steps of {step} minutes, but no weight for {day_type} at "
                f"{minute // 60:02d}:{minute % 60:02d}{f' in month {month}' if month else ''}.",
                NO_GAPS,
            )
        tables.append(table.with_columns(start="time", stop=pl.col("time") + step))
    return pl.concat(tables)


def _clock_minute(text: str) -> int | None:
    """Return the minute of the day for text like 06:30 or 6 pm; None if it is no time."""
    if not (match := CLOCK.fullmatch(text.lower())):
        return None
    hour = int(match[1])
    minute = int(match[2] or 0)
    if match[3] and 1 <= hour <= 12:
        hour = hour % 12 + 12 * (match[3] == "p")
    return 60 * hour + minute if hour < 24 and minute < 60 else None


def _month_number(text: str) -> int | None:
    """Return 1 to 12 for a month's number or English name; None for anything else."""
    if text[:3].lower() in MONTHS:
        return MONTHS.index(text[:3].lower()) + 1
    return int(text[:2].rstrip(".,")) if re.fullmatch(r"(0?[1-9]|1[0-2])([.,]0+)?", text) else None


def _dated(file: InputFile, rows: pl.DataFrame) -> pl.DataFrame:
    """Add `start` and `stop` in minutes since 1970, and refuse a gap or a repeat."""
    _refuse_repeats(file, rows, ["interval_start"])
    start = pl.col("interval_start")
    tables = []
    for (name,), unordered in rows.group_by("profile", maintain_order=True):
        if unordered.height == 1:
            raise file.error(
                f"The profile {name} has one row, which does not show how long it lasts.",
                "Give it at least two.",
                unordered["source_row"][0],
            )
        table = unordered.sort(start)
        table = table.with_columns(end=_ends(table["interval_start"], file.timezone))
        gaps = table.filter(pl.col("end") != start.shift(-1))
        if gaps.height:
            end, row = gaps.select("end", "source_row").row(0)
            local = end.astimezone(file.settings.zone).isoformat(sep=" ", timespec="minutes")
            raise file.error(f"The profile {name} has no weight for {local}.", NO_GAPS, row)
        tables.append(table)
    return pl.concat(tables).with_columns(
        start=start.dt.epoch("s") // 60, stop=pl.col("end").dt.epoch("s") // 60
    )


def _ends(starts: pl.Series, zone: str) -> pl.Series:
    """Return each row's end, the shortest step later. From midnights, that is days or months."""
    shortest = starts.diff().dt.total_minutes().drop_nulls().sort()[0]
    local = starts.dt.convert_time_zone(zone)
    step = f"{max(shortest, 1)}m"
    if (local.dt.hour() == 0).all() and (local.dt.minute() == 0).all():
        days = round(shortest / DAY_MINUTES)
        step = f"{round(days / MEAN_MONTH_DAYS)}mo" if (local.dt.day() == 1).all() else f"{days}d"
    return local.dt.offset_by(step).dt.convert_time_zone("UTC").cast(INSTANT)


def _refuse_repeats(file: InputFile, rows: pl.DataFrame, key: list[str]) -> None:
    earlier = pl.col("source_row").first().over("profile", *key)
    repeats = rows.select("profile", "source_row", earlier=earlier).filter(
        pl.col("source_row") != pl.col("earlier")
    )
    if repeats.height:
        name, row, first_row = repeats.row(0)
        raise file.error(
            f"The profile {name} already has a weight for this time, in row {first_row}.",
            "Remove one of them.",
            row,
        )
