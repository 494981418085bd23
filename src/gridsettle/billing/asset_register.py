"""What the network costs a year, asset by asset. costs.csv is a register of one asset a branch."""

from dataclasses import dataclass

import polars as pl

from gridsettle.annuity import capital_recovery_factor
from gridsettle.errors import SettlementError, first_few

BRANCH_POOLS = ("network", "line_connection", "transformation_connection")
DIRECT_POOLS = ("entry", "exit")
COLUMNS = (
    "asset_id",
    "pool",
    "kind",
    "annual_cost",
    "replacement_value",
    "meter_id",
    "valid_from",
    "valid_to",
    "owner",
)


@dataclass(frozen=True)
class Register:
    """The assets with their yearly costs, and the branches that each is on.

    `annual_cost` is null for an asset that has only a replacement value. With `follows_model`, an
    asset costs nothing while its branch is not in the network model.
    """

    assets: pl.DataFrame
    branches: pl.DataFrame
    name: str
    follows_model: bool


def register_from_costs(costs: pl.DataFrame, name: str) -> Register:
    """Build a register from costs.csv. Each cost holds until its branch's next one starts."""
    ordered = costs.sort("branch_id", "valid_from")
    is_followed = pl.col("branch_id").eq_missing(pl.col("branch_id").shift(-1))
    next_start = pl.col("valid_from").shift(-1)
    if ordered.select((is_followed & pl.col("valid_from").eq_missing(next_start)).any()).item():
        repeated = costs.filter(pl.struct("branch_id", "valid_from").is_duplicated())
        branch_id = repeated["branch_id"][0]
        raise SettlementError(
            f"Branch {branch_id} has more than one cost from the same date.",
            "Keep one, or give each its own valid_from.",
            f"{name}, rows {first_few(repeated.filter(branch_id=branch_id)['source_row'])}",
        )
    assets = ordered.with_columns(
        asset_id="branch_id",
        pool=pl.lit("network"),
        kind=pl.lit(None, pl.String),
        replacement_value=pl.lit(None, pl.Float64),
        meter_id=pl.lit(None, pl.String),
        valid_to=pl.when(is_followed).then(next_start),
    )
    branches = assets.select("asset_id", "branch_id", length_km=pl.lit(None, pl.Float64))
    branches = branches.filter(~is_followed)
    return Register(assets.select(COLUMNS), branches, name, follows_model=True)


def register_from_assets(assets: pl.DataFrame, branches: pl.DataFrame) -> Register:
    """Build a register from assets.csv and asset_branches.csv, deriving blank annual costs."""
    counts = branches.group_by("asset_id").len("branch_count")
    assets = (
        assets.sort("asset_id", "valid_from")
        .join(counts, on="asset_id", how="left", maintain_order="left")
        .with_columns(pl.col("pool").fill_null("network"), pl.col("branch_count").fill_null(0))
    )
    _check_assets(assets)
    _check_branches(branches, assets)

    terms = assets.select("discount_rate_percent", "lifetime_years").drop_nulls().unique()
    recovery = [capital_recovery_factor(rate, years) for rate, years in terms.iter_rows()]
    factors = terms.with_columns(recovery=pl.Series(recovery, dtype=pl.Float64))
    assets = assets.join(factors, on=terms.columns, how="left", maintain_order="left")
    derived = pl.col("replacement_value") * (
        pl.col("recovery") + pl.col("maintenance_percent").fill_null(0) / 100
    )
    assets = assets.with_columns(pl.col("annual_cost").fill_null(derived))
    branches = branches.drop("source_row").sort("asset_id", "branch_id")
    return Register(assets.select(COLUMNS), branches, "assets.csv", follows_model=False)


def _check_assets(assets: pl.DataFrame) -> None:
    """Refuse a row of assets.csv that is incomplete or at odds with another."""
    blank = {name: pl.col(name).is_null() for name in assets.columns}
    direct = pl.col("pool").is_in(DIRECT_POOLS)
    count = pl.col("branch_count")
    follows = pl.col("asset_id") == pl.col("asset_id").shift()
    for broken, problem, remedy in (
        (
            blank["annual_cost"] & blank["replacement_value"],
            "has no cost",
            "Give it an annual_cost or a replacement_value.",
        ),
        (
            blank["lifetime_years"] != blank["discount_rate_percent"],
            "has only one of lifetime_years and discount_rate_percent",
            "Give it both.",
        ),
        (
            direct == blank["meter_id"],
            "has the wrong meter_id for its pool",
            "Name a meter for entry and exit assets, and for no others.",
        ),
        (
            pl.col("pool").is_in(BRANCH_POOLS) & (count == 0),
            "is on no branch",
            "Add it to asset_branches.csv, or make it a common_service.",
        ),
        (
            pl.col("pool").is_in(BRANCH_POOLS) & (count > 1) & blank["kind"],
            "has several branches and no kind",
            "Make it a line or a station.",
        ),
        (pl.col("valid_to") <= pl.col("valid_from"), "ends before it starts", "Correct its dates."),
        (
            follows & (pl.col("valid_from") < pl.col("valid_to").shift()).fill_null(True),
            "overlaps another of its rows",
            "End each row at the next one's valid_from.",
        ),
    ):
        _refuse_first(assets.filter(broken), "assets.csv", problem, remedy)


def _check_branches(branches: pl.DataFrame, assets: pl.DataFrame) -> None:
    """Refuse a row of asset_branches.csv that names no asset, or repeats another."""
    for broken, problem in (
        (~pl.col("asset_id").is_in(assets["asset_id"].implode()), "is not in assets.csv"),
        (pl.struct("asset_id", "branch_id").is_duplicated(), "has this branch twice"),
    ):
        _refuse_first(branches.filter(broken), "asset_branches.csv", problem, "Correct the row.")


def _refuse_first(broken: pl.DataFrame, file: str, problem: str, remedy: str) -> None:
    """Refuse the first of some rows of a file, if there are any."""
    if broken.height:
        row = broken.row(0, named=True)
        raise SettlementError(
            f"Asset {row['asset_id']} {problem}.", remedy, f"{file}, row {row['source_row']}"
        )
