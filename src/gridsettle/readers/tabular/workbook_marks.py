"""What calamine does not report of a workbook: error cells, and zeros that a format puts first.

It gives #REF! as a blank, and the id 007 as 7. The functions here raise on a damaged file.
"""

import re
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree import ElementTree

COMPOUND_FILE = b"\xd0\xcf\x11\xe0"
LAST_SECTOR = 0xFFFFFFFA
SMALLEST_FULL_STREAM = 4096
SMALL_SECTOR_BYTES = 64
# Record types of an Excel 97 workbook.
FORMULA = 0x0006
END = 0x000A
SHEET = 0x0085
NUMBERS_IN_A_ROW = 0x00BD
STYLE = 0x00E0
NUMBER = 0x0203
BOOLEAN_OR_ERROR = 0x0205
SHORT_NUMBER = 0x027E
NUMBER_FORMAT = 0x041E
BEGINNING = 0x0809
ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}
TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
TEXT = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}"


@dataclass
class Marks:
    """A sheet's error values, and how many digits its padded numbers show, by row and column."""

    errors: dict[tuple[int, int], str] = field(default_factory=dict)
    digits: dict[tuple[int, int], int] = field(default_factory=dict)


def xls_marks(raw: bytes) -> list[Marks]:
    """Return the marks of each sheet of an .xls file, in order."""
    stream = _workbook_stream(raw)
    is_excel_97 = stream[4:6] == b"\x00\x06"
    starts = []
    digits_of_format = {}
    format_of_style = []
    for kind, data in _records(stream, 0):
        if kind == SHEET:
            starts.append(int.from_bytes(data[:4], "little"))
        elif kind == STYLE:
            format_of_style.append(data[2:4])
        elif kind == NUMBER_FORMAT:
            code = data[5 if is_excel_97 else 3 :].replace(b"\x00", b"")
            digits_of_format[data[:2]] = 0 if code.strip(b"0") else len(code)
    digits_of_style = [digits_of_format.get(number, 0) for number in format_of_style]
    padded = {style: digits for style, digits in enumerate(digits_of_style) if digits > 1}
    return [_sheet_marks(stream, start, padded) for start in starts]


def _sheet_marks(stream: bytes, start: int, padded: dict[int, int]) -> Marks:
    """Return the marks of the sheet at `start`. `padded` gives the digits of each such style."""
    marks = Marks()
    for kind, data in _records(stream, start):
        if kind not in (FORMULA, NUMBERS_IN_A_ROW, NUMBER, BOOLEAN_OR_ERROR, SHORT_NUMBER):
            continue
        row, column = struct.unpack_from("<HH", data)
        if kind == BOOLEAN_OR_ERROR and data[7]:
            marks.errors[row, column] = ERRORS.get(data[6], "#N/A")
        elif kind == FORMULA and data[6] == 2 and data[12:14] == b"\xff\xff":
            marks.errors[row, column] = ERRORS.get(data[8], "#N/A")
        elif padded:
            count = (len(data) - 6) // 6 if kind == NUMBERS_IN_A_ROW else 1
            for step in range(count):
                (style,) = struct.unpack_from("<H", data, 4 + 6 * step)
                if style in padded:
                    marks.digits[row, column + step] = padded[style]
    return marks


def _records(stream: bytes, start: int) -> Iterator[tuple[int, bytes]]:
    """Yield the type and data of each record of the part at `start`, but not of its charts."""
    depth = 0
    while True:
        kind, size = struct.unpack_from("<HH", stream, start)
        depth += (kind == BEGINNING) - (kind == END)
        if depth <= 0:
            return
        if depth == 1:
            yield kind, stream[start + 4 : start + 4 + size]
        start += 4 + size


