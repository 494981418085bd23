"""The kinds of fault that real deliveries have, put into a month on purpose."""

from pathlib import Path

import polars as pl

from gridsettle.demo.simbench_grid import ZONE

ABOUT = """\
January's readings have faults on purpose: load-0 lacks an hour and load-1 a day; load-2 lacks six
hours that SCADA covers; load-3 has a spike; a later file corrects load-4 and has a stranger.
"""
WITH_SCADA = "load-2"


def _during(meter_id: str, day: int, hours: range) -> pl.Expr:
    """Select a meter's rows in these local hours of one day of the month."""
    local = pl.col("interval_start").dt.convert_time_zone(ZONE.key)
    return (pl.col("meter_id") == meter_id) & (local.dt.day() == day) & local.dt.hour().is_in(hours)


def with_faults(root: Path, month: str, readings: pl.DataFrame) -> pl.DataFrame:
    """Return a month's readings with faults, and write the later file that corrects some."""
    wrong = _during("load-4", 8, range(9, 11))
    kwh = pl.col("kwh")
    corrections = readings.filter(wrong)
    stranger = corrections.head(4).with_columns(meter_id=pl.lit("not-registered"))
    pl.concat([corrections, stranger]).with_columns(
        pl.col("interval_start").dt.convert_time_zone(ZONE.key).dt.to_string("%d.%m.%Y %H:%M")
    ).write_csv(root / f"inbox/meter/{month}_corrections.csv", separator=";", decimal_comma=True)

    lost = (
        _during("load-0", 5, range(10, 11))
        | _during("load-1", 19, range(24))
        | _during(WITH_SCADA, 26, range(6, 12))
    )
    highest = kwh.filter(pl.col("meter_id") == "load-3").max()
    return readings.with_columns(
        pl.when(wrong)
        .then(kwh * 10)
        .when(_during("load-3", 15, range(3, 4)))
        .then(highest * 4 + 2)
        .otherwise(kwh)
        .alias("kwh")
    ).filter(~lost)
