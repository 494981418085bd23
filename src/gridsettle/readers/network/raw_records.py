"""Split a PSS/E RAW file into its sections, records and named fields."""

import math
import re
from collections import defaultdict, deque
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gridsettle.errors import SettlementError
from gridsettle.readers.files import DAMAGED, InputFile
from gridsettle.readers.network.raw_fields import (
    CODES,
    SECTIONS,
    SINCE_34,
    TEXT_FIELDS,
    VERSIONS,
    fields_of,
)

MAX_LINE_LENGTH = 2000
LARGEST_NUMBER = 1e30
SAVE_AGAIN = "Correct it, or save the case again from PSS/E as RAW, version 33 or 35."

# A quote closes a text only before a separator, since a name may hold an apostrophe.
CELL = re.compile(r"""\s*(?:'(.*?)'|"(.*?)"|([^\s,/'"][^\s,/]*|(?=,)))(?:\s*,|\s+|(?=/)|$)""")
NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([ed][+-]?[0-9]+)?", re.IGNORECASE)
TERMINAL_KINDS = {"B": "branch terminal", "2": "branch terminal", "3": "winding terminal"}
GNE_VALUES_IN_A_LINE = 10


@dataclass
class RawRecord:
    """A line's fields by name. `parts` are the further lines of a record that has several."""

    kind: str
    row: int
    fields: dict[str, Any]
    parts: list["RawRecord"] = field(default_factory=list)

    def __getitem__(self, name: str) -> Any:
        return self.fields[name]

    def parts_of(self, *kinds: str) -> list["RawRecord"]:
        """Return the further lines of some kinds."""
        return [part for part in self.parts if part.kind in kinds]


@dataclass
class RawCase:
    """A file's records by section. Every line also has the fields of the latest version."""

    version: int
    base_mva: float
    sections: dict[str, list[RawRecord]]


class _Line(NamedTuple):
    row: int
    cells: list[str]
    comment: str

    @property
    def first(self) -> str:
        return self.cells[0] if self.cells else ""


def parse_raw(file: InputFile) -> RawCase:
    """Return all the records of a file, or refuse the first line that has no place in it."""
    return _Parser(file).case()


