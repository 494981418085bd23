"""Write a sheet as .xlsx, .xls or .ods. A cell is a plain value, or one of the classes here."""

import io
import struct
import zipfile
from datetime import datetime, time, timedelta
from typing import NamedTuple

import openpyxl

END_OF_CHAIN = 0xFFFFFFFE
FREE = 0xFFFFFFFF
EPOCH = datetime(1899, 12, 30)


class Padded(NamedTuple):
    """A number that its format shows with three digits."""

    number: int


class RefError:
    """The error value #REF!."""


def xlsx(rows):
    book = openpyxl.Workbook()
    for row, values in enumerate(rows, start=1):
        for column, value in enumerate(values, start=1):
            cell = book.active.cell(row, column)
            if isinstance(value, Padded):
                cell.value = value.number
                cell.number_format = "000"
            else:
                cell.value = "#REF!" if isinstance(value, RefError) else value
    book.active.title = "data"
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def ods_cell(value):
    if value is None:
        return "<table:table-cell/>"
    if isinstance(value, RefError):
        attributes = 'table:formula="of:=#REF!" office:value-type="string" office:string-value=""'
        shown = "#REF!"
    elif isinstance(value, Padded):
        attributes = f'office:value-type="float" office:value="{value.number}"'
        shown = f"{value.number:03d}"
    elif isinstance(value, datetime):
        attributes = f'office:value-type="date" office:date-value="{value.isoformat()}"'
        shown = "a date"
    elif isinstance(value, time | timedelta):
        hours, minutes = divmod(round(_days(value) * 1440), 60)
        attributes = f'office:value-type="time" office:time-value="PT{hours:02d}H{minutes:02d}M00S"'
        shown = "a time"
    elif isinstance(value, str):
        attributes = 'office:value-type="string"'
        shown = value
    else:
        attributes = f'office:value-type="float" office:value="{value}"'
        shown = value
    return f"<table:table-cell {attributes}><text:p>{shown}</text:p></table:table-cell>"


def ods(rows, more_rows=""):
    """`more_rows` is XML that follows the rows."""
    table = "".join(
        f"<table:table-row>{''.join(map(ods_cell, row or [None]))}</table:table-row>"
        for row in rows
    )
    namespaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text", "manifest")
    )
    content = (
        f"<office:document-content {namespaces}><office:body><office:spreadsheet>"
        f'<table:table table:name="data">{table}{more_rows}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", f"<manifest:manifest {namespaces}/>")
        archive.writestr("content.xml", content)
    return stream.getvalue()


def _days(value):
    if isinstance(value, time):
        value = datetime.combine(EPOCH, value)
    return (value - EPOCH if isinstance(value, datetime) else value) / timedelta(days=1)


def _record(kind, data=b""):
    return struct.pack("<HH", kind, len(data)) + data


def _xls_cell(row, column, value):
    """Return a cell's record. The styles are general, padded, date, time and duration."""
    if isinstance(value, str):
        head = struct.pack("<HHHHB", row, column, 0, len(value), 1)
        return _record(0x0204, head + value.encode("utf-16-le"))
    if isinstance(value, RefError):
        return _record(0x0205, struct.pack("<HHHBB", row, column, 0, 23, 1))
    style = {Padded: 1, datetime: 2, time: 3, timedelta: 4}.get(type(value), 0)
    number = value.number if style == 1 else _days(value) if style else value
    return _record(0x0203, struct.pack("<HHHd", row, column, style, number))


def xls(rows, stream_name="Workbook"):
    """Return an Excel 97 workbook: its records, inside a compound file of up to 60 KB."""
    start = _record(0x0809, struct.pack("<HH12x", 0x0600, 0x0005))
    start += _record(0x0042, struct.pack("<H", 1200))
    start += _record(0x041E, struct.pack("<HHB", 164, 3, 0) + b"000")
    for number_format in (0, 164, 22, 20, 46):
        start += _record(0x00E0, struct.pack("<HH16x", 0, number_format))
    sheet_at = len(start) + 20
    records = start + _record(0x0085, struct.pack("<IHBB", sheet_at, 0, 4, 0) + b"data")
    records += _record(0x000A) + _record(0x0809, struct.pack("<HH12x", 0x0600, 0x0010))
    for row, values in enumerate(rows):
        cells = [(column, value) for column, value in enumerate(values) if value is not None]
        records += b"".join(_xls_cell(row, column, value) for column, value in cells)
    records += _record(0x000A)

    return _compound_file(stream_name, records)


def _links(numbers):
    return struct.pack(f"<{len(numbers)}I", *numbers).ljust(512, b"\xff")


def _compound_file(name, stream):
    """Return a sector of links, a directory, the stream, and links for a stream that is small."""
    sectors = -(-len(stream) // 512)
    links = [0xFFFFFFFD, END_OF_CHAIN, *range(3, sectors + 2), END_OF_CHAIN, END_OF_CHAIN]
    is_small = len(stream) < 4096
    # A small stream lies in 64-byte sectors inside the root's own.
    root = (2, sectors * 512) if is_small else (END_OF_CHAIN, 0)
    small_links = [*range(1, -(-len(stream) // 64)), END_OF_CHAIN] if is_small else []
    directory = _directory_entry("Root Entry", 5, 1, *root)
    directory += _directory_entry(name, 2, FREE, 0 if is_small else 2, len(stream))
    header = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(16)
    header += struct.pack("<5H6x", 0x3E, 3, 0xFFFE, 9, 6)
    header += struct.pack("<10I", 0, 1, 1, 0, 4096, sectors + 2, 1, END_OF_CHAIN, 0, 0)
    return (
        header.ljust(512, b"\xff")
        + _links(links)
        + directory.ljust(512, b"\0")
        + stream.ljust(sectors * 512, b"\0")
        + _links(small_links)
    )


def _directory_entry(name, kind, child, sector, size):
    layout = "<64sHBB3I36xIQ"
    encoded = name.encode("utf-16-le")
    return struct.pack(layout, encoded, len(encoded) + 2, kind, 1, FREE, FREE, child, sector, size)


WRITERS = {"xlsx": xlsx, "xls": xls, "ods": ods}
