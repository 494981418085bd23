"""What a new calculation adds to lines that were already issued."""

import polars as pl

from gridsettle.billing.charges import LINE, worth_listing

KEY = ("month", *LINE, "currency")
FIGURES = ("quantity", "amount")


def differences(issued: pl.DataFrame, latest: pl.DataFrame) -> pl.DataFrame:
    """Return the lines that turn what was issued into the latest calculation.

    Lines of a tariff version that no longer applies are netted against its successor's.
    """
    before = set(issued["tariff_id"])
    now = set(latest["tariff_id"])
    added = now - before
    successor = min(added or now, default=None)
    renamed = dict.fromkeys(before - now, successor) if successor else {}
    reversed_lines = issued.with_columns(-pl.col(FIGURES), pl.col("tariff_id").replace(renamed))
    both = pl.concat(
        (lines.select(*KEY, *FIGURES) for lines in (latest, reversed_lines)), how="vertical_relaxed"
    )
    return worth_listing(both.group_by(KEY).sum())


def mismatches(ledger: pl.DataFrame, recomputed: pl.DataFrame) -> pl.DataFrame:
    """Return each account, meter and component whose issued and recomputed amounts differ."""
    key = ["account_id", "meter_id", "component"]
    issued = ledger.group_by(key).agg(issued=pl.col("amount").sum())
    again = recomputed.group_by(key).agg(recomputed=pl.col("amount").sum())
    both = issued.join(again, on=key, how="full", coalesce=True).fill_null(0)
    return both.filter(pl.col("issued") != pl.col("recomputed")).sort(key)
