"""Stage: the cost of the network, pool by pool."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from gridsettle.allocation.methods.long_term import LONG_TERM
from gridsettle.allocation.methods.postage import OWN_PEAK
from gridsettle.allocation.methods.published import RATES
from gridsettle.billing.asset_register import BRANCH_POOLS, DIRECT_POOLS
from gridsettle.billing.charges import Pot, pot_rows
from gridsettle.billing.costs import by_owner, total_cost, without_owners
from gridsettle.billing.money import Money
from gridsettle.data_contracts.allocation import (
    AssessedCosts,
    BilledBefore,
    CostSteps,
    OwnerCosts,
    Pots,
    Shares,
)
from gridsettle.data_contracts.base import Contract
from gridsettle.digests import digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Computed, Stage
from gridsettle.errors import SettlementError
from gridsettle.site.tariffs import TariffPart
from gridsettle.stages.allocation.bill_checks import (
    CHECKS,
    THRESHOLDS,
    judge_bills,
    material_amount,
)
from gridsettle.stages.allocation.billed_pools import BilledPool, Pool
from gridsettle.stages.allocation.cost_steps import cost_steps, costs_digest, tariff_year
from gridsettle.stages.allocation.edition_effect import moved_by_latest_edition
from gridsettle.stages.allocation.outputs import LossAllocationOutput, NetworkAllocationOutput
from gridsettle.stages.allocation.own_assets import to_own_meters
from gridsettle.stages.allocation.own_peaks import by_own_peaks
from gridsettle.stages.allocation.peak_window import Window, window_of, window_sources
from gridsettle.stages.allocation.pool_billing import by_energy, by_method
from gridsettle.stages.allocation.published_rates import at_rates, table_sources
from gridsettle.stages.allocation.set_prices import at_set_prices, prices_of
from gridsettle.stages.allocation.tariff_digests import network_rules_digest
from gridsettle.stages.grid.outputs import PowerFlowOutput, SensitivitiesOutput
from gridsettle.stages.grid.solved_month import SolvedMonth
from gridsettle.stages.metering.outputs import IntervalsOutput, PricesOutput


def _sources(inputs: MonthInputs) -> dict[str, str]:
    sources = {"costs": costs_digest(inputs)}
    # The defaults are part of the code.
    if limits := inputs.settings.validation.model_dump(include=THRESHOLDS, exclude_defaults=True):
        sources["limits of shares"] = digest(limits)
    for part in inputs.tariff_parts:
        tariff = part.tariff
        sources[f"tariff: {tariff.id}"] = network_rules_digest(part, inputs.month)
        sources |= window_sources(inputs, part)
        for pool in BRANCH_POOLS:
            sources |= table_sources(inputs, tariff.rule_of(pool).options)
        if tariff.network.method == LONG_TERM:
            sources[f"long-term prices: {tariff.id}"] = digest(prices_of(inputs, part))
    return sources


def _year_so_far(inputs: MonthInputs, part: TariffPart, steps: pl.DataFrame) -> dict[str, float]:
    """Return each pool's cost from the start of the tariff year until a part, at today's rate.

    With that as the start of the running total, twelve months add up to an annual cost exactly.
    A year from January rounds each month alone, as its issued months did.
    """
    if part.tariff.year_starts == 1:
        return {}
    elapsed = tariff_year(inputs, part).index(inputs.period.instant(part.first))
    return {
        str(pool): total_cost(own) / (part.stop - part.first) * elapsed
        for (pool,), own in steps.group_by("pool")
    }


def _pool_cents(
    steps: pl.DataFrame, window: Window, cost_so_far: dict[str, float], money: Money
) -> dict[str, int]:
    """Return each pool's cost under one tariff version, and add it to `cost_so_far`.

    The running total is what is rounded, so that the versions add up to the month.
    """
    # A pool that the year's earlier months had is trued up, even if it is gone now.
    earlier_pools = (
        pot.pot for stretch in window.trued_up for pot in stretch.settled.network_allocation.pots
    )
    cents = {}
    for pool in dict.fromkeys(["network", *steps["pool"], *earlier_pools]):
        before = cost_so_far.get(pool, 0)
        cost_so_far[pool] = before + total_cost(steps.filter(pool=pool))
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


def _pools(
    inputs: MonthInputs, solved: SolvedMonth, loss_allocation: LossAllocationOutput
) -> Iterator[Pool]:
    """Yield each pool of each tariff version, with its part of any loss surplus."""
    money = inputs.snapshot.money
    cost_so_far: dict[str, float] = {}
    for part in inputs.tariff_parts:
        tariff = part.tariff
        window = window_of(inputs, solved, part)
        owned = cost_steps(inputs, solved.power_flow, part)
        steps = without_owners(owned).with_columns(tariff_id=pl.lit(tariff.id))
        cost_so_far = _year_so_far(inputs, part, steps) | cost_so_far
        cents = _pool_cents(steps, window, cost_so_far, money)
        surplus_cents = loss_allocation.pot("losses", tariff.id).adjustment_cents
        offsets = _offsets(surplus_cents if tariff.losses.offset_surplus else 0, cents, money)
        for name, cost_cents in cents.items():
            pot = Pot(tariff.id, name, cost_cents, -offsets.get(name, 0), decimals=money.decimals)
            on_the_year = name != "carry_over" and tariff.rule_of(name).peak_window == "year"
            own_window = window if on_the_year else window.month_alone
            owners = by_owner(owned.filter(pool=name))
            yield Pool(tariff, own_window, pot, steps.filter(pool=name), owners)


def _bill_pool(inputs: MonthInputs, pool: Pool) -> BilledPool:
    """Share out one pot in the way that its pool and the tariff call for."""
    if pool.pot.pot in DIRECT_POOLS:
        return to_own_meters(pool)
    if pool.pot.pot == "carry_over":
        return by_energy(pool)
    if pool.rule.method == RATES:
        return at_rates(inputs, pool)
    if pool.rule.method == OWN_PEAK:
        return by_own_peaks(pool)
    if pool.rule.method == LONG_TERM:
        (part,) = (part for part in inputs.tariff_parts if part.tariff.id == pool.tariff.id)
        priced, rows = at_set_prices(inputs, pool.window.current, part, pool.pot)
        return BilledPool(pool, priced, [rows])
    return by_method(pool)


def compute_network_allocation(
    inputs: MonthInputs,
    intervals: IntervalsOutput,
    prices: PricesOutput,
    power_flow: PowerFlowOutput,
    sensitivities: SensitivitiesOutput,
    loss_allocation: LossAllocationOutput,
) -> Computed[NetworkAllocationOutput]:
    """Share out each pool of network cost by its method, and judge the month's shares."""
    solved = SolvedMonth(intervals, prices, power_flow, sensitivities)
    pools = _bill_pools(inputs, solved, loss_allocation)
    rules = inputs.settings.validation
    return Computed(
        _tables(pools),
        _facts(pools) | _edition_facts(pools, material_amount(pools, loss_allocation, rules)),
        judge_bills(pools, loss_allocation, rules),
    )