def _workbook_stream(raw: bytes) -> bytes:
    """Return the workbook in a compound file, which is a small file system of linked sectors."""
    size = 1 << min(raw[30], 12)
    body = raw[size:]
    directory_start, _, _, small_links_start, _, more_start = struct.unpack_from("<6I", raw, 48)
    link_sectors = _integers(raw[76:512])
    for _ in range(len(body) // size):
        if more_start >= LAST_SECTOR:
            break
        *listed, more_start = _integers(body[more_start * size : (more_start + 1) * size])
        link_sectors += listed
    in_use = [sector for sector in link_sectors if sector < LAST_SECTOR][: len(body) // size]
    links = _integers(b"".join(body[at * size : (at + 1) * size] for at in in_use))

    directory = _chain(body, size, links, directory_start)
    places: dict[str, tuple[int, ...]] = {}
    for at in range(0, len(directory), 128):
        name = directory[at : at + 64].decode("utf-16-le", "replace").partition("\x00")[0]
        places.setdefault(name.lower(), struct.unpack_from("<II", directory, at + 116))
    if "encryptedpackage" in places:
        raise ValueError("it has a password")
    if places.keys().isdisjoint(["workbook", "book"]):
        raise ValueError("it is another kind of Office document")
    start, length = places.get("workbook") or places["book"]
    if length >= SMALLEST_FULL_STREAM:
        return _chain(body, size, links, start)
    small_links = _integers(_chain(body, size, links, small_links_start))
    small_body = _chain(body, size, links, struct.unpack_from("<I", directory, 116)[0])
    return _chain(small_body, SMALL_SECTOR_BYTES, small_links, start)


def _integers(raw: bytes) -> list[int]:
    return list(struct.unpack_from(f"<{len(raw) // 4}I", raw))


def _chain(body: bytes, size: int, links: list[int], sector: int) -> bytes:
    """Return the sectors from `sector` on, each of which `links` to the next."""
    pieces: list[bytes] = []
    while sector < LAST_SECTOR:
        if len(pieces) > len(links):
            raise ValueError("its sectors form a loop")
        pieces.append(body[sector * size : (sector + 1) * size])
        sector = links[sector]
    return b"".join(pieces)


def ods_marks(archive: zipfile.ZipFile) -> list[Marks]:
    """Return the marks of each sheet of an .ods file, in order; none if no sheet has any."""
    content = archive.read("content.xml")
    if b"<!DOCTYPE" in content:
        raise ValueError("it has a DOCTYPE, and XML entities are not expanded")
    if not re.search(rb'>(0\d+<|#|Err:)|value-type="error"', content):
        return []
    sheets: list[Marks] = []
    row = 0
    with archive.open("content.xml") as stream:
        for event, element in ElementTree.iterparse(stream, ("start", "end")):
            if event == "start" and element.tag == f"{TABLE}table":
                sheets.append(Marks())
                row = 0
            elif event == "end" and element.tag == f"{TABLE}table-row":
                rows = range(row, row + int(element.get(f"{TABLE}number-rows-repeated", 1)))
                _mark_row(sheets[-1], element, rows)
                row = rows.stop
                element.clear()
    return sheets


def _mark_row(marks: Marks, element: ElementTree.Element, rows: range) -> None:
    """Add the marks of a row of an .ods file, which stands for all these rows."""
    column = 0
    for cell in element:
        columns = range(column, column + int(cell.get(f"{TABLE}number-columns-repeated", 1)))
        column = columns.stop
        shown = "".join(text for line in cell.iterfind(f"{TEXT}p") for text in line.itertext())
        places = ((row, column) for row in rows for column in columns)
        is_formula = f"{TABLE}formula" in cell.attrib
        if "error" in cell.attrib.values() or (is_formula and re.match(r"#[A-Z]|Err:", shown)):
            marks.errors.update(dict.fromkeys(places, shown or "#N/A"))
        elif f"{OFFICE}value" in cell.attrib and re.fullmatch(r"0\d+", shown):
            marks.digits.update(dict.fromkeys(places, len(shown)))