class _Parser:
    """Takes a file's lines from the front, one record at a time."""

    def __init__(self, file: InputFile) -> None:
        self.file = file
        self.version = VERSIONS[-1]
        numbered = enumerate(file.text().rstrip("\x1a \t\n").split("\n"), 1)
        self.lines = deque(line for line in numbered if not line[1].lstrip().startswith("@!"))

    def case(self) -> RawCase:
        """Read the header, and then each section that the version has."""
        header = self._header()
        sections: dict[str, list[RawRecord]] = defaultdict(list)
        for section in SECTIONS:
            if self._has(section):
                sections[section] = self._section(section)
        self._refuse_the_rest()
        return RawCase(self.version, header["SBASE"], sections)

    def _header(self) -> RawRecord:
        header = self._record("header", self._start())
        if header["REV"] not in VERSIONS:
            stated = f"is of version {header['REV']:g}" if header["REV"] else "states no version"
            raise self.file.error(
                f"This PSS/E RAW file {stated}, and only versions 32 to 35 are read.",
                "Save the case as RAW, version 33 or 35.",
            )
        if header["IC"]:
            raise self.file.error(
                "It holds changes to another case (IC is 1), and no whole network.",
                "Apply them in PSS/E, and save the whole case.",
            )
        if not header["SBASE"] > 0:
            raise self.file.error("SBASE is not above zero.", SAVE_AGAIN, header.row)
        self.version = int(header["REV"])
        # Two lines of free text follow.
        for _ in range(min(2, len(self.lines))):
            self.lines.popleft()
        return header

    def _has(self, section: str) -> bool:
        """Return whether a section comes next. One that is missing leaves the lines as they are."""
        if section in SINCE_34 and self.version < 34:
            return False
        line = self._peek()
        if line is None and section in ("buses", "switched shunts"):
            self.file.unknown(
                "missing sections",
                f"It ends before its {section}, and without the closing Q, so it may be cut short.",
            )
        if line is None or line.first.upper() == "Q":
            return False
        # Some writers leave the system-wide data out, with the line that ends it.
        return section != "system-wide data" or not line.first.isdecimal() or line.first == "0"

    def _section(self, section: str) -> list[RawRecord]:
        """Read records up to the line that ends the section."""
        records: list[RawRecord] = []
        while (line := self._peek()) is None or line.first.upper() != "Q":
            line = self._start()
            if line.first == "0":
                if records:
                    self._check_label(section, line)
                break
            records.append(self._whole_record(section, line))
        return records

    def _check_label(self, section: str, line: _Line) -> None:
        """Refuse records that the closing comment puts in another section than their place does."""
        label = re.sub(r"^\s*END OF\s*", "", line.comment.upper())
        named = [name for name, pattern in SECTIONS.items() if re.match(pattern, label)]
        if named and section not in named and "END OF" in line.comment.upper():
            raise self.file.error(
                f"The {named[0]} end here, but in version {self.version} this is the place of the "
                f"{section}.",
                "Check the version in the first line, and that a 0 ends each section, even an "
                "empty one.",
                line.row,
            )

    def _refuse_the_rest(self) -> None:
        """Account for any records between the last section and the closing Q."""
        while (line := self._peek()) and line.first.upper() != "Q":
            self.lines.popleft()
            if line.first != "0":
                problem = f"Records follow the last section that version {self.version} has."
                self.file.unknown("further sections", problem, line.row)

    def _whole_record(self, section: str, line: _Line) -> RawRecord:
        """Read the record that starts on a line, with any further lines that it has."""
        if section == "system-wide data":
            return RawRecord(section, line.row, {"NAME": line.first})
        if section == "impedance corrections":
            return self._correction_table(line)
        if section == "GNE devices":
            return self._gne_device(line)
        record = self._record(section, line)
        if section == "transformers":
            windings = ["winding"] * (3 if record["K"] else 2)
            record.parts = [self._record(kind, self._next()) for kind in ("impedance", *windings)]
        elif section in ("two-terminal DC lines", "VSC DC lines"):
            self._skip(2)
        elif section == "multi-terminal DC lines":
            self._skip(record["NCONV"] + record["NDCBS"] + record["NDCLN"])
        elif section == "substations":
            record.parts = [*self._block("node"), *self._block("node switch")]
            record.parts += self._block("terminal")
        return record

    def _block(self, kind: str) -> list[RawRecord]:
        """Read one of a substation's lists, up to its closing 0."""
        records = []
        while (line := self._start()).first != "0":
            equipment = "".join(line.cells[2:3]).strip() if kind == "terminal" else ""
            records.append(self._record(TERMINAL_KINDS.get(equipment, kind), line))
        return records

    def _correction_table(self, line: _Line) -> RawRecord:
        """Read a table's points, each a ratio or an angle with a complex factor."""
        cells = line.cells[1:]
        width = 3 if self.version >= 34 else 2
        # From version 34 a table goes on over lines of whole points, until one that is all zeros.
        while width == 3 and (more := self._peek()) and len(more.cells) % width == 0:
            cells += self._next().cells
        values = [self._number("A point of the table", cell or "0", line) for cell in cells]
        if len(values) % width:
            raise self.file.error("The table's last point is incomplete.", SAVE_AGAIN, line.row)
        points = [
            (values[at], complex(*values[at + 1 : at + width]))
            for at in range(0, len(values), width)
            if any(values[at : at + width])
        ]
        fields = {"I": self._number("I", line.first, line), "POINTS": points}
        return RawRecord("impedance corrections", line.row, fields)

    def _gne_device(self, line: _Line) -> RawRecord:
        """Read the name and status of a device with a model of the user's own."""
        counts = [self._number("A count of values", cell, line) for cell in line.cells[-3:]]
        state = self._next()
        status = self._number("STATUS", state.first or "1", state)
        self._skip(sum(math.ceil(count / GNE_VALUES_IN_A_LINE) for count in counts))
        return RawRecord("GNE devices", line.row, {"NAME": line.first, "STAT": status})

    def _record(self, kind: str, line: _Line) -> RawRecord:
        """Name a line's cells, and fill in the defaults of those that it leaves out."""
        layout = fields_of(kind, self.version)
        fields: dict[str, Any] = dict(fields_of(kind, VERSIONS[-1]))
        for name, cell in zip(layout, line.cells, strict=False):
            if cell.strip():
                fields[name] = cell if name in TEXT_FIELDS else self._number(name, cell, line)
        for name, value in fields.items():
            if value is None:
                raise self.file.error(f"This record has no {name}.", SAVE_AGAIN, line.row)
            if value not in CODES.get((kind, name), (value,)):
                problem = f"{name} is {value:g}, which is no code of PSS/E."
                raise self.file.error(problem, SAVE_AGAIN, line.row)
        for place, cell in enumerate(line.cells[len(layout) :], len(layout) + 1):
            if cell.strip():
                self.file.unknown(
                    f"{kind} field {place}",
                    f"Field {place} ({kind}) is not in version {self.version} of the format.",
                    line.row,
                )
        return RawRecord(kind, line.row, fields)

    def _number(self, name: str, cell: str, line: _Line) -> float:
        if NUMBER.fullmatch(cell.strip()):
            value = float(cell.lower().replace("d", "e"))
            if abs(value) <= LARGEST_NUMBER:
                return value
        problem = f"{name} is '{cell[:40]}', which is not a usable number."
        raise self.file.error(problem, SAVE_AGAIN, line.row)

    def _peek(self) -> _Line | None:
        """Return the next line that holds anything, and leave it at the front."""
        while self.lines:
            line = self._split(*self.lines[0])
            if line.cells:
                return line
            self.lines.popleft()
        return None

    def _start(self) -> _Line:
        """Take the line on which the next record starts."""
        self._peek()
        return self._next()

    def _next(self) -> _Line:
        """Take the very next line. Within a record, a blank one stands for all its defaults."""
        if not self.lines:
            raise self._cut_short()
        return self._split(*self.lines.popleft())

    def _skip(self, count: float) -> None:
        if count > len(self.lines):
            raise self._cut_short()
        for _ in range(int(count)):
            self.lines.popleft()

    def _cut_short(self) -> SettlementError:
        return self.file.error("It ends in the middle of a section.", DAMAGED)

    def _split(self, row: int, text: str) -> _Line:
        """Split a line at commas or blanks. A slash outside quotes starts its comment."""
        if len(text) > MAX_LINE_LENGTH:
            raise self.file.error("This line is too long for a RAW file.", SAVE_AGAIN, row)
        cells = []
        position = 0
        while cell := CELL.match(text, position):
            cells.append(cell[1] or cell[2] or cell[3] or "")
            position = cell.end()
        rest = text[position:].strip()
        if rest and not rest.startswith("/"):
            raise self.file.error("A quote on this line is not closed.", SAVE_AGAIN, row)
        while cells and not cells[-1]:
            cells.pop()
        return _Line(row, cells, rest[1:])
