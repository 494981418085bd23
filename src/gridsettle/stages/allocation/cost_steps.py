"""A month's network costs, as steps over its intervals."""

from itertools import pairwise

import numpy as np
import polars as pl

from gridsettle.billing.costs import STEPS, Moment, annual_costs
from gridsettle.digests import digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import frame_digest
from gridsettle.errors import SettlementError, first_few
from gridsettle.grid.model.rows import AnyNetwork
from gridsettle.metering.connections import valid_in
from gridsettle.periods import Period
from gridsettle.site.tariffs import TariffPart
from gridsettle.stages.grid.network_model import in_no_network
from gridsettle.stages.grid.outputs import (
    PowerFlowOutput,
)


def _in_force(inputs: MonthInputs) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the assets that are in force during the month, and their branches."""
    register = inputs.snapshot.register
    assets = valid_in(register.assets, inputs.period)
    return assets, register.branches.join(assets, on="asset_id", how="semi", maintain_order="left")


def costs_digest(inputs: MonthInputs) -> str:
    """Hash the month's part of the asset register."""
    return digest([frame_digest(frame) for frame in inputs.once(_in_force)])


def _costed_ids(network: AnyNetwork) -> list[str]:
    """Return the ids that a cost may name: branches, and three-winding units as a whole."""
    return [*(branch.branch_id for branch in network.branches), *network.windings]


def _flows_mw(inputs: MonthInputs, power_flow: PowerFlowOutput) -> dict[str, float]:
    """Return each branch's mean active flow in the month, which splits station equipment."""
    assets, branches = inputs.once(_in_force)
    costed = branches.join(assets.filter(pl.col("annual_cost").ne_missing(0)), on="asset_id")
    if unknown := in_no_network(inputs, power_flow.networks, costed["branch_id"], _costed_ids):
        raise SettlementError(
            f"Branch {first_few(unknown)} has a cost, but is in no network model.",
            "Correct its id, or remove the row. From a pandapower file, ids look like line:3; from "
            "OpenDSS, like line.650632, in lower case.",
            inputs.snapshot.register.name,
        )
    if not (assets["kind"] == "station").any():
        return {}
    flows = np.abs(power_flow.branch_matrix("p_from_mw")).mean(axis=1)
    return dict(zip(power_flow.branch_ids, flows.round(9), strict=True))


def tariff_year(inputs: MonthInputs, part: TariffPart) -> Period:
    """Return the intervals over which a tariff version spreads an annual cost."""
    return inputs.period.year_from(part.tariff.year_start(inputs.month))


def cost_steps(inputs: MonthInputs, power_flow: PowerFlowOutput, part: TariffPart) -> pl.DataFrame:
    """Return each element's cost per interval, with a new step wherever it may change."""
    assets, _ = inputs.once(_in_force)
    period = inputs.period
    revenue = part.tariff.revenue
    model = power_flow.network_index
    changes = {*assets["first"], *assets["stop"], *(np.flatnonzero(np.diff(model)) + 1)}
    edges = sorted(
        {part.first, part.stop, *(int(edge) for edge in changes if part.first < edge < part.stop)}
    )
    frames = []
    for first, stop in pairwise(edges):
        moment = Moment(
            period.label(first),
            power_flow.networks[model[first]],
            inputs.once(_flows_mw, power_flow),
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
    return steps.select(pl.col(name).cast(dtype) for name, dtype in STEPS.items())
