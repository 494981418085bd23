"""What a new calculation adds to lines that were already issued."""

import polars as pl

from gridsettle.billing.charges import LINE, worth_listing

KEY = ("month", *LINE, "currency")
FIGURES = ("quantity", "amount")


def differences(ledger: pl.DataFrame, latest: pl.DataFrame) -> pl.DataFrame:
    """Return the lines that turn a month's ledger into the latest calculation.

    A line under another tariff version, or in another currency, is reversed and billed anew.
    """
    if ledger.is_empty():
        return latest
    reversed_lines = ledger.with_columns(-pl.col(FIGURES))
    frames = [lines.select(*KEY, *FIGURES) for lines in (latest, reversed_lines)]
    return worth_listing(pl.concat(frames, how="vertical_relaxed").group_by(KEY).sum())


def mismatches(ledger: pl.DataFrame, recomputed: pl.DataFrame, by_tariff: bool) -> pl.DataFrame:
    """Return each line whose issued and recomputed amounts differ, with both.

    Without `by_tariff`, the tariff versions of a line are added up, and its tariff_id is null.
    """
    key = ["account_id", "meter_id", "component", "tariff_id", "currency"]
    both = _side_by_side(issued=ledger, recomputed=recomputed)
    if not by_tariff:
        both = both.with_columns(tariff_id=pl.lit(None, pl.String))
    sums = both.group_by(key).agg(pl.col("issued", "recomputed").sum())
    return sums.filter(pl.col("issued") != pl.col("recomputed")).sort(key)


def account_changes(ledger: pl.DataFrame, added: pl.DataFrame) -> pl.DataFrame:
    """Return what new lines do to each account that they touch, the largest change first."""
    change = pl.col("change")
    return (
        _side_by_side(before=ledger, change=added)
        .filter(pl.col("account_id").is_in(added["account_id"].implode()))
        .group_by("account_id", "currency")
        .agg(
            pl.col("before").sum(),
            debits=change.filter(change > 0).sum(),
            credits=change.filter(change < 0).sum(),
            change=change.sum(),
        )
        .filter(pl.any_horizontal(pl.col("before", "debits", "credits") != 0))
        .with_columns(after=pl.col("before") + change)
        .sort(change.abs(), "account_id", "currency", descending=[True, False, False])
    )


def moved_meters(ledger: pl.DataFrame, latest: pl.DataFrame) -> pl.DataFrame:
    """Return each meter that is billed to other accounts than it was, with both lists."""

    def accounts(lines: pl.DataFrame, name: str) -> pl.DataFrame:
        standing = worth_listing(lines.group_by(LINE).agg(pl.col(FIGURES).sum()))
        return standing.group_by("meter_id").agg(pl.col("account_id").unique().sort().alias(name))

    both = accounts(ledger, "before").join(accounts(latest, "now"), on="meter_id")
    return both.filter(pl.col("before") != pl.col("now")).sort("meter_id")


def _side_by_side(**frames: pl.DataFrame) -> pl.DataFrame:
    """Stack sets of lines in like decimals, each with its amounts in a column of its name."""
    marked = [lines.select(*KEY, "amount", side=pl.lit(name)) for name, lines in frames.items()]
    with_lines = [lines for lines in marked if lines.height] or marked
    return pl.concat(with_lines, how="vertical_relaxed").with_columns(
        pl.when(side=name).then(pl.col("amount")).alias(name) for name in frames
    )
