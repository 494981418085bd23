"""Read one delivered file, as the inbox would."""

import io
import zipfile
from datetime import UTC, datetime

import openpyxl
import polars as pl
import pytest

from gridsettle.errors import SettlementError
from gridsettle.readers.dispatch import read_delivery
from gridsettle.readers.files import InputFile, unpacked
from gridsettle.readers.months import by_month
from gridsettle.site.settings import Settings


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


class Reader:
    def __init__(self, folder):
        self.folder = folder
        self.notes = []

    def file(self, content, zone="Europe/Berlin", limits=None, currency="EUR", **layout):
        path = self.folder / "file"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        sources = [{"pattern": "delivery", **layout}]
        settings = Settings(
            name="x", timezone=zone, currency=currency, sources=sources, limits=limits or {}
        )
        return InputFile("inbox/delivery", path, settings, self.folder, self.notes)

    def __call__(self, content, inbox="meter", **options):
        found = {}
        for member in unpacked(self.file(content, **options)):
            delivered = read_delivery(member, inbox)
            by_month(member, delivered)
            for kind, frame in delivered.items():
                found.setdefault(kind, []).append(frame)
        return {kind: pl.concat(frames) for kind, frames in found.items()}

    def readings(self, content, *columns, **options):
        delivered = self(content, **options)
        assert "rejects" not in delivered, delivered["rejects"].rows()
        return delivered["readings"].select(columns or ("interval_start", "minutes", "kwh")).rows()

    def refusal(self, content, inbox="meter", **options):
        with pytest.raises(SettlementError) as caught:
            self(content, inbox, **options)
        return str(caught.value)
