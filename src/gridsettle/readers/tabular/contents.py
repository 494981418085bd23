"""What the cells of a column look like, whatever its header says."""

import re
from enum import Enum, auto
from functools import lru_cache

import polars as pl

from gridsettle.readers.tabular.numbers import MISSING
from gridsettle.readers.tabular.stamps import RANGE_SEPARATOR, is_stamp
from gridsettle.readers.tabular.tables import Table

SAMPLE_CELLS = 200
SAMPLE_ROWS = 20_000
NUMBER = re.compile(
    r"[-+(\u2212$€£ ]*[.,]?\d[\d.,' \u00a0\u202f]*([eE][+-]?\d+)?[-)$€£% ]*(\w*Wh?)?"
)
CLOCK = re.compile(r"\d\d?:\d\d")
WITH_TIME = re.compile(r"\d[:Th]\d|\d{10}")


class Content(Enum):
    """What most cells of a column are."""

    BLANK = auto()
    NUMBER = auto()
    MOMENT = auto()  # a date with its time
    DATE = auto()
    CLOCK = auto()  # a time of day
    RANGE = auto()  # two moments
    TEXT = auto()


TIMES = (Content.MOMENT, Content.DATE, Content.CLOCK, Content.RANGE)


def distinct_cells(table: Table, column: int, most: int = SAMPLE_CELLS) -> list[str]:
    """Return a column's first distinct cells as text, without those that say "no value"."""
    return _distinct(table.sample(column), most)


def _distinct(cells: pl.Series, most: int) -> list[str]:
    cells = cells.drop_nulls().unique(maintain_order=True).head(most)
    return [cell for cell in cells.cast(pl.String) if cell.lower() not in MISSING]


def content_of(table: Table, column: int) -> Content:
    """Return what most of a column's distinct cells are. Numbers win a tie."""
    # The first rows settle it for nearly every column, which may be very long.
    cells = _distinct(table.sample(column).head(SAMPLE_ROWS), SAMPLE_CELLS)
    kinds = [_content(cell) for cell in cells or distinct_cells(table, column)]
    if not kinds:
        return Content.BLANK
    # A workbook writes a day as its midnight, and some exports write midnight as the day.
    if Content.MOMENT in kinds:
        kinds = [Content.MOMENT if kind is Content.DATE else kind for kind in kinds]
    return max(Content, key=kinds.count)


# Each batch of a file, and each step of its reading, asks about the same cells.
@lru_cache(maxsize=4096)
def _content(cell: str) -> Content:
    cell = cell[:100].removeprefix('="').removesuffix('"')
    halves = re.split(RANGE_SEPARATOR, cell)
    if len(halves) == 2 and is_stamp(halves[0]) and (is_stamp(halves[1]) or CLOCK.match(halves[1])):
        return Content.RANGE
    if is_stamp(cell):
        return Content.MOMENT if WITH_TIME.search(cell.replace(" 00:00:00", "")) else Content.DATE
    if CLOCK.match(cell):
        return Content.CLOCK
    return Content.NUMBER if NUMBER.fullmatch(cell) else Content.TEXT
