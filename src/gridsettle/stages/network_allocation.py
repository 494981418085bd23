"""Stage: the cost of the network."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from gridsettle.allocation import recovery
from gridsettle.allocation.registry import NETWORK_METHODS
from gridsettle.allocation.study import by_demand
from gridsettle.billing.charges import LINE, Pot, share_rows
from gridsettle.billing.costs import branch_costs, costs_in
from gridsettle.billing.money import to_cents
from gridsettle.digests import digest
from gridsettle.errors import SettlementError, some
from gridsettle.grid.arrays import Floats
from gridsettle.site.tariffs import Tariff, TariffPart
from gridsettle.stages.code import BILLING
from gridsettle.stages.engine import MonthRun, Output, Stage, frame_digest
from gridsettle.stages.network_model import BRANCHES, in_no_network
from gridsettle.stages.peak_window import Stretch, Window, window_of, window_sources

NAME = "network_allocation"


@dataclass(frozen=True)
class _Allocation:
    pot: Pot
    tables: dict[str, pl.DataFrame]
    peak_at: str | None


def _sources(run: MonthRun) -> dict[str, str]:
    sources = {"costs": frame_digest(costs_in(run.snapshot.costs, run.period))}
    for part in run.tariff_parts:
        rules = part.tariff.network.model_dump(), part.tariff.losses.offset_surplus
        sources[f"tariff: {part.tariff.id}"] = digest(part.first, part.stop, rules)
        sources |= window_sources(run, part)
    return sources


def _offset_cents(stretch: Stretch, tariff: Tariff) -> int:
    surplus = stretch.results.pot("loss_allocation", "losses", tariff.id).adjustment_cents
    return -surplus if tariff.losses.offset_surplus else 0


def _allocate(run: MonthRun, part: TariffPart, cost: Floats) -> _Allocation:
    tariff, window = part.tariff, window_of(run, part)
    method = NETWORK_METHODS[tariff.network.method]
    own_costs = pl.DataFrame(
        {
            "tariff_id": tariff.id,
            "branch_id": run.results.branch_ids,
            "cost": cost[:, part.intervals].sum(axis=1),
        },
        schema_overrides={"branch_id": pl.String},
    )
    tables = {"branch_costs": own_costs}
    if window.closes:
        counted = [*window.earlier, window.own]
        costs, whole, pot, tables["billed_before"] = _true_up(window, tariff, own_costs)
    else:
        # Rounded at the part's edges, so that the parts add up to the month.
        cents = to_cents(float(cost[:, : part.stop].sum())) - to_cents(
            float(cost[:, : part.first].sum())
        )
        counted, costs = [window.own], own_costs
        whole = pot = Pot(tariff.id, "network", cents, _offset_cents(window.own, tariff))

    required = whole.required_cents / 100
    holder, peak = window.peak
    if method.at_peak:
        at_peak = holder.results.study.select(slice(peak, peak + 1))
        cost_of = dict(costs.group_by("branch_id").agg(pl.col("cost").sort().sum()).iter_rows())
        known = np.array([cost_of.pop(branch_id, 0) for branch_id in holder.results.branch_ids])
        shares = recovery.network_shares(
            at_peak, method, known[:, None], max(required, 0), sum(sorted(cost_of.values()))
        )
    else:
        study = run.results.study.select(part.intervals)
        shares = recovery.network_shares(study, method, cost[:, part.intervals], max(required, 0))
    rows = [share_rows(shares, holder.results.users, pot)]
    if required < 0:
        demand = np.concatenate(
            [one.results.study.select(one.intervals).demand_kwh for one in counted]
        )
        users = pl.concat(one.results.users for one in counted)
        rows.append(share_rows([by_demand("network_refund", required, demand)], users, pot))
    peak_at = holder.results.period.label(peak) if method.at_peak else None
    return _Allocation(pot, tables | {"shares": pl.concat(rows)}, peak_at)


def _true_up(
    window: Window, tariff: Tariff, own_costs: pl.DataFrame
) -> tuple[pl.DataFrame, Pot, Pot, pl.DataFrame]:
    """The year's branch costs and pot, what is left of that pot, and the lines billed so far."""
    earlier = [one.results for one in window.earlier]
    costs = pl.concat([*(one.table(NAME, "branch_costs") for one in earlier), own_costs]).filter(
        tariff_id=tariff.id
    )
    offset = sum(_offset_cents(one, tariff) for one in (*window.earlier, window.own))
    whole = Pot(tariff.id, "network", to_cents(float(costs["cost"].to_numpy().sum())), offset)
    pots = [one.pot(NAME, "network", tariff.id) for one in earlier]
    left = Pot(
        tariff.id,
        "network",
        whole.cost_cents - sum(pot.cost_cents for pot in pots),
        whole.adjustment_cents - sum(pot.adjustment_cents for pot in pots),
    )
    billed = (
        pl.concat(one.table("charges", "billing.charges") for one in earlier)
        .filter(pl.col("component").str.starts_with("network_"), tariff_id=tariff.id)
        .select(*LINE, "amount", pot=pl.lit("network"))
    )
    return costs, whole, left, billed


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
    parts = [_allocate(run, part, cost) for part in run.tariff_parts]
    names = dict.fromkeys(name for part in parts for name in part.tables)
    return Output(
        {
            name: pl.concat(part.tables[name] for part in parts if name in part.tables)
            for name in names
        },
        {
            "pots": [vars(part.pot) for part in parts],
            "method": ", ".join(part.tariff.network.method for part in run.tariff_parts),
            "peaks": {part.pot.tariff_id: part.peak_at for part in parts if part.peak_at},
            "trues_up": "billed_before" in names,
        },
    )


STAGE = Stage(
    NAME,
    "Each meter's unrounded share of the network's cost, net of any loss surplus.",
    _compute,
    BILLING,
    _sources,
    upstream=("intervals", "power_flow", "sensitivities", "loss_allocation"),
)
