"""A delivery's energy, whatever kind of reading it came as."""

import polars as pl

from gridsettle.data_contracts.deliveries import READINGS, Delivery


def energy_rows(delivered: Delivery) -> pl.DataFrame:
    """Return the signed energy of the readings, and of the steps between register reads.

    It serves to show what a file holds. A settlement also judges revisions and rollovers.
    """
    frames = [delivered[kind] for kind in ("readings", "long_readings") if kind in delivered]
    if "registers" in delivered:
        frames.append(_steps(delivered["registers"]))
    return pl.concat([pl.DataFrame(schema=READINGS), *(frame[list(READINGS)] for frame in frames)])


def _steps(registers: pl.DataFrame) -> pl.DataFrame:
    """Return what each dial gained until its next read."""
    dial = ("meter_id", "channel", pl.col("kwh").is_null(), pl.col("kvarh").is_null())
    sign = pl.when(pl.col("channel").str.starts_with("export")).then(-1).otherwise(1)
    until_next = -pl.col("interval_start").diff(-1).over(dial).dt.total_minutes()
    steps = registers.sort("interval_start", maintain_order=True).with_columns(
        kwh=-sign * pl.col("kwh").diff(-1).over(dial),
        kvarh=-sign * pl.col("kvarh").diff(-1).over(dial),
        minutes=until_next.cast(pl.Int32),
    )
    return steps.drop_nulls("minutes")
