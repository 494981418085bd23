"""What a new calculation adds to lines that were already issued.

A month may have millions of lines, so they come as scans, and are compared a part at a time.
"""

from collections.abc import Iterator
from decimal import Decimal

import polars as pl

from gridsettle.billing.charges import LINE, worth_listing
from gridsettle.billing.customers import CUSTOMER, by_customers

KEY = ("month", *LINE, "currency")
FIGURES = ("quantity", "amount")
# Another release may round a quantity's last digit the other way, which alone corrects nothing.
IS_ROUNDING = (pl.col("amount") == 0) & (pl.col("quantity").abs() <= Decimal("0.000001"))


def differences(ledger: pl.LazyFrame, latest: pl.LazyFrame) -> Iterator[pl.DataFrame]:
    """Yield in parts the lines that turn a month's ledger into the latest calculation.

    A line under another tariff version, or in another currency, is reversed and billed anew.
    """
    reversed_lines = ledger.select(*KEY, -pl.col(FIGURES))
    for frames in by_customers(latest.select(*KEY, *FIGURES), reversed_lines):
        sums = (pl.col(FIGURES).sum(), pl.len())
        changes = pl.concat(frames, how="vertical_relaxed").group_by(KEY).agg(*sums)
        is_on_both_sides = pl.col("len") > 1
        yield worth_listing(changes.filter(~(IS_ROUNDING & is_on_both_sides)).drop("len"))


def mismatches(ledger: pl.LazyFrame, recomputed: pl.LazyFrame, by_tariff: bool) -> pl.DataFrame:
    """Return each line whose issued and recomputed amounts differ, with both.

    Without `by_tariff`, the tariff versions of a line are added up, and its tariff_id is null.
    """
    key = [*CUSTOMER, "component", "tariff_id", "currency"]
    found = []
    for both in _side_by_side(key, issued=ledger, recomputed=recomputed):
        if not by_tariff:
            both = both.with_columns(tariff_id=pl.lit(None, pl.String))
        sums = both.group_by(key).agg(pl.col("issued", "recomputed").sum())
        found.append(sums.filter(pl.col("issued") != pl.col("recomputed")).sort(key))
    return pl.concat(found, how="vertical_relaxed")


def account_changes(ledger: pl.LazyFrame, added: pl.LazyFrame) -> pl.DataFrame:
    """Return what new lines do to each account that they touch, the largest change first."""
    key = ["account_id", "currency"]
    change = pl.col("change")
    sums = [
        both.group_by(key).agg(
            pl.col("before").sum(),
            debits=change.clip(lower_bound=0).sum(),
            credits=change.clip(upper_bound=0).sum(),
            change=change.sum(),
            new_lines=change.count(),
        )
        for both in _side_by_side([*CUSTOMER, "currency"], before=ledger, change=added)
    ]
    return (
        pl.concat(sums, how="vertical_relaxed")
        .group_by(key)
        .sum()
        .filter(pl.col("new_lines").sum().over("account_id") > 0)
        .drop("new_lines")
        .filter(pl.any_horizontal(pl.col("before", "debits", "credits") != 0))
        .with_columns(after=pl.col("before") + change)
        .sort(change.abs(), *key, descending=[True, False, False])
    )


def moved_meters(ledger: pl.LazyFrame, latest: pl.LazyFrame) -> pl.DataFrame:
    """Return each meter that is billed to other accounts than it was, with both lists."""
    before = _billed_customers(ledger)
    now = _billed_customers(latest)
    in_one_only = pl.concat([before, now]).unique(keep="none")

    def accounts(customers: pl.DataFrame, name: str) -> pl.DataFrame:
        moved = customers.join(in_one_only, on="meter_id", how="semi")
        return moved.group_by("meter_id").agg(pl.col("account_id").sort().alias(name))

    return accounts(before, "before").join(accounts(now, "now"), on="meter_id").sort("meter_id")


def _billed_customers(lines: pl.LazyFrame) -> pl.DataFrame:
    """Return the customers that have a line which does not add up to nothing."""
    is_left = pl.any_horizontal(pl.col(FIGURES) != 0)
    found = []
    for (part,) in by_customers(lines.select(*LINE, *FIGURES)):
        # Nearly all have a total, and only the others need to be added up line by line.
        totals = part.group_by(CUSTOMER).agg(pl.col(FIGURES).sum())
        doubtful = part.join(totals.filter(~is_left), on=CUSTOMER, how="semi")
        for sums in (totals, doubtful.group_by(LINE).sum()):
            found.append(sums.filter(is_left).select(CUSTOMER).unique())
    return pl.concat(found)


def _side_by_side(columns: list[str], **tables: pl.LazyFrame) -> Iterator[pl.DataFrame]:
    """Yield parts of some sets of lines in like decimals, each set's amounts under its name."""
    named = [lines.select(*columns, "amount", side=pl.lit(name)) for name, lines in tables.items()]
    for frames in by_customers(*named):
        with_lines = [lines for lines in frames if lines.height] or frames
        yield pl.concat(with_lines, how="vertical_relaxed").with_columns(
            pl.when(side=name).then(pl.col("amount")).alias(name) for name in tables
        )
