"""Choose the reader for a delivered file, and sort what it yields into months."""

from collections.abc import Callable
from dataclasses import dataclass

import polars as pl

from gridsettle.data_contracts.deliveries import Delivery
from gridsettle.periods import Month
from gridsettle.readers.files import InputFile
from gridsettle.readers.meter.green_button import read_green_button
from gridsettle.readers.meter.meter_tables import read_meter_table
from gridsettle.readers.meter.nem12 import is_nem12, read_nem12
from gridsettle.readers.prices.entsoe_xml import read_entsoe_xml
from gridsettle.readers.prices.price_tables import read_price_table
from gridsettle.readers.scada.scada_tables import read_scada_table


@dataclass(frozen=True)
class DeliveryFormat:
    """A format of delivered files.

    name: what people call it.
    recognises: tells from a file's content whether `read` should be given it.
    read: returns all that the file holds, or refuses it.
    """

    name: str
    recognises: Callable[[InputFile], bool]
    read: Callable[[InputFile], Delivery]


def _is_xml(file: InputFile) -> bool:
    return file.format == "xml"


def _is_anything(file: InputFile) -> bool:
    return True


# Each inbox's formats. The first that recognises a file reads it, so the narrowest come first.
# Tables are last and take whatever is left: their reader says what a stranger lacks.
FORMATS: dict[str, list[DeliveryFormat]] = {
    "meter": [
        DeliveryFormat("NEM12", is_nem12, read_nem12),
        DeliveryFormat("Green Button", _is_xml, read_green_button),
        DeliveryFormat("meter table", _is_anything, read_meter_table),
    ],
    "prices": [
        DeliveryFormat("ENTSO-E XML", _is_xml, read_entsoe_xml),
        DeliveryFormat("price table", _is_anything, read_price_table),
    ],
    "scada": [
        DeliveryFormat("SCADA table", _is_anything, read_scada_table),
    ],
}


def format_of(file: InputFile, inbox: str) -> DeliveryFormat:
    """Return the first of an inbox's formats that recognises the file."""
    return next(candidate for candidate in FORMATS[inbox] if candidate.recognises(file))


def read_delivery(file: InputFile, inbox: str) -> Delivery:
    """Read an unpacked file of the inbox meter, prices or scada."""
    return format_of(file, inbox).read(file)


def by_month(file: InputFile, delivered: Delivery) -> dict[Month, Delivery]:
    """A row goes to every month that it touches, and one without a time to all of the file's."""
    zone, start = file.settings.zone, pl.col("interval_start")
    months: dict[Month, Delivery] = {}
    for kind, frame in delivered.items():
        last = start
        if kind in ("readings", "long_readings", "prices"):
            lasts_us = (pl.col("minutes").fill_null(1) - 1).cast(pl.Int64) * 60_000_000
            last = start + lasts_us.cast(pl.Duration("us"))
        earliest, latest, untimed = frame.select(
            first=start.min(), last=last.max(), untimed=start.has_nulls()
        ).row(0)
        if earliest is None:
            continue
        found = Month.of(earliest.astimezone(zone)).through(Month.of(latest.astimezone(zone)))
        for month in found:
            period = file.settings.period(month)
            rows = (
                frame.filter(start < period.end, last >= period.start)
                if untimed or len(found) > 1
                else frame
            )
            if rows.height:
                months.setdefault(month, {})[kind] = rows

    timeless = delivered["rejects"].filter(start.is_null()) if "rejects" in delivered else None
    if timeless is not None and timeless.height:
        if not months:
            raise file.error(
                f"No row has a time that can be read. {timeless['detail'][0]}",
                "Write times like 2016-01-31 23:45, with a UTC offset or in local time.",
                timeless["source_row"][0],
            )
        for pieces in months.values():
            pieces["rejects"] = pl.concat([pieces.get("rejects", timeless.clear()), timeless])
    return months
