"""From assets to the cost of each pool, branch and connection (Rodriguez 2000, chapters 5, 6)."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from gridsettle.billing.asset_register import BRANCH_POOLS, Register
from gridsettle.errors import SettlementError, first_few
from gridsettle.grid.arrays import Floats

# `element_id` is a branch, the meter of a connection, or null. `cost` is for one interval.
STEPS = {
    "pool": pl.String,
    "element_id": pl.String,
    "cost": pl.Float64,
    "first": pl.Int64,
    "stop": pl.Int64,
}
# What a cost may name as its `branch_id`, and the `share` of it that falls on a branch, `leg`. Each
# branch is its own leg, and a three-winding unit has three.
LEGS = {"branch_id": pl.String, "leg": pl.String, "share": pl.Float64, "model_km": pl.Float64}


@dataclass(frozen=True)
class Moment:
    """A time at which the assets in force and the network model are both fixed.

    legs: the `LEGS` of that model.
    flows: branch_id and mean_flow_mw, by which station equipment is split.
    """

    label: str
    legs: pl.DataFrame
    flows: pl.DataFrame
    allowed_revenue: float | None


def split_among_branches(parts: pl.DataFrame) -> pl.DataFrame:
    """Split each asset's `annual_cost` by its branches' `weight`, or equally if all are 0 (6.4)."""
    weight = pl.col("weight")
    share = (weight / weight.sum().over("asset_id")).fill_nan(1 / pl.len().over("asset_id"))
    return parts.with_columns(pl.col("annual_cost") * share)


def annual_costs(register: Register, assets: pl.DataFrame, moment: Moment) -> pl.DataFrame:
    """Return pool, element_id, owner and annual_cost, for the `assets` that are in force."""
    parts = _on_branches(register, assets, moment)
    located = pl.col("pool").is_in(BRANCH_POOLS)
    in_model = pl.col("asset_id").is_in(parts["asset_id"].implode())
    if not register.follows_model and (absent := assets.filter(located, ~in_model)).height:
        raise SettlementError(
            f"Asset {first_few(absent['asset_id'])} has no branch in the network model at "
            f"{moment.label}.",
            "Give it a valid_from or valid_to, or correct asset_branches.csv.",
            register.name,
        )
    assets = _scaled(assets.filter(~located | in_model), moment.allowed_revenue, register.name)
    on_branches = split_among_branches(
        assets.filter(located).join(
            parts.select("asset_id", "branch_id", "weight"),
            on="asset_id",
            maintain_order="left_right",
        )
    )
    rows = pl.concat(
        [
            on_branches.select("pool", "owner", "annual_cost", element_id="branch_id"),
            assets.filter(~located).select("pool", "owner", "annual_cost", element_id="meter_id"),
        ]
    )
    return (
        rows.group_by("pool", "element_id", "owner")
        .agg(pl.col("annual_cost").sort().sum())
        .sort("pool", "element_id", "owner")
    )


def _on_branches(register: Register, assets: pl.DataFrame, moment: Moment) -> pl.DataFrame:
    """Return each asset's branches in the model, with weights. A three-winding unit is its legs."""
    several = pl.col("branch_id").n_unique().over("asset_id") > 1
    parts = (
        register.branches.join(
            assets.select("asset_id", "kind", "pool"), on="asset_id", maintain_order="left"
        )
        .join(moment.legs, on="branch_id", maintain_order="left_right")
        .with_columns(by_length=several & (pl.col("kind") == "line"), branch_id="leg")
        .join(moment.flows, on="branch_id", how="left", maintain_order="left")
        .with_columns(
            weight=pl.when("by_length")
            .then(pl.coalesce("length_km", "model_km") * pl.col("share"))
            .when(kind="station")
            .then(pl.col("mean_flow_mw").fill_null(0))
            .otherwise("share")
        )
    )
    _require_complete(register, parts, moment)
    return parts


def _require_complete(register: Register, parts: pl.DataFrame, moment: Moment) -> None:
    """Refuse a branch without a cost, and one without the length by which its asset is split."""
    in_model = moment.legs["leg"]
    lacking = in_model.filter(~in_model.is_in(parts["branch_id"].implode())).unique().sort()
    if not lacking.is_empty():
        raise SettlementError(
            f"There is no cost for branch {first_few(lacking)} at {moment.label}.",
            "Add a row for each. Write 0 for a branch that costs nothing."
            if register.follows_model
            else "Put each in asset_branches.csv, under an asset that may cost 0.",
            register.name,
        )
    unweighted = parts.filter(pl.col("weight").is_null(), pl.col("pool").is_in(BRANCH_POOLS))
    if unweighted.height:
        row = unweighted.row(0, named=True)
        raise SettlementError(
            f"Asset {row['asset_id']} is split by length, and branch {row['branch_id']} has none.",
            "Give it a length_km.",
            "asset_branches.csv",
        )


def _scaled(assets: pl.DataFrame, allowed: float | None, name: str) -> pl.DataFrame:
    """Scale the annual costs to add up to the allowed revenue, if there is one.

    It is shared by annual cost or, if no asset has one, by replacement value.
    """
    by_value = allowed is not None and assets["annual_cost"].is_null().all()
    basis = assets["replacement_value" if by_value else "annual_cost"]
    if basis.has_nulls():
        raise SettlementError(
            f"Asset {first_few(assets.filter(basis.is_null())['asset_id'])} has only a "
            "replacement value.",
            "Give it a lifetime and a discount rate; or give no asset a yearly cost, and the "
            "tariff an allowed revenue.",
            name,
        )
    total = basis.to_numpy().sum()
    if allowed and not total:
        raise SettlementError(
            "Every cost is zero, so the allowed revenue cannot be shared.",
            "Give the assets their costs.",
            name,
        )
    return assets.with_columns(
        annual_cost=basis if allowed is None else basis * (allowed / (total or 1))
    )


def cost_matrix(steps: pl.DataFrame, ids: list[str], intervals: slice) -> Floats:
    """Return the cost of each of `ids` (rows) in each interval. Other elements are left out."""
    matrix = np.zeros((len(ids), intervals.stop - intervals.start))
    row = pl.col("element_id").replace_strict(
        ids, range(len(ids)), default=None, return_dtype=pl.Int64
    )
    listed = steps.with_columns(row=row).drop_nulls("row")
    for (first, stop), step in listed.group_by("first", "stop"):
        columns = slice(first - intervals.start, stop - intervals.start)
        matrix[step["row"].to_numpy(), columns] += step["cost"].to_numpy()[:, None]
    return matrix


def total_cost(steps: pl.DataFrame) -> float:
    """Return the cost of all steps over all their intervals."""
    return float((steps["cost"] * (steps["stop"] - steps["first"])).to_numpy().sum())


def without_owners(owned: pl.DataFrame) -> pl.DataFrame:
    """Add up the steps of an element's owners, to `STEPS`."""
    key = [name for name in STEPS if name != "cost"]
    return owned.group_by(key, maintain_order=True).agg(pl.col("cost").sum()).select(*STEPS)


def by_owner(owned: pl.DataFrame) -> pl.DataFrame:
    """Return each owner's cost in some steps. There is always a row for the null owner."""
    whole = owned.select("owner", cost=pl.col("cost") * (pl.col("stop") - pl.col("first")))
    nobody = pl.DataFrame([(None, 0.0)], whole.schema, orient="row")
    summed = pl.concat([nobody, whole]).group_by("owner").agg(pl.col("cost").sort().sum())
    return summed.sort("owner")
