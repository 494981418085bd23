"""Choose the reader for a delivered file, and sort what it yields into months."""

import polars as pl

from gridsettle.data_contracts.deliveries import Delivery
from gridsettle.periods import Month
from gridsettle.readers.entsoe_xml import read_entsoe_xml
from gridsettle.readers.files import InputFile
from gridsettle.readers.green_button import read_green_button
from gridsettle.readers.meter_tables import read_meter_table
from gridsettle.readers.nem12 import is_nem12, read_nem12
from gridsettle.readers.price_tables import read_price_table
from gridsettle.readers.scada_tables import read_scada_table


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
        if kind in ("readings", "prices"):
            last = start + pl.duration(minutes=pl.col("minutes").fill_null(1) - 1)
        edges = frame.select(pl.concat([start.unique(), last.unique()]).drop_nulls()).to_series()
        found = {Month.of(day) for day in edges.dt.convert_time_zone(zone.key).dt.date().unique()}
        if kind == "prices" and found:
            found = set(min(found).through(max(found)))
        for month in sorted(found):
            period = file.settings.period(month)
            rows = frame.filter(start < period.end, last >= period.start)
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
