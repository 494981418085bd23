"""The lines of a NEM12 file as records, with rows that were wrapped put together again."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass

from gridsettle.periods import DAY_MINUTES
from gridsettle.readers.files import InputFile
from gridsettle.readers.meter.energy import TO_KILO
from gridsettle.site.questions import choices_of

BLANKS = " \t\u00a0\u200b\ufeff"
QUALITY = re.compile(r"[ASFENV](\d\d)?", re.IGNORECASE)
NUMBER = re.compile(r"[-+]?[\d.,]*([eE][-+]?\d+)?")
GROUPED = re.compile(r'"[1-9]\d{0,2}(,\d{3})+(\.\d+)?"')
DECIMAL_COMMA = re.compile(r'"(0,\d+|\d+,(\d\d?|\d{4,}))"')
FIRST_RECORD = re.compile(r'(?m)^[ \t"]*[1-3]00[ "]*([,;\t|])')
# Files that were joined without a line break between them.
GLUED_END = re.compile(r'^"?900"?[,;\t|\ufeff]*(?="?100\W+NEM1)')
# A 300 record ends with its quality, a reason code, a description, and two times.
TAIL_CELLS = 5
MOST_TAIL_LINES = 3
LONGEST_TAIL = 100
# A broken line with this many numbers was a day of values, and cannot have been a 200 record.
FEWEST_NUMBERS = 12


@dataclass(frozen=True)
class Record:
    """A record's first line, and its cells without the blank ones at the end."""

    row: int
    cells: list[str]
    # Whether one of the lines that were joined to it may have been a 200 record.
    may_hide_stream: bool = False

    def __getitem__(self, index: int) -> str:
        """Return a cell. Trailing fields are optional, so blanks stand in for them."""
        return self.cells[index] if index < len(self.cells) else ""

    @property
    def names_unit(self) -> bool:
        """Whether it has a unit near its end, as a 200 record does."""
        return any(cell.lower() in TO_KILO for cell in self.cells[-TAIL_CELLS:])

    @property
    def content(self) -> str:
        """Its beginning, for a message."""
        return ",".join(self.cells[:40])[:120]


def quality_position(cells: list[str]) -> int | None:
    """Return where the first quality flag is."""
    flags = (at for at, cell in enumerate(cells) if cell[:1] > "9" and QUALITY.fullmatch(cell))
    return next(flags, None)


def are_values(cells: list[str]) -> bool:
    """Return whether cells hold many numbers, and no trace of a 200 record."""
    numbers = sum(bool(cell and NUMBER.fullmatch(cell)) for cell in cells)
    has_unit = any(re.fullmatch(r"(?i)[km]?(w|var?)h", cell) for cell in cells)
    return numbers >= FEWEST_NUMBERS and not has_unit


def read_records(file: InputFile) -> Iterator[Record]:
    """Yield a record for each line that is not blank, or for the lines of a wrapped 300 record."""
    text = file.text()
    first = FIRST_RECORD.search(text)
    delimiter = first[1] if first else ","
    if delimiter == ",":
        text = _without_thousands(file, text)
    lines = [
        (row, GLUED_END.sub("", line))
        for row, line in enumerate(text.split("\n"), start=1)
        if line.strip(BLANKS + delimiter)
    ]
    values_per_day = 0
    place = 0
    while place < len(lines):
        row, line = lines[place]
        record = Record(row, _cells(line, delimiter))
        place += 1
        if record[0] == "200":
            values_per_day = DAY_MINUTES // (interval_minutes(record[8]) or 1)
        elif record[0] == "300":
            record, place = _unwrapped(record, lines, place, delimiter, values_per_day)
        if record.cells:
            yield record


def _without_thousands(file: InputFile, text: str) -> str:
    """Return the text without commas that group thousands. Ask if one may be a decimal comma."""
    grouped = GROUPED.search(text)
    if grouped and file.layout.decimal == ".":
        return GROUPED.sub(lambda number: number[0].replace(",", ""), text)
    if grouped and not file.layout.decimal and not DECIMAL_COMMA.search(text):
        file.ask(
            f"The comma in {grouped[0]} may group thousands, or be the decimal mark.",
            *choices_of("decimal", ".", ","),
            row=text.count("\n", 0, grouped.start()) + 1,
        )
    return text


def interval_minutes(cell: str) -> int | None:
    """Return the interval length of a 200 record, which portals also write as 05 or 30.0."""
    length = re.fullmatch(r"0*(1|5|10|15|30|60)([.,]0*)?", cell)
    return int(length[1]) if length else None


def _cells(line: str, delimiter: str) -> list[str]:
    cells = line.split(delimiter)
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        # A spreadsheet that took the line for one cell puts quotes around all of it.
        if delimiter in cells[0] and not any(cells[1:]):
            cells = cells[0].split(delimiter)
        cells = [re.sub(r'^="(.*)"$', r"\1", cell) for cell in cells]
    cells = [cell.strip(BLANKS) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _unwrapped(
    record: Record, lines: list[tuple[int, str]], place: int, delimiter: str, values_per_day: int
) -> tuple[Record, int]:
    """Return a 300 record with the lines from `place` that continue it, and the place after."""
    pieces = [lines[place - 1][1]]
    has_quality = quality_position(record.cells) is not None
    while not has_quality and place < len(lines):
        cells = _cells(lines[place][1], delimiter)
        if not _continues_values(cells):
            break
        pieces.append(lines[place][1])
        has_quality = quality_position(cells) is not None
        place += 1

    line = "".join(pieces)
    if len(pieces) > 1:
        # The break is inside a number, beside a delimiter, or in a delimiter's place. The number
        # of values tells which.
        if quality_position(_cells(line, delimiter)) != values_per_day + 2:
            line = delimiter.join(piece.strip(BLANKS + delimiter) for piece in pieces[:-1])
            line += delimiter + pieces[-1].lstrip(BLANKS + delimiter)
        cells = _cells(line, delimiter)
        is_whole = quality_position(cells) == values_per_day + 2
        starts_like_stream = any(_cells(piece, delimiter)[:1] == ["200"] for piece in pieces)
        record = Record(record.row, cells, starts_like_stream and not is_whole)
    # What follows the quality may be wrapped too.
    for count, (_, piece) in enumerate(lines[place : place + MOST_TAIL_LINES], start=1):
        if not has_quality or len(piece) > LONGEST_TAIL:
            break
        line += piece
        if _has_whole_tail(cells := _cells(line, delimiter)):
            return Record(record.row, cells, record.may_hide_stream), place + count
    return record, place


def _continues_values(cells: list[str]) -> bool:
    """Return whether a line is the rest of a day's values. It may begin with 300, as a value."""
    line = Record(0, cells)
    flag = quality_position(cells)
    starts_record = (
        (line[0] == "300" and bool(re.fullmatch(r"\d{8}", line[1])))
        or (line[0] == "400" and flag == 3)
        or (line[0] == "500" and flag == 1)
        or cells == ["900"]
    )
    return not starts_record and all(NUMBER.fullmatch(cell) for cell in cells[:flag])


def _has_whole_tail(cells: list[str]) -> bool:
    """Return whether a 300 record ends with a quality, a reason and an update time in full."""
    flag = quality_position(cells)
    if flag is None:
        return False
    times = cells[flag + 3 :]
    return 1 <= len(times) <= 2 and all(re.fullmatch(r"\d{14}", cell) for cell in times)
