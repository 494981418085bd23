"""A month's network costs, as steps over its intervals."""

from itertools import pairwise

import polars as pl

from gridsettle.billing.costs import LEGS, STEPS, Moment, annual_costs
from gridsettle.digests import digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import frame_digest
from gridsettle.errors import SettlementError, first_few
from gridsettle.grid.model.unbalanced import UnbalancedNetwork
from gridsettle.metering.connections import valid_in
from gridsettle.periods import Period
from gridsettle.readers.network.columns import Model
from gridsettle.site.tariffs import TariffPart
from gridsettle.stages.grid.network_model import dated_networks, in_no_network, models_of
from gridsettle.stages.grid.outputs import (
    PowerFlowOutput,
)


def _in_force(inputs: MonthInputs) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the assets that are in force during the month, and their branches."""
    register = inputs.snapshot.register
    assets = valid_in(register.assets, inputs.period)
    return assets, register.branches.join(assets, on="asset_id", how="semi", maintain_order="left")


def costs_digest(inputs: MonthInputs) -> str:
    """Hash the month's part of the asset register. One without owners keeps its earlier hash."""
    assets, branches = inputs.once(_in_force)
    if not assets["owner"].count():
        assets = assets.drop("owner")
    return digest([frame_digest(assets), frame_digest(branches)])


def _legs(model: Model) -> pl.DataFrame:
    """Return the `LEGS` of a model: its branches, and then its three-winding units."""
    if isinstance(model, UnbalancedNetwork):
        rows = [(line.branch_id, line.branch_id, 1.0, line.length_km) for line in model.branches]
        return pl.DataFrame(rows, LEGS, orient="row")
    lengths = pl.concat(
        [
            model.read("lines", "branch_id", "length_km"),
            model.read("transformers", "branch_id"),
            model.read("impedances", "branch_id"),
        ],
        how="diagonal",
    )
    windings = [
        (whole, leg, share, None)
        for whole, shares in model.windings().items()
        for leg, share in shares.items()
    ]
    branches = lengths.select("branch_id", leg="branch_id", share=1.0, model_km="length_km")
    return pl.concat([branches, pl.DataFrame(windings, LEGS, orient="row")])


def _require_known_branches(inputs: MonthInputs) -> None:
    """Refuse a cost for a branch that no model has."""
    assets, branches = inputs.once(_in_force)
    costly = assets.filter(pl.col("annual_cost").ne_missing(0)).select("asset_id")
    costed = branches.join(costly, on="asset_id", how="semi")["branch_id"]
    if unknown := in_no_network(inputs, costed, lambda model: _legs(model)["branch_id"]):
        raise SettlementError(
            f"Branch {first_few(unknown)} has a cost, but is in no network model.",
            "Correct its id, or remove the row. From a pandapower file, ids look like line:3; from "
            "OpenDSS, like line.650632, in lower case.",
            inputs.snapshot.register.name,
        )


def _flows(inputs: MonthInputs, power_flow: PowerFlowOutput) -> pl.DataFrame:
    """Return each branch's mean active flow, if there is station equipment to split by it."""
    assets, _ = inputs.once(_in_force)
    if not (assets["kind"] == "station").any():
        return pl.DataFrame(schema={"branch_id": pl.String, "mean_flow_mw": pl.Float64})
    flows = power_flow.branches
    return flows.select("branch_id", mean_flow_mw=flows["mean_flow_mw"].to_numpy().round(9))


def tariff_year(inputs: MonthInputs, part: TariffPart) -> Period:
    """Return the intervals over which a tariff version spreads an annual cost."""
    return inputs.period.year_from(part.tariff.year_start(inputs.month))


def cost_steps(inputs: MonthInputs, power_flow: PowerFlowOutput, part: TariffPart) -> pl.DataFrame:
    """Return `STEPS` for each element and `owner`, with a new one wherever a cost may change."""
    assets, _ = inputs.once(_in_force)
    period = inputs.period
    revenue = part.tariff.revenue
    dated = dated_networks(inputs)
    model_index = dated.index(period.count)
    inputs.once(_require_known_branches)
    changes = {*assets["first"].unique(), *assets["stop"].unique(), *dated.first}
    edges = sorted(
        {part.first, part.stop, *(int(edge) for edge in changes if part.first < edge < part.stop)}
    )
    frames = []
    for first, stop in pairwise(edges):
        moment = Moment(
            period.label(first),
            _legs(models_of(inputs)[model_index[first]]),
            inputs.once(_flows, power_flow),
            revenue.allowed,
        )
        in_force = assets.filter(pl.col("first") <= first, pl.col("stop") > first)
        frames.append(
            annual_costs(inputs.snapshot.register, in_force, moment).with_columns(
                first=first, stop=stop
            )
        )
    if carried := part.tariff.carried_into(inputs.month):
        frames.append(
            pl.DataFrame(
                {
                    "pool": "carry_over",
                    "annual_cost": carried,
                    "first": part.first,
                    "stop": part.stop,
                }
            )
        )
    steps = pl.concat(frames, how="diagonal_relaxed").with_columns(
        cost=pl.col("annual_cost") / tariff_year(inputs, part).count
    )
    return steps.select(*(pl.col(name).cast(dtype) for name, dtype in STEPS.items()), "owner")
