"""Times that are given as a date and the number of a period within that day."""

import math
import re
from datetime import timedelta
from zoneinfo import ZoneInfo

import polars as pl

from gridsettle.periods import DAY_MINUTES, midnight
from gridsettle.readers.tabular.clock import FIRST_YEAR, LAST_YEAR, minutes, to_instants
from gridsettle.readers.tabular.contents import distinct_cells
from gridsettle.readers.tabular.tables import Table
from gridsettle.readers.tabular.words import says

LONG_DAY_MINUTES = DAY_MINUTES + 60
PERIOD_MINUTES = (60, 30, 15, 10, 5)
MAX_PERIOD = LONG_DAY_MINUTES // min(PERIOD_MINUTES)
# The rest may be broken rows, or a total.
MIN_PERIOD_SHARE = 0.9
HOUR = r"hours?|hr|he|hora|heure|ora|stunde|uur|godzina|hodina"
NUMBER = r"^(\d{1,3})(?:\.0+)?$"
CLOCK = r"^(\d\d?):(\d\d)(?::00)?$"


def holds_periods(table: Table, column: int) -> bool:
    """Return whether a column's cells could number the periods of a day."""
    found = [re.match(NUMBER, cell) for cell in distinct_cells(table, column)]
    periods = [number for number in found if number and int(number[1]) <= MAX_PERIOD]
    return bool(periods) and len(periods) >= MIN_PERIOD_SHARE * len(found)


def runs_past_midnight(table: Table, column: int) -> bool:
    """Return whether a column counts on to 25:00, so that it is no clock."""
    return "25:00" in (cell[:5] for cell in distinct_cells(table, column, MAX_PERIOD))


def period_starts(
    table: Table, column: int, days: pl.Series, series: pl.Series, zone: str
) -> tuple[pl.Series, int]:
    """Return each row's start in UTC, null where it has none, and the periods' length in minutes.

    `days` has each row's date, and `series` numbers the rows of one meter and channel.
    """
    numbers, length = _numbers(table, column, days)
    slot = numbers - _first_number(table, column, numbers, length)
    rows = pl.DataFrame({"day": days, "series": series, "slot": slot})
    rows = rows.join(_days(days, zone, length), on="day", how="left", maintain_order="left")
    return _starts(rows, length, zone), length


def _numbers(table: Table, column: int, days: pl.Series) -> tuple[pl.Series, int]:
    """Return the period number of each row that has a day, and a period's length in minutes."""
    text = table.text(column).set(days.is_null(), None)
    declared = table.file.layout.minutes
    hours = text.str.extract(CLOCK, 1).cast(pl.Int32, strict=False)
    if hours.count():
        elapsed = 60 * hours + text.str.extract(CLOCK, 2).cast(pl.Int32, strict=False)
        length = declared or math.gcd(60, *elapsed.drop_nulls().unique())
        return (elapsed // length).set(elapsed % length != 0, None), length

    numbers = text.str.extract(NUMBER).cast(pl.Int32, strict=False)
    highest = int(numbers.fill_null(0).to_numpy().max(initial=0))
    fitting = [length for length in PERIOD_MINUTES if highest * length <= LONG_DAY_MINUTES]
    header = table.headers[column]
    counts_hours = says(header, HOUR) and not says(header, "half|quarter") and 60 in fitting
    if not declared and not counts_hours:
        table.file.ask(
            f"It does not say how long a period of '{table.name(column)}' is.",
            *(f"minutes = {length}" for length in fitting or PERIOD_MINUTES),
        )
    return numbers, declared or [*fitting, 60][0]


def _first_number(table: Table, column: int, numbers: pl.Series, length: int) -> int:
    """Return the number of a day's first period: 0 or 1."""
    if (declared := table.file.layout.first_period) is not None:
        return declared
    if (numbers == 0).any():
        return 0
    # Counted from 0, these would be days that all lack their first period, or have one too many.
    whole_day = DAY_MINUTES - 60
    if not (numbers * length >= whole_day).any():
        table.file.ask(
            f"It does not show whether '{table.name(column)}' counts from 0 or from 1.",
            "first_period = 0",
            "first_period = 1",
        )
    return 1


def _days(days: pl.Series, zone: str, length: int) -> pl.DataFrame:
    """Return each `day` with its `midnight` in UTC and its `count` of periods."""
    clock = ZoneInfo(zone)
    rows = []
    for day in days.filter(days.dt.year().is_between(FIRST_YEAR, LAST_YEAR)).unique():
        start = midnight(day, clock)
        lasts = midnight(day + timedelta(days=1), clock) - start
        rows.append((day, start, lasts // timedelta(minutes=length)))
    schema = {"day": pl.Date(), "midnight": pl.Datetime("us", "UTC"), "count": pl.Int32()}
    return pl.DataFrame(rows, schema, orient="row")


def _starts(rows: pl.DataFrame, length: int, zone: str) -> pl.Series:
    """Place each `slot` of a day.

    When the clocks change, most systems count on, and some skip or repeat a number as the clock
    does. A long day that shows neither cannot be placed.
    """
    slot = pl.col("slot")
    count = pl.col("count")
    ordinary = DAY_MINUTES // length
    day = ("series", "day")
    highest = slot.max().over(day)
    repeats = (slot.n_unique() < pl.len()).over(day)
    by_clock = ((count < ordinary) & (highest >= count)) | ((count > ordinary) & repeats)
    in_doubt = (count > ordinary) & (highest < ordinary)

    wall = pl.when(slot < ordinary).then(
        pl.col("day").cast(pl.Datetime("us")) + minutes(slot * length)
    )
    stamps = rows.select(wall=wall, offset_minutes=pl.lit(None, pl.Int32)).to_struct()
    counted_on = pl.col("midnight") + minutes(slot * length)
    return rows.select(
        pl.when(by_clock)
        .then(to_instants(stamps, rows["series"], zone))
        .when(slot.is_between(0, count - 1) & ~in_doubt)
        .then(counted_on)
    ).to_series()
