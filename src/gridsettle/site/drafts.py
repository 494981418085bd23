"""Write a drafted table so that a spreadsheet opens it safely and its ids come back unchanged."""

import csv
import io
import re
from collections.abc import Mapping, Sequence

from gridsettle.errors import SettlementError

Row = Mapping[str, str | float | None]
# A spreadsheet runs a cell that starts like this, unless it is a plain number. One that expects
# semicolons or tabs starts a new cell after them.
FORMULA = re.compile(r"(?!-\d+$)(?:^|[;\t])\s*[=+\-@]")
CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0a-\x1f]")


def drafted_table(stem: str, rows: Sequence[Row]) -> tuple[str, bytes]:
    """Return the name and content of a file with these rows, of which there is at least one.

    It is CSV unless a cell looks like a formula. CSV could make that safe only by changing it,
    and a workbook can say that a cell is text.
    """
    texts = {cell for row in rows for cell in row.values() if isinstance(cell, str)}
    if unsafe := sorted(filter(CONTROL_CHARACTER.search, texts)):
        raise SettlementError(
            f"The id {unsafe[0]!r} has a control character.", "Rename it in the model."
        )
    lines: list[Sequence[str | float | None]] = [list(rows[0])]
    lines += [list(row.values()) for row in rows]
    if any(map(FORMULA.search, texts)):
        return f"{stem}.xlsx", _workbook(stem, lines)
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(lines)
    text = stream.getvalue()
    # Without the mark, Excel would misread accented ids and save them changed.
    return f"{stem}.csv", text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _workbook(title: str, lines: Sequence[Sequence[str | float | None]]) -> bytes:
    """Return an .xlsx file in which all text is marked as text."""
    from openpyxl import Workbook

    book = Workbook()
    sheet = book.active
    sheet.title = title
    for row, line in enumerate(lines, start=1):
        for column, value in enumerate(line, start=1):
            cell = sheet.cell(row, column, value)
            if isinstance(value, str):
                cell.data_type = "s"
                cell.number_format = "@"
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()
