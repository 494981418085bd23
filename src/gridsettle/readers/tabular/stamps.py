"""Dates and times as people write them, with the order of day and month settled per table."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

import polars as pl

from gridsettle.readers.tabular.tables import Table
from gridsettle.site.questions import choices_of

# What a clock showed, its offset if the text gave one, and whether it was written as 24:00.
STAMP = pl.Struct({"wall": pl.Datetime("us"), "offset_minutes": pl.Int32, "at_24": pl.Boolean})

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
ZONE_HOURS = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "wet": 0,
    "west": 1,
    "bst": 1,
    "cet": 1,
    "cest": 2,
    "eet": 2,
    "eest": 3,
}
DATES = [
    re.compile(pattern)
    for pattern in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>(?:19|20)\d\d|9999)(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?(?P<year>\d{4}|\d\d)(?!\d)",
        r"(?P<first>\d\d?)[-/](?P<second>\d\d?)[-/](?P<year>\d{4}|\d\d)(?!\d)",
        r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<name>[a-z]{3,9})[-/., ]*(?P<year>\d{4}|\d\d)",
        r"(?P<name>[a-z]{3,9})\.? (?P<day>\d\d?)(?:st|nd|rd|th)?,? (?P<year>\d{4})",
    )
]
EITHER_ORDER = next(pattern for pattern in DATES if "first" in pattern.groupindex)
# A year of two digits is in the 1900s from this one on.
CENTURY_PIVOT = 70
WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
TIME = re.compile(
    r"(?:[t,: _]*(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d))?"
    r"(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap])?(?:\.?m\.?)?)?"
    r" ?\(?(?P<zone>[a-z]+)? ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?\)?"
)

# What stands between the two times of a range.
RANGE_SEPARATOR = r"\s+(?:-|to|until|bis|tot|au|à|/|->)\s+|\s*[\u2013\u2014]\s*"

Parsed = tuple[datetime | None, int | None, bool]
UNREADABLE: Parsed = (None, None, False)


def read_stamps(
    table: Table, columns: Sequence[pl.Series], date_order: str | None = None
) -> list[pl.Series]:
    """Return a `STAMP` for each cell of each column, null in `wall` if blank or unreadable.

    `date_order` is the format's own, which holds unless site.toml declares one.
    """
    texts = [column.cast(pl.String) for column in columns if not _is_typed(column)]
    distinct = pl.concat(texts).unique(maintain_order=True).drop_nulls().to_list() if texts else []
    order = table.file.layout.date_order or date_order or _date_order(table, distinct, texts)
    parsed = pl.DataFrame(
        [_parse(text, order == "day_first") for text in distinct], STAMP.to_schema(), orient="row"
    ).to_struct()
    position = pl.Enum(distinct)
    return [
        _typed(column)
        if _is_typed(column)
        else parsed.gather(column.cast(pl.String).cast(position).to_physical().cast(pl.UInt32))
        for column in columns
    ]


def is_stamp(text: str) -> bool:
    """Return whether a text is a date, with or without a time, in either order of day and month."""
    return any(_parse(text, day_first)[0] for day_first in (True, False))


def joined(day: pl.Series, time: pl.Series) -> pl.Series:
    """Return a date column and a time column as one column of text."""
    day = day.cast(pl.String).str.replace(r"[ T]00:00(:00(\.0+)?)?$", "")
    return day + " " + time.cast(pl.String)


def _is_typed(column: pl.Series) -> bool:
    return column.dtype in (pl.Datetime, pl.Date)


def _typed(column: pl.Series) -> pl.Series:
    """Return a `STAMP` for each value of a column of dates or datetimes."""
    aware = isinstance(column.dtype, pl.Datetime) and column.dtype.time_zone is not None
    if aware:
        column = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    return (
        column.cast(pl.Datetime("us"))
        .to_frame("wall")
        .with_columns(offset_minutes=pl.lit(0 if aware else None, pl.Int32), at_24=False)
        .to_struct()
    )


def _date_order(table: Table, distinct: list[str], texts: list[pl.Series]) -> str:
    """Return "day_first" or "month_first". Only a number above twelve settles it."""
    day_first = month_first = doubtful = None
    for text in distinct:
        if match := EITHER_ORDER.match(WEEKDAY.sub("", text.lower())):
            first = int(match["first"])
            second = int(match["second"])
            if first > 12 >= second:
                day_first = day_first or text
            elif second > 12 >= first:
                month_first = month_first or text
            elif first != second and first <= 12:
                doubtful = doubtful or text
    if day_first and month_first:
        cell = month_first
        problem = f"'{day_first}' has the day first, but '{month_first}' has the month first."
    elif doubtful and not (day_first or month_first):
        cell = doubtful
        problem = f"'{doubtful}' may have the day or the month first, and no other date settles it."
    else:
        order = "month_first" if month_first else "day_first"
        if day_first or month_first:
            table.scope.agree(f"the order of day and month in column {texts[0].name}", order)
        return order
    index = next(position for column in texts if (position := column.index_of(cell)) is not None)
    table.ask(problem, *choices_of("date_order", "day_first", "month_first"), row=table.rows[index])
    return "day_first"


def _parse(text: str, day_first: bool) -> Parsed:
    """Return a cell's wall time, offset in minutes and whether it says 24:00. ISO is quickest."""
    try:
        if text[4:5] == "-" and text[10:11] in ("T", " "):
            return _from_datetime(datetime.fromisoformat(text))
    except ValueError:
        pass
    try:
        return _parse_freely(WEEKDAY.sub("", " ".join(text.lower().split())), day_first)
    except (ValueError, KeyError, OverflowError):
        return UNREADABLE


