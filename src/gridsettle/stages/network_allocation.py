"""Stage: the cost of the network."""

import polars as pl

from gridsettle.allocation import recovery
from gridsettle.allocation.registry import NETWORK_METHODS
from gridsettle.allocation.study import by_demand
from gridsettle.billing.charges import Pot, share_rows
from gridsettle.billing.costs import branch_costs, costs_in
from gridsettle.billing.money import to_cents
from gridsettle.digests import digest
from gridsettle.errors import SettlementError, some
from gridsettle.stages.code import BILLING
from gridsettle.stages.engine import MonthRun, Output, Stage, frame_digest
from gridsettle.stages.network_model import BRANCHES, in_no_network


def _sources(run: MonthRun) -> dict[str, str]:
    return {
        "costs": frame_digest(costs_in(run.snapshot.costs, run.period)),
        **{
            f"tariff: {part.tariff.id}": digest(
                part.first,
                part.stop,
                part.tariff.network.model_dump(),
                part.tariff.losses.offset_surplus,
            )
            for part in run.tariff_parts
        },
    }


def _compute(run: MonthRun) -> Output:
    results, costs = run.results, costs_in(run.snapshot.costs, run.period)
    if unknown := in_no_network(
        run, costs.filter(pl.col("annual_cost") > 0)["branch_id"], BRANCHES[1]
    ):
        raise SettlementError(
            f"Branch {some(unknown)} has a cost, but is in no network model.",
            "Correct its id, or remove the row. From a pandapower file, ids look like line:3.",
            "costs.csv",
        )
    cost = branch_costs(costs, results.branch_ids, results.branch_exists, run.period)
    surplus = {
        pot.tariff_id: pot.adjustment_cents
        for pot in results.pots("loss_allocation")
        if pot.pot == "losses"
    }
    pots, frames = [], []
    for part in run.tariff_parts:
        tariff, study = part.tariff, results.study.select(part.intervals)
        # Rounded at the part's edges, so that the parts add up to the month.
        cents = to_cents(float(cost[:, : part.stop].sum())) - to_cents(
            float(cost[:, : part.first].sum())
        )
        pot = Pot(
            tariff.id, "network", cents, -surplus[tariff.id] if tariff.losses.offset_surplus else 0
        )
        required = pot.required_cents / 100
        shares = recovery.network_shares(
            study, NETWORK_METHODS[tariff.network.method], cost[:, part.intervals], max(required, 0)
        )
        if required < 0:
            shares.append(by_demand("network_refund", required, study.demand_kwh))
        pots.append(pot)
        frames.append(share_rows(shares, results.users, pot))
    return Output(
        {"shares": pl.concat(frames)},
        {
            "pots": [vars(pot) for pot in pots],
            "method": ", ".join(part.tariff.network.method for part in run.tariff_parts),
        },
    )


STAGE = Stage(
    "network_allocation",
    "Each meter's unrounded share of the network's cost, net of any loss surplus.",
    _compute,
    BILLING,
    _sources,
    upstream=("intervals", "power_flow", "sensitivities", "loss_allocation"),
)
