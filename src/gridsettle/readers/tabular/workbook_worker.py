"""Read a workbook with calamine, and print its cells as JSON.

This runs as a process of its own, because a damaged file can make calamine abort or use all memory.
"""

import json
import re
import sys
import zipfile
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any, TypedDict

from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum

from gridsettle.readers.tabular.workbook_marks import COMPOUND_FILE, Marks, ods_marks, xls_marks

MAX_CELLS = 50_000_000
XLSX_MEMBER = "xl/workbook.xml"
# In an .xlsx file: an error cell, a date as text, a DOCTYPE, and a format that pads with zeros.
BEYOND_CALAMINE = re.compile(rb"""t=["'][ed]["']|<!DOCTYPE|formatCode=["']00+["']""")
UNSAVED_FORMULA = re.compile(
    rb'<c (?![^>]*t="str")[^>]*><f[^>]*(/>|>[^<]*</f>)(<v ?/>|<v></v>)?</c>'
)
ODS_DAY_ZERO = date(1899, 12, 30)
ODS_DURATION = re.compile(r"PT(\d{1,6})H(\d\d)M(\d\d(?:\.\d+)?)S")

Columns = list[list[str | None]]


class Answer(TypedDict, total=False):
    """What the process prints. Without `sheets` it has not read the workbook."""

    names: list[str]
    sheets: dict[str, Columns]
    too_large: str
    error: str
    has_unsaved_formulas: bool


def cell_text(value: Any, digits: int = 0) -> str | None:
    """Return a cell's value in a spelling that can be read in only one way.

    `digits` is how many its format shows of a whole number.
    """
    if value is None or isinstance(value, str):
        return value or None
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float | int):
        if abs(value) < 1e15 and value == int(value):
            return str(int(value)).zfill(digits)
        # The exponent marks the point as decimal: 1.234 alone could be over a thousand.
        text = repr(float(value))
        return text if "e" in text else f"{text}e0"
    if isinstance(value, datetime) and value.year > 1904:
        return _to_second(value).isoformat(sep=" ")
    if isinstance(value, datetime):  # 24:00 in a time column is day one of the calendar
        return "24:00:00" if value.time() == time() else f"{value:%H:%M:%S}"
    if isinstance(value, time):
        return f"{_to_second(datetime.combine(date(2000, 1, 1), value)):%H:%M:%S}"
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"
    return str(value.isoformat())


def _to_second(value: datetime) -> datetime:
    """Round to the second. Excel keeps times as fractions of a day, a hair off."""
    return (value + timedelta(milliseconds=500)).replace(microsecond=0)


def read_workbook(path: Path, wanted: str, max_columns: int) -> Answer:
    """Read the wanted sheet, or every sheet, unless it is an .xlsx that calamine would blur."""
    answer: Answer = {}
    with path.open("rb") as stream:
        is_xls = stream.read(len(COMPOUND_FILE)) == COMPOUND_FILE
    marks = xls_marks(path.read_bytes()) if is_xls else _zip_marks(path, answer)
    if marks is None:
        return answer

    with path.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
    answer["names"] = book.sheet_names
    sheets = {}
    for index, about in enumerate(book.sheets_metadata):
        if about.typ != SheetTypeEnum.WorkSheet or wanted not in ("", about.name):
            continue
        sheet = book.get_sheet_by_index(index)
        last_row, last_column = sheet.end or (0, 0)
        if last_column >= max_columns or (last_row + 1) * (last_column + 1) > MAX_CELLS:
            answer["too_large"] = about.name
            return answer
        sheets[about.name] = _columns(sheet, marks[index] if marks else Marks())
    answer["sheets"] = sheets
    return answer


def _zip_marks(path: Path, answer: Answer) -> list[Marks] | None:
    """Return the marks of an .ods file. For an .xlsx file return none, or None if it has any."""
    with zipfile.ZipFile(path) as archive:
        if XLSX_MEMBER not in archive.namelist():
            return ods_marks(archive)
        is_plain = True
        for name in archive.namelist():
            if name.endswith(".xml"):
                content = archive.read(name)
                is_plain = is_plain and not BEYOND_CALAMINE.search(content)
                if b"</f>" in content and UNSAVED_FORMULA.search(content):
                    answer["has_unsaved_formulas"] = True
        return [] if is_plain else None


def _columns(sheet: CalamineSheet, marks: Marks) -> Columns:
    """Return a sheet's cells as text, from A1 on."""
    rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
    for (row, column), error in marks.errors.items():
        rows[row][column] = error
    for (row, column), digits in marks.digits.items():
        if isinstance(rows[row][column], float | int):
            rows[row][column] = cell_text(rows[row][column], digits)
    columns = [[cell_text(_mended(cell)) for cell in cells] for cells in zip(*rows, strict=True)]
    while columns and not any(columns[-1]):
        columns.pop()
    return columns


def _mended(value: Any) -> Any:
    """Return a value as openpyxl would: calamine gives a midnight as a date, and 24:00 as text."""
    if type(value) is date:
        value = datetime.combine(value, time())
    if type(value) is datetime and value.date() == ODS_DAY_ZERO:
        return value.time()
    if type(value) is str and (duration := ODS_DURATION.fullmatch(value)):
        hours, minutes, seconds = map(float, duration.groups())
        return timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return value


def main(path: str, wanted: str, max_columns: int, max_bytes: int) -> None:
    """Print the `Answer` for a workbook, within a limit on memory where the system has one."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (max_bytes, max_bytes))
    try:
        answer = read_workbook(Path(path), wanted, max_columns)
    except Exception as error:  # damage shows as many kinds of exception
        answer = {"error": str(error)[:200] or "it is too large"}
    sys.stdout.write(json.dumps(answer))


if __name__ == "__main__":
    main(**json.load(sys.stdin))
