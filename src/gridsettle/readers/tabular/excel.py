"""Workbook cells as text that the other readers take without ambiguity."""

import re
import warnings
from datetime import date, datetime, time, timedelta
from typing import Any

import polars as pl

from gridsettle.errors import SettlementError
from gridsettle.readers.files import DAMAGED, InputFile

MAX_CELLS = 50_000_000


def read_sheets(file: InputFile, max_columns: int) -> dict[str, pl.DataFrame]:
    """Return the cells of the declared sheet, or else of each that holds anything, by name.

    Formulas give their saved values.
    """
    import openpyxl  # slow to import, and most sites never need it

    wanted = file.layout.sheet
    sheets = {}
    try:
        with file.path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            if wanted and wanted not in book.sheetnames:
                raise file.error(
                    f"It has no sheet '{wanted}', only {', '.join(book.sheetnames)}.",
                    "Correct the sheet in site.toml.",
                )
            for sheet in [book[wanted]] if wanted else book.worksheets:
                if (cells := _cells(file, sheet, max_columns)).width:
                    sheets[sheet.title] = cells
    except (SettlementError, OSError, MemoryError):
        raise
    except Exception as error:  # openpyxl reports damage with many kinds of exception
        raise file.error(f"The workbook cannot be read: {error}", DAMAGED) from None
    return sheets


def _cells(file: InputFile, sheet: Any, max_columns: int) -> pl.DataFrame:
    """Return a sheet's cells as text, in columns named "0", "1" and so on."""
    sheet.reset_dimensions()
    rows: list[list[str | None]] = []
    width = 0
    for row in sheet.iter_rows():
        cells = [_text(cell) for cell in row]
        while cells and cells[-1] is None:
            cells.pop()
        rows.append(cells)
        width = max(width, len(cells))
        if width > max_columns or len(rows) * max(width, 1) > MAX_CELLS:
            raise file.error(
                f"Sheet '{sheet.title}' is past {max_columns:,} columns or {MAX_CELLS:,} cells.",
                "Split it, or deliver CSV or Parquet.",
            )
    columns = {
        str(index): [row[index] if index < len(row) else None for row in rows]
        for index in range(width)
    }
    return pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))


def _text(cell: Any) -> str | None:
    """Return a cell's value in a spelling that can be read in only one way."""
    value = cell.value
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime) and value.year > 1904:
        return _to_second(value).isoformat(sep=" ")
    if isinstance(value, datetime):  # 24:00 in a time column is day one of the calendar
        return "24:00:00" if value.time() == time() else f"{value:%H:%M:%S}"
    if isinstance(value, time):
        return f"{_to_second(datetime.combine(date(2000, 1, 1), value)):%H:%M:%S}"
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"
    if isinstance(value, date):
        return value.isoformat()
    if value == int(value) and abs(value) < 1e15:
        padded = re.fullmatch(r"0+", cell.number_format or "")
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    # The exponent marks the point as decimal: 1.234 alone could be over a thousand.
    text = repr(float(value))
    return text if "e" in text else f"{text}e0"


def _to_second(value: datetime) -> datetime:
    """Round to the second. Excel keeps times as fractions of a day, a hair off."""
    return (value + timedelta(milliseconds=500)).replace(microsecond=0)
