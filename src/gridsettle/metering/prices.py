"""One price for each settlement interval, from deliveries of any resolution."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from gridsettle.errors import SettlementError
from gridsettle.metering.findings import file_name, interval_starts, minute_of
from gridsettle.periods import Period


def interval_prices(rows: pl.DataFrame, names: Sequence[str], period: Period) -> pl.DataFrame:
    """Revisions win as those of readings do. A price is never estimated: it is null if missing."""
    total = period.count * period.minutes
    # A lone correction takes the length of the prices around it.
    known = pl.col("minutes")
    rows = rows.sort("interval_start", "minutes", nulls_last=True).with_columns(
        minutes=known.forward_fill().backward_fill(), first=minute_of(period)
    )
    by_minute = (
        rows.drop_nulls("minutes")
        .with_columns(
            minute=pl.int_ranges(
                pl.col("first").clip(0, total), (pl.col("first") + known).clip(0, total)
            )
        )
        .explode("minute", empty_as_null=False)
        .filter((pl.col("updated_at") == pl.col("updated_at").max().over("minute")).fill_null(True))
        .filter(pl.col("file_rank") == pl.col("file_rank").max().over("minute"))
    )
    _refuse_conflicts(by_minute, names, period)

    price, rank = np.full(total, np.nan), np.zeros(total, np.int32)
    at = by_minute["minute"].to_numpy()
    price[at], rank[at] = by_minute["price_per_mwh"].to_numpy(), by_minute["file_rank"].to_numpy()
    return pl.DataFrame(
        {
            "interval_start": interval_starts(period),
            "price_per_mwh": pl.Series(
                price.reshape(period.count, -1).mean(axis=1).round(9)
            ).fill_nan(None),
            "file_rank": rank.reshape(period.count, -1).max(axis=1),
        }
    ).with_columns(source_file=file_name("file_rank", names or [""]))


def _refuse_conflicts(by_minute: pl.DataFrame, names: Sequence[str], period: Period) -> None:
    clashing = by_minute.filter(pl.col("price_per_mwh").n_unique().over("minute") > 1)
    if clashing.height:
        rows = clashing.filter(pl.col("minute") == pl.col("minute").min()).sort("source_row")
        one, other = (
            rows.unique("price_per_mwh", keep="first", maintain_order=True).head(2).to_dicts()
        )
        raise SettlementError(
            f"Row {one['source_row']} gives {one['price_per_mwh']:g} for "
            f"{period.label(one['minute'] // period.minutes)}, and row {other['source_row']} "
            f"gives {other['price_per_mwh']:g}.",
            "Remove the wrong row, or deliver the right price in a file with a later name.",
            names[one["file_rank"]],
        )
