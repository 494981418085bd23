"""Readings at a time for which meters.csv has no metered row, as around a change of meter."""

import polars as pl

from gridsettle.metering.findings import Flag
from gridsettle.periods import Period


def unregistered_rows(strays: pl.DataFrame, holders: pl.DataFrame) -> pl.DataFrame:
    """Add a reason and a detail to stray readings. `holders` are all of the month's, in order."""
    meter = pl.col("meter_id")
    known = meter.is_in(holders["meter_id"].implode())
    holds = pl.concat_str(
        pl.format("{} kWh", "kwh"),
        pl.format("{} kvarh", "kvarh"),
        separator=", ",
        ignore_nulls=True,
    )
    bare = meter.str.strip_chars_start("0")
    padded = holders.select(bare=bare, twin=meter).unique("bare", keep="last")
    twin = bare.replace_strict(padded["bare"], padded["twin"], default=None, return_dtype=pl.String)
    hint = pl.when(~known).then(pl.format(" It has '{}': were leading zeros lost?", twin))
    unmetered = meter.is_in(holders.filter(kind="unmetered")["meter_id"].implode())
    return strays.with_columns(
        reason=pl.when(unmetered)
        .then(pl.lit("unmetered"))
        .when(known)
        .then(pl.lit("outside_validity"))
        .otherwise(pl.lit("unregistered")),
        detail=pl.format(
            "It holds {}. meters.csv has no {} for the meter at that time.{}",
            holds,
            pl.when(unmetered).then(pl.lit("metered row")).otherwise(pl.lit("row")),
            hint.fill_null(""),
        ),
    )


def meter_changes(holders: pl.DataFrame, period: Period) -> pl.DataFrame:
    """Return each `old` meter with a `new` one that follows it in one account, bus and kind."""
    partial = holders.filter(
        (pl.col("first") > 0) | (pl.col("stop") < period.count), pl.col("kind") != "unmetered"
    )
    same_place = ["account_id", "bus_id", "kind"]
    pairs = partial.join(partial, on=same_place, suffix="_new", maintain_order="left_right").filter(
        pl.col("meter_id") != pl.col("meter_id_new"),
        pl.col("first") < pl.col("first_new"),
        pl.col("stop") < pl.col("stop_new"),
    )
    return pairs.select(old="meter_id", new="meter_id_new").unique(maintain_order=True)


def change_overlaps(changes: pl.DataFrame, reporting: pl.DataFrame, period: Period) -> list[Flag]:
    """Flag the changes of meter around which both report at once.

    `reporting` has the meter_id and slot of each interval in which one of them has energy.
    """
    reporting = reporting.unique()
    overlaps = (
        changes.with_row_index("change")
        .join(reporting, left_on="old", right_on="meter_id")
        .join(reporting, left_on=["new", "slot"], right_on=["meter_id", "slot"], how="semi")
        .group_by("change", "old", "new")
        .agg(pl.len(), pl.col("slot").min())
        .sort("change")
    )
    return [
        (
            "meter_change_overlap",
            old,
            period.instant(first),
            f"{old} and {new} both have energy in {count:,} intervals.",
        )
        for _, old, new, count, first in overlaps.iter_rows()
    ]
