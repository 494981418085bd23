"""One price for each settlement interval, from deliveries of any resolution."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from gridsettle.errors import SettlementError, first_few
from gridsettle.metering.findings import file_name, interval_starts, minute_of
from gridsettle.metering.outranked import Outranking, outranked_rows
from gridsettle.periods import Period


def interval_prices(rows: pl.DataFrame, names: Sequence[str], period: Period) -> pl.DataFrame:
    """Return interval_start, price_per_mwh, file_rank and source_file for each interval.

    `rows` has `PRICES` with a file_rank. Revisions win as those of readings do. A price is the mean
    over its interval's minutes. It is never estimated, and is null if any minute lacks one.
    """
    minute_count = period.count * period.minutes
    by_minute = _winning(_by_minute(rows, period))
    _refuse_conflicts(by_minute, names, period)

    price = np.full(minute_count, np.nan)
    rank = np.zeros(minute_count, np.int32)
    minutes = by_minute["minute"].to_numpy()
    price[minutes] = by_minute["price_per_mwh"].to_numpy()
    rank[minutes] = by_minute["file_rank"].to_numpy()
    return pl.DataFrame(
        {
            "interval_start": interval_starts(period),
            "price_per_mwh": pl.Series(
                price.reshape(period.count, -1).mean(axis=1).round(9)
            ).fill_nan(None),
            "file_rank": rank.reshape(period.count, -1).max(axis=1),
        }
    ).with_columns(source_file=file_name("file_rank", names or [""]))


def outranked_prices(rows: pl.DataFrame, names: Sequence[str], period: Period) -> list[Outranking]:
    """Count each file's prices that lose to another file's different ones."""
    if len(names) < 2:
        return []
    delivered = _by_minute(rows, period)
    return outranked_rows(delivered, _winning(delivered), ["minute"], ["price_per_mwh"], names)


def _by_minute(rows: pl.DataFrame, period: Period) -> pl.DataFrame:
    """Repeat each row for every minute of the period that it covers."""
    minute_count = period.count * period.minutes
    # A lone correction takes the length of the prices around it.
    known = pl.col("minutes")
    rows = rows.sort("interval_start", "minutes", nulls_last=True).with_columns(
        minutes=known.forward_fill().backward_fill(), first=minute_of(period)
    )
    minutes = pl.int_ranges(
        pl.col("first").clip(0, minute_count), (pl.col("first") + known).clip(0, minute_count)
    )
    return (
        rows.drop_nulls("minutes")
        .with_columns(minute=minutes)
        .explode("minute", empty_as_null=False)
    )


def _winning(by_minute: pl.DataFrame) -> pl.DataFrame:
    """Keep each minute's rows of the latest update time, and of those the last file's."""
    is_newest = pl.col("updated_at").eq_missing(pl.col("updated_at").max().over("minute"))
    is_last = pl.col("file_rank") == pl.col("file_rank").max().over("minute")
    return by_minute.filter(is_newest).filter(is_last)


def refuse_other_zones(rows: pl.DataFrame, names: Sequence[str]) -> None:
    """Refuse files with prices of different zones for one time, which are no revisions.

    Only zones of one code list or header are compared, since others may be names of the same.
    """
    same_list = ("interval_start", pl.col("zone").str.split(" ").list.first())
    mixed = rows.drop_nulls("zone").filter(pl.col("zone").n_unique().over(same_list) > 1)
    if mixed["file_rank"].n_unique() > 1:
        files = mixed.select("file_rank", "zone").unique().sort(pl.all()).rows()
        raise SettlementError(
            "Prices for the same time are of different zones: "
            f"{first_few(f'{names[rank]} has {zone}' for rank, zone in files)}.",
            "Remove the files of other zones than the site's.",
            "inbox/prices",
        )


def _refuse_conflicts(by_minute: pl.DataFrame, names: Sequence[str], period: Period) -> None:
    """Refuse two prices for one minute that no revision decides between."""
    clashing = by_minute.filter(pl.col("price_per_mwh").n_unique().over("minute") > 1)
    if clashing.height:
        rows = clashing.filter(pl.col("minute") == pl.col("minute").min()).sort("source_row")
        distinct = rows.unique("price_per_mwh", keep="first", maintain_order=True)
        first, second = distinct.head(2).to_dicts()
        raise SettlementError(
            f"Row {first['source_row']} gives {first['price_per_mwh']:g} for "
            f"{period.label(first['minute'] // period.minutes)}, and row {second['source_row']} "
            f"gives {second['price_per_mwh']:g}.",
            "Remove the wrong row, or deliver the right price in a file with a later name. If "
            "these rows have an update time, give it a later one.",
            names[first["file_rank"]],
        )
