"""A month's network costs, as steps over its intervals."""

from itertools import pairwise

import numpy as np
import polars as pl

from gridsettle.billing.costs import STEPS, Moment, annual_costs
from gridsettle.digests import digest
from gridsettle.engine.runner import MonthRun, frame_digest
from gridsettle.errors import SettlementError, first_few
from gridsettle.grid.model.balanced import Network
from gridsettle.metering.connections import valid_in
from gridsettle.site.tariffs import TariffPart
from gridsettle.stages.grid.network_model import in_no_network


def _in_force(run: MonthRun) -> tuple[pl.DataFrame, pl.DataFrame]:
    register = run.snapshot.register
    assets = valid_in(register.assets, run.period)
    return assets, register.branches.join(assets, on="asset_id", how="semi", maintain_order="left")


def costs_digest(run: MonthRun) -> str:
    return digest([frame_digest(frame) for frame in run.once(_in_force)])


def _costed_ids(network: Network) -> list[str]:
    return [*(branch.branch_id for branch in network.branches), *network.windings]


def _flows_mw(run: MonthRun) -> dict[str, float]:
    """Each branch's mean active flow in the month, which splits station equipment."""
    assets, branches = run.once(_in_force)
    if unknown := in_no_network(
        run,
        branches.join(assets.filter(pl.col("annual_cost").ne_missing(0)), on="asset_id")[
            "branch_id"
        ],
        _costed_ids,
    ):
        raise SettlementError(
            f"Branch {first_few(unknown)} has a cost, but is in no network model.",
            "Correct its id, or remove the row. From a pandapower file, ids look like line:3.",
            run.snapshot.register.name,
        )
    if not (assets["kind"] == "station").any():
        return {}
    flows = np.abs(run.results.matrix("power_flow", "grid.branch_intervals", "p_from_mw")).mean(
        axis=1
    )
    return dict(zip(run.results.branch_ids, flows.round(9), strict=True))


def cost_steps(run: MonthRun, part: TariffPart) -> pl.DataFrame:
    assets, period, revenue = run.once(_in_force)[0], run.period, part.tariff.revenue
    model = run.results.system["network"].to_numpy()
    changes = {*assets["first"], *assets["stop"], *(np.flatnonzero(np.diff(model)) + 1)}
    edges = sorted(
        {part.first, part.stop, *(int(at) for at in changes if part.first < at < part.stop)}
    )
    frames = []
    for first, stop in pairwise(edges):
        moment = Moment(
            period.label(first),
            run.results.networks[model[first]],
            run.once(_flows_mw),
            revenue.allowed,
        )
        in_force = assets.filter(pl.col("first") <= first, pl.col("stop") > first)
        frames.append(
            annual_costs(run.snapshot.register, in_force, moment).with_columns(
                first=first, stop=stop
            )
        )
    if carried := revenue.carried_in.get(run.month.year):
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
        cost=pl.col("annual_cost") / period.intervals_in_year
    )
    return steps.select(pl.col(name).cast(dtype) for name, dtype in STEPS.items())