def allocate_network(
    inputs: MonthInputs, solved: SolvedMonth, loss_allocation: LossAllocationOutput
) -> tuple[dict[type[Contract] | str, pl.DataFrame], dict[str, Any]]:
    """Return the stage's tables and facts, without its checks or a trial of the latest edition."""
    pools = _bill_pools(inputs, solved, loss_allocation)
    return _tables(pools), _facts(pools)


def _bill_pools(
    inputs: MonthInputs, solved: SolvedMonth, loss_allocation: LossAllocationOutput
) -> list[BilledPool]:
    return [_bill_pool(inputs, pool) for pool in _pools(inputs, solved, loss_allocation)]


def _tables(pools: list[BilledPool]) -> dict[type[Contract] | str, pl.DataFrame]:
    assessed = [billed.assessment.steps for billed in pools if billed.assessment]
    billed_before = [billed.billed_before for billed in pools if billed.billed_before is not None]
    return {
        Shares: pl.concat(rows for billed in pools for rows in billed.shares),
        Pots: pot_rows(billed.pot for billed in pools),
        CostSteps: pl.concat(billed.pool.steps for billed in pools),
        OwnerCosts: pl.concat(
            billed.pool.owners.with_columns(
                tariff_id=pl.lit(billed.pot.tariff_id), pot=pl.lit(billed.pot.pot)
            )
            for billed in pools
        ),
        AssessedCosts: pl.concat(assessed) if assessed else pl.DataFrame(),
        BilledBefore: pl.concat(billed_before) if billed_before else pl.DataFrame(),
    }


def _facts(pools: list[BilledPool]) -> dict[str, Any]:
    assessments = [billed.assessment for billed in pools if billed.assessment]
    methods = [billed.pool.tariff.network.method for billed in pools]
    methods += [assessment.method_name for assessment in assessments]
    rate_scales: dict[str, dict[str, float]] = {}
    for billed in pools:
        if billed.rate_scale is not None:
            rate_scales.setdefault(billed.pot.tariff_id, {})[billed.pot.pot] = billed.rate_scale
    return {
        "rate_scales": rate_scales,
        "assessments": [assessment.facts() for assessment in assessments],
        "method": ", ".join(dict.fromkeys(methods)),
        "peaks": sorted({peak.interval_start for used in assessments for peak in used.peaks}),
        "trues_up": any(billed.billed_before is not None for billed in pools),
        "notes": [note for billed in pools for note in billed.notes],
    }


def _edition_facts(pools: list[BilledPool], material: float) -> dict[str, Any]:
    """Return what the latest edition would move, if that matters, or why it could not be tried."""
    try:
        moved = moved_by_latest_edition(pools)
    except Exception as error:  # rules that are not in force must never stop a run
        problem = error.problem if isinstance(error, SettlementError) else repr(error)
        return {"edition_failure": problem}
    return {"moved_by_edition": round(moved)} if moved >= material else {}


STAGE = Stage(
    NetworkAllocationOutput,
    "Each meter's unrounded share of each pool of network cost, net of any loss surplus.",
    compute_network_allocation,
    _sources,
    contracts=(Shares, Pots, CostSteps, OwnerCosts, AssessedCosts, BilledBefore),
    own_checks=CHECKS,
)
