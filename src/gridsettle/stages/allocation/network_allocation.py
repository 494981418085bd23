"""Stage: the cost of the network, pool by pool."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import polars as pl

from gridsettle.allocation.methods.long_term import LONG_TERM
from gridsettle.billing.asset_register import BRANCH_POOLS, DIRECT_POOLS
from gridsettle.billing.charges import Pot, pot_rows
from gridsettle.billing.costs import total_cost
from gridsettle.billing.money import Money
from gridsettle.data_contracts.allocation import (
    AssessedCosts,
    BilledBefore,
    CostSteps,
    Pots,
    Shares,
)
from gridsettle.data_contracts.base import Contract
from gridsettle.digests import digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Computed, Stage
from gridsettle.site.tariffs import TariffPart
from gridsettle.stages.allocation.cost_steps import cost_steps, costs_digest
from gridsettle.stages.allocation.outputs import LossAllocationOutput, NetworkAllocationOutput
from gridsettle.stages.allocation.peak_window import Window, window_of, window_sources
from gridsettle.stages.allocation.pool_billing import (
    BilledPool,
    by_demand,
    by_method,
    to_own_meters,
)
from gridsettle.stages.allocation.set_prices import at_set_prices, prices_of
from gridsettle.stages.allocation.tariff_digests import network_rules_digest
from gridsettle.stages.grid.outputs import PowerFlowOutput, SensitivitiesOutput
from gridsettle.stages.grid.solved_month import SolvedMonth
from gridsettle.stages.metering.outputs import IntervalsOutput, PricesOutput


def _sources(inputs: MonthInputs) -> dict[str, str]:
    sources = {"costs": costs_digest(inputs)}
    for part in inputs.tariff_parts:
        tariff = part.tariff
        sources[f"tariff: {tariff.id}"] = network_rules_digest(part, inputs.month.year)
        sources |= window_sources(inputs, part)
        if tariff.network.method == LONG_TERM:
            sources[f"long-term prices: {tariff.id}"] = digest(prices_of(inputs, part))
    return sources


def _pool_cents(
    steps: pl.DataFrame, window: Window, cost_so_far: dict[str, float], money: Money
) -> dict[str, int]:
    """Return each pool's cost under one tariff version, and add it to `cost_so_far`.

    The month's running total is what is rounded, so that the versions add up to the month.
    """
    # A pool that the year's earlier months had is trued up, even if it is gone now.
    earlier_pools = (
        pot.pot for stretch in window.trued_up for pot in stretch.settled.network_allocation.pots
    )
    cents = {}
    for pool in dict.fromkeys(["network", *steps["pool"], *earlier_pools]):
        before = cost_so_far[pool]
        cost_so_far[pool] += total_cost(steps.filter(pool=pool))
        cents[pool] = money.to_cents(cost_so_far[pool]) - money.to_cents(before)
    return cents


def _offsets(surplus_cents: int, cents: dict[str, int], money: Money) -> dict[str, int]:
    """Split a loss surplus among the pools of branches, pro rata. The network takes any excess."""
    pools = [pool for pool in BRANCH_POOLS if cents.get(pool)]
    total = sum(cents[pool] for pool in pools)
    covered = min(surplus_cents, total) if total else 0
    parts = money.apportion(
        covered,
        [covered * cents[pool] / total / money.cents_per_unit for pool in pools],
        [(pool,) for pool in pools],
    )
    offsets = dict(zip(pools, parts, strict=True))
    return offsets | {"network": offsets.get("network", 0) + surplus_cents - covered}


def _bill_pool(
    inputs: MonthInputs, part: TariffPart, window: Window, pot: Pot, steps: pl.DataFrame
) -> BilledPool:
    """Share out one pot in the way that its pool and the tariff call for."""
    solved = window.current.solved
    if pot.pot in DIRECT_POOLS:
        return to_own_meters(solved, part, pot, steps)
    if pot.pot == "carry_over":
        return by_demand(solved, part, pot)
    if part.tariff.rule_of(pot.pot).method == LONG_TERM:
        priced, rows = at_set_prices(inputs, solved.intervals.energy, part, pot)
        return BilledPool(priced, [rows])
    return by_method(part, window, pot, steps)


def compute_network_allocation(
    inputs: MonthInputs,
    intervals: IntervalsOutput,
    prices: PricesOutput,
    power_flow: PowerFlowOutput,
    sensitivities: SensitivitiesOutput,
    loss_allocation: LossAllocationOutput,
) -> Computed[NetworkAllocationOutput]:
    """Share out each pool of network cost by its method, under each tariff version."""
    solved = SolvedMonth(intervals, prices, power_flow, sensitivities)
    money = inputs.snapshot.money
    costs = []
    pools = []
    cost_so_far: dict[str, float] = defaultdict(float)
    for part in inputs.tariff_parts:
        tariff = part.tariff
        window = window_of(inputs, solved, part)
        steps = cost_steps(inputs, power_flow, part).with_columns(tariff_id=pl.lit(tariff.id))
        costs.append(steps)
        cents = _pool_cents(steps, window, cost_so_far, money)
        surplus_cents = loss_allocation.pot("losses", tariff.id).adjustment_cents
        offsets = _offsets(surplus_cents if tariff.losses.offset_surplus else 0, cents, money)
        for pool, cost_cents in cents.items():
            pot = Pot(tariff.id, pool, cost_cents, -offsets.get(pool, 0), decimals=money.decimals)
            pools.append(_bill_pool(inputs, part, window, pot, steps.filter(pool=pool)))
    return Computed(_tables(pools, pl.concat(costs)), _facts(pools, inputs.tariff_parts))


def _tables(
    pools: list[BilledPool], costs: pl.DataFrame
) -> dict[type[Contract] | str, pl.DataFrame]:
    assessed = [pool.assessment.steps for pool in pools if pool.assessment]
    billed_before = [pool.billed_before for pool in pools if pool.billed_before is not None]
    return {
        Shares: pl.concat(rows for pool in pools for rows in pool.shares),
        Pots: pot_rows(pool.pot for pool in pools),
        CostSteps: costs,
        AssessedCosts: pl.concat([costs.clear(), *assessed]),
        BilledBefore: pl.concat(billed_before) if billed_before else pl.DataFrame(),
    }


def _facts(pools: list[BilledPool], parts: Iterable[TariffPart]) -> dict[str, Any]:
    assessments = [pool.assessment for pool in pools if pool.assessment]
    methods = [part.tariff.network.method for part in parts]
    methods += [assessment.method_name for assessment in assessments]
    return {
        "assessments": [assessment.facts() for assessment in assessments],
        "method": ", ".join(dict.fromkeys(methods)),
        "peaks": {
            assessment.tariff_id: assessment.holder.period.label(assessment.intervals.start)
            for assessment in assessments
            if assessment.method.at_peak
        },
        "trues_up": any(pool.billed_before is not None for pool in pools),
    }


STAGE = Stage(
    NetworkAllocationOutput,
    "Each meter's unrounded share of each pool of network cost, net of any loss surplus.",
    compute_network_allocation,
    _sources,
    contracts=(Shares, Pots, CostSteps, AssessedCosts, BilledBefore),
)
