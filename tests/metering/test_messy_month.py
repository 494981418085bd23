import gzip

import polars as pl

from tests.readers.reading import workbook, zipped
from tests.sites import FILES, Folder, prices, readings

MONTH = "2016-10"
START = pl.col("interval_start")


def as_saved_in_germany(text):
    head, *rows = text.splitlines()
    body = (
        "\r\n".join([head.upper().replace("_", " "), "", *rows]).replace(",", ";").replace(".", ",")
    )
    return f"sep=;\r\nÜbersicht;;\r\n{body}\r\n".encode("utf-16")


def test_a_messy_month_gives_the_charges_of_clean_parquet(tmp_path):
    clean, messy = (
        Folder.small(tmp_path / "clean", [MONTH], minutes=15),
        Folder.small(tmp_path / "messy", []),
    )
    for name, text in FILES.items():
        messy.write(name, as_saved_in_germany(text))
    mill, shop, pv = readings(MONTH, 15).partition_by("meter_id")

    # The mill: average power in local time, stamped at the end, in two overlapping deliveries.
    power = mill.select(
        (START + pl.duration(minutes=15)).dt.to_string("%d.%m.%Y %H:%M").alias("Interval End"),
        Meter=pl.format('="{}"', "meter_id"),
        MW=(pl.col("kwh") / 250).round(9),
        kvar=pl.col("kvarh") * 4,
    )
    halves = (
        part.write_csv(separator=";", decimal_comma=True, quote_style="never").encode("cp1252")
        for part in (power[:2000], power[1500:])
    )
    messy.write("inbox/meter/mill.zip", zipped(a=next(halves), b=gzip.compress(next(halves))))

    # The shop: a day per row in a workbook, in Wh and varh, with 100 values on the long day.
    days = shop.group_by(day=START.dt.date(), maintain_order=True).agg("kwh", "kvarh")
    rows = [
        ["shop", day, unit, *(round(v * 1000) for v in values)]
        for day, *both in days.rows()
        for unit, values in zip(("Wh", "varh"), both, strict=True)
    ]
    messy.write(
        "inbox/meter/shop.xlsx",
        workbook(data=[["October"], ["Meter ID", "Date", "Unit", *range(1, 101)], *rows]),
    )

    # The generator: an export register that rolls over, newest first.
    dial = pl.concat([pv, readings("2016-11", 15).filter(meter_id="pv")[:1]]).select(
        "meter_id",
        timestamp=START.dt.to_string("%m/%d/%Y %I:%M %p"),
        export_register_kwh=(9_000 - pl.col("kwh").cum_sum() + pl.col("kwh")) % 10_000,
    )
    messy.write("inbox/meter/pv.txt", dial.reverse().write_csv(separator="\t").encode("utf-16"))

    wall, stamp = START.dt.replace_time_zone(None), "%d.%m.%Y %H:%M"
    download = prices(MONTH).select(
        pl.format(
            "{} - {}", wall.dt.to_string(stamp), (wall + pl.duration(hours=1)).dt.to_string(stamp)
        ).alias("MTU (CET/CEST)"),
        pl.col("price_per_mwh").alias("Day-ahead Price [EUR/MWh]"),
    )
    messy.write("inbox/prices/download.csv", download.write_csv(quote_style="always"))

    clean.settle(MONTH), messy.settle(MONTH)
    assert messy.charges() == clean.charges()
    assert messy.rows("SELECT DISTINCT quality FROM metering.intervals") == [("measured",)]
    assert messy.value("SELECT count(*) FROM metering.quarantine") == 0
