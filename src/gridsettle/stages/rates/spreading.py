"""Spread amounts over rows by their weights, with further ways for what the first cannot take."""

from collections.abc import Sequence

import polars as pl

# Rows with a `weight` that is not negative, and the columns by which an amount finds its rows.
Way = tuple[pl.DataFrame, Sequence[str]]
NO_KEY = "everyone"


def spread(amounts: pl.DataFrame, name: str, ways: Sequence[Way]) -> pl.DataFrame:
    """Spread the column `name` of each row by the first of some `ways` that has weight for it.

    It returns the ways' rows with their parts, and then the rows that none could take, unchanged.
    """
    parts = []
    left = amounts.with_columns(pl.lit(0).alias(NO_KEY))
    for rows, columns in ways:
        key = [NO_KEY, *columns]
        weights = rows.filter(pl.col("weight") > 0).with_columns(pl.lit(0).alias(NO_KEY))
        weights = weights.with_columns(pl.col("weight") / pl.col("weight").sum().over(key))
        totals = left.group_by(key).agg(pl.col(name).sort().sum())
        taken = weights.join(totals, on=key, nulls_equal=True, maintain_order="left")
        parts.append(taken.with_columns(pl.col(name) * pl.col("weight")).drop("weight"))
        left = left.join(weights, on=key, how="anti", nulls_equal=True, maintain_order="left")
    return pl.concat([*parts, left], how="diagonal").drop(NO_KEY)
