"""Choose the reader for a delivered file, and sort what it yields into months."""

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


def read_delivery(file: InputFile, inbox: str) -> Delivery:
    """`inbox` is meter, prices or scada."""
    if inbox == "scada":
        return read_scada_table(file)
    if inbox == "prices":
        return read_entsoe_xml(file) if file.format == "xml" else read_price_table(file)
    if file.format == "xml":
        return read_green_button(file)
    return read_nem12(file) if file.format == "text" and is_nem12(file) else read_meter_table(file)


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
