"""Show an explained bill."""

import polars as pl

from gridsettle.api import Explanation
from gridsettle.billing.money import total_of
from gridsettle.cli.console import MOST_ROWS, say, show
from gridsettle.cli.terminal import can_draw

# With more meters than this, a terminal gets sums in place of each meter's rows.
MOST_METERS = 5


def show_bill(bill: Explanation) -> None:
    """Print a bill's lines, and the peaks, branches, readings, tariff and files behind them."""
    meter_count = pl.concat([bill.lines["meter_id"], bill.quality["meter_id"]]).n_unique()
    in_brief = can_draw() and meter_count > MOST_METERS
    title = f"{bill.month}, {bill.status}: {bill.total:,} {bill.currency}."
    if in_brief:
        show(f"{title} Sums over {meter_count:,} meters.", _by_component(bill.lines), keys=2)
        show("By meter, from the highest amount to the lowest", _by_meter(bill.lines), MOST_ROWS)
    else:
        show(f"{title} Amount = quantity x rate.", bill.lines, keys=4)
    _show_peaks(bill.peaks)
    show("The published factors and rates", bill.bands, MOST_ROWS if in_brief else None, keys=7)
    _show_branches(_by_branch(bill.branches) if in_brief else bill.branches)
    quality = _by_quality(bill.quality) if in_brief else bill.quality
    if not quality["profile"].count():
        quality = quality.drop("profile")
    show("The readings", quality, keys=2 if in_brief else 3)
    show("The tariff", bill.tariffs.drop("tariff_text"))
    show(f"The files behind run {bill.run_id}", bill.source_files, MOST_ROWS if in_brief else None)
    if in_brief:
        say("--meter shows one meter's lines and rates, and --json everything.")


def _show_peaks(peaks: pl.DataFrame) -> None:
    """Print the network's peaks, and then those of the branches with the largest amounts."""
    of_network = peaks.filter(pl.col("branch_id").is_null()).drop("branch_id", "loading_percent")
    title = "The peak" if of_network.height == 1 else "The peaks"
    show(title, of_network, MOST_ROWS, keys=3)
    of_branches = peaks.drop_nulls("branch_id").select(
        "tariff_id", "pool", "branch_id", "interval_start", "loading_percent"
    )
    show("The branches' own peaks", of_branches.head(MOST_ROWS), keys=4)
    if of_branches.height > MOST_ROWS:
        say(f"  and {of_branches.height - MOST_ROWS:,} more; --json lists them", "")


def _show_branches(branches: pl.DataFrame) -> None:
    located = total_of(branches["amount"])
    title = f"The locational network charges, {located:,}, by branch"
    show(
        title,
        branches.head(MOST_ROWS),
        keys=branches.columns.index("branch_id") + 1,
        prose=["part"],
    )
    rest = branches[MOST_ROWS:]
    if rest.height:
        amount = rest["amount"].sum()
        say(f"  and {rest.height:,} more, adding up to {amount:,}; --json lists them", "")


def _by_component(lines: pl.DataFrame) -> pl.DataFrame:
    return (
        lines.group_by("tariff_id", "component", "unit", maintain_order=True)
        .agg(pl.col("quantity", "amount").sum(), meters=pl.col("meter_id").n_unique())
        .select("tariff_id", "component", "meters", "quantity", "unit", "amount")
    )


def _by_meter(lines: pl.DataFrame) -> pl.DataFrame:
    totals = lines.group_by("meter_id").agg(pl.col("amount").sum())
    return totals.sort("amount", "meter_id", descending=[True, False])


def _by_branch(branches: pl.DataFrame) -> pl.DataFrame:
    totals = branches.group_by("tariff_id", "pool", "part", "branch_id", maintain_order=True).agg(
        pl.col("amount").sum()
    )
    return totals.sort(pl.col("amount").abs(), descending=True, maintain_order=True)


def _by_quality(quality: pl.DataFrame) -> pl.DataFrame:
    return (
        quality.group_by("quality", "method", "profile")
        .agg(pl.col("kwh").sum(), meters=pl.col("meter_id").n_unique())
        .with_columns(percent=(100 * pl.col("kwh") / pl.col("kwh").sum()).fill_nan(0))
        .sort("kwh", "method", "profile", descending=[True, False, False])
        .select("quality", "method", "profile", "meters", "kwh", "percent")
    )