def _from_datetime(value: datetime) -> Parsed:
    offset = value.utcoffset()
    minutes = None if offset is None else offset // timedelta(minutes=1)
    return value.replace(tzinfo=None), minutes, False


def _parse_freely(text: str, day_first: bool) -> Parsed:
    """Parse lower-case text as Unix time, or as any of `DATES` followed by `TIME`."""
    if re.fullmatch(r"1[0-8]\d{8}(\d{3})?", text):  # Unix time, in seconds or milliseconds
        return _from_datetime(datetime.fromtimestamp(int(text) / 10 ** (len(text) - 10), UTC))
    written = next(filter(None, (pattern.match(text) for pattern in DATES)), None)
    clock = TIME.fullmatch(text, written.end()) if written else None
    if not written or not clock:
        return UNREADABLE
    parts = written.groupdict()
    if "first" in parts:
        pair = parts["first"], parts["second"]
        parts["day"], parts["month"] = pair if day_first else pair[::-1]
    month = MONTHS.index(parts["name"][:3]) + 1 if "name" in parts else int(parts["month"])
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 2000 if year < CENTURY_PIVOT else 1900
    return _at_time(datetime(year, month, int(parts["day"])), clock)


def _at_time(day: datetime, clock: re.Match[str]) -> Parsed:
    """Add a match of `TIME` to a day's midnight."""
    hour = int(clock["hour"] or 0)
    minute = int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if clock["half"]:
        if not 1 <= hour <= 12:
            return UNREADABLE
        hour = hour % 12 + 12 * (clock["half"] == "p")
    elapsed = timedelta(hours=hour, minutes=minute, seconds=second)
    if minute > 59 or second >= 60 or elapsed > timedelta(days=1):
        return UNREADABLE

    offset = 60 * ZONE_HOURS[clock["zone"]] if clock["zone"] else None
    if clock["sign"]:
        sign = -1 if clock["sign"] == "-" else 1
        offset = sign * (60 * int(clock["hours"]) + int(clock["minutes"] or 0))
    return day + elapsed, offset, hour == 24
