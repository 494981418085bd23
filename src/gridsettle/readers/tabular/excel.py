"""Workbook cells as text that the other readers take without ambiguity."""

import errno
import json
import re
import subprocess
import sys
import warnings
import zipfile
from typing import Any

import polars as pl

from gridsettle.errors import SettlementError
from gridsettle.readers.files import DAMAGED, MEGABYTE, InputFile
from gridsettle.readers.tabular import workbook_worker
from gridsettle.readers.tabular.workbook_marks import COMPOUND_FILE
from gridsettle.readers.tabular.workbook_worker import (
    MAX_CELLS,
    XLSX_MEMBER,
    Answer,
    Columns,
    cell_text,
)

# What calamine may take: this much for any workbook, and more for each unpacked megabyte.
BASE_SECONDS = 30
SECONDS_PER_MB = 2
BASE_MEMORY_MB = 1024
MEMORY_MB_PER_MB = 64


def read_sheets(file: InputFile, max_columns: int) -> dict[str, pl.DataFrame]:
    """Return the cells of the declared sheet, or else of each that holds anything, by name.

    The columns are named "0", "1" and so on. Formulas give their saved values.
    """
    members = _member_sizes(file)
    answer = _ask_calamine(file, max_columns, sum(members.values()) // MEGABYTE)
    if answer.get("has_unsaved_formulas"):
        file.notes.append(
            "It has formulas without saved values, which are read as blank. Open it in a "
            "spreadsheet and save it."
        )
    if "sheets" in answer:
        _require_sheet(file, answer["names"])
        sheets = answer["sheets"]
    elif XLSX_MEMBER in members:
        sheets = _read_with_openpyxl(file, max_columns)
    elif "too_large" in answer:
        raise _too_large(file, answer["too_large"], max_columns)
    else:
        raise file.error(
            f"The workbook cannot be read: {answer['error']}.",
            f"{DAMAGED} If a spreadsheet opens it, save it as .xlsx without a password.",
        )
    return {
        name: pl.DataFrame(
            [pl.Series(str(index), cells, pl.String) for index, cells in enumerate(columns)]
        )
        for name, columns in sheets.items()
        if columns
    }


def _member_sizes(file: InputFile) -> dict[str, int]:
    """Return the unpacked bytes of each part of a workbook. An .xls file is one part."""
    if file.head.startswith(COMPOUND_FILE):
        return {"": file.path.stat().st_size}
    with zipfile.ZipFile(file.path) as archive:
        return {member.filename: member.file_size for member in archive.infolist()}


def _ask_calamine(file: InputFile, max_columns: int, size_mb: int) -> Answer:
    """Run the worker, within limits on time and memory that follow the workbook's size."""
    seconds = BASE_SECONDS + SECONDS_PER_MB * size_mb
    request = {
        "path": str(file.path),
        "wanted": file.layout.sheet or "",
        "max_columns": max_columns,
        "max_bytes": (BASE_MEMORY_MB + MEMORY_MB_PER_MB * size_mb) * MEGABYTE,
    }
    try:
        finished = subprocess.run(
            # With -P, nothing is imported from the current folder.
            [sys.executable, "-P", "-m", workbook_worker.__name__],
            input=json.dumps(request).encode(),
            capture_output=True,
            timeout=seconds,
        )
    except subprocess.TimeoutExpired:
        return {"error": f"it takes more than {seconds} seconds"}
    if finished.returncode != 0:
        return {"error": "it is damaged, or its cells lie too far apart"}
    return json.loads(finished.stdout)


def _require_sheet(file: InputFile, names: list[str]) -> None:
    wanted = file.layout.sheet
    if wanted and wanted not in names:
        raise file.error(
            f"It has no sheet '{wanted}', only {', '.join(names)}.",
            "Correct the sheet in site.toml.",
        )


def _too_large(file: InputFile, sheet: str, max_columns: int) -> SettlementError:
    return file.error(
        f"Sheet '{sheet}' is past {max_columns:,} columns or {MAX_CELLS:,} cells.",
        "Split it, or deliver CSV or Parquet.",
    )


def _read_with_openpyxl(file: InputFile, max_columns: int) -> dict[str, Columns]:
    """Read an .xlsx file the slow way, which shows error cells and number formats."""
    import openpyxl  # slow to import, and most sites never need it

    wanted = file.layout.sheet
    try:
        with file.path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            _require_sheet(file, book.sheetnames)
            sheets = [book[wanted]] if wanted else book.worksheets
            return {sheet.title: _columns(file, sheet, max_columns) for sheet in sheets}
    except (SettlementError, MemoryError):
        raise
    except Exception as error:  # openpyxl reports damage with many kinds of exception
        # The system's own errors have a number, and are no fault of the workbook.
        if isinstance(error, OSError) and error.errno and error.errno != errno.EINVAL:
            raise
        raise file.error(f"The workbook cannot be read: {error}", DAMAGED) from None


def _columns(file: InputFile, sheet: Any, max_columns: int) -> Columns:
    sheet.reset_dimensions()
    rows: list[list[str | None]] = []
    width = 0
    for row in sheet.iter_rows():
        cells = [cell_text(cell.value, _digits(cell)) for cell in row]
        while cells and cells[-1] is None:
            cells.pop()
        rows.append(cells)
        width = max(width, len(cells))
        if width > max_columns or len(rows) * max(width, 1) > MAX_CELLS:
            raise _too_large(file, sheet.title, max_columns)
    return [[row[index] if index < len(row) else None for row in rows] for index in range(width)]


def _digits(cell: Any) -> int:
    """Return how many digits a number's format pads it to."""
    is_padded = isinstance(cell.value, float | int) and re.fullmatch("0+", cell.number_format or "")
    return len(cell.number_format) if is_padded else 0
