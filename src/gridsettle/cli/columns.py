"""A frame's values as text, and the plain table that scripts and logs get."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import polars as pl

# A float this large is shown to two decimals, and a smaller to six.
LARGE = 100
MOST_DECIMALS_OF_MONEY = 4


@dataclass(frozen=True)
class TextColumn:
    """A column that is ready to print. Only prose may be wrapped."""

    name: str
    cells: list[str]
    is_number: bool = False
    is_prose: bool = False

    @property
    def heading(self) -> str:
        """The name as words, between which a heading can wrap."""
        return self.name.replace("_", " ")


def text_columns(frame: "pl.DataFrame", prose: Collection[str] = ()) -> list[TextColumn]:
    """Return a frame's columns as text. `prose` names those that hold sentences."""
    return [
        TextColumn(
            column.name,
            [_cell(value) for value in column],
            is_number=column.dtype.is_numeric(),
            is_prose=column.name in prose,
        )
        for column in frame
    ]


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.2f}" if abs(value) >= LARGE else f"{value:.6f}"
    if isinstance(value, Decimal):
        text = f"{value:,}"
        # Money shows all its decimals. The last zeros of a quantity, which has more, say nothing.
        is_quantity = len(text.partition(".")[2]) > MOST_DECIMALS_OF_MONEY
        return re.sub(r"(\.\d\d+?)0+$", r"\1", text) if is_quantity else text
    return "" if value is None else str(value)


def plain_lines(columns: Sequence[TextColumn], omitted: int) -> list[str]:
    """Return a header and a line for each row, however wide. `omitted` rows lie in the middle."""
    aligned = []
    for column in columns:
        cells = [column.name, *column.cells]
        width = max(map(len, cells))
        align = str.rjust if column.is_number else str.ljust
        aligned.append([align(cell, width) for cell in cells])
    header, *rows = (("  " + "  ".join(cells)).rstrip() for cells in zip(*aligned, strict=True))
    if omitted:
        rows.insert(len(rows) // 2, f"  ... {omitted:,} more")
    return [header, *rows]
