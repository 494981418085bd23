"""Stage: the cost of the network, pool by pool."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from gridsettle.allocation import recovery
from gridsettle.allocation.inputs import Share, pro_rata
from gridsettle.allocation.registry import NETWORK_METHODS
from gridsettle.billing.asset_register import BRANCH_POOLS, DIRECT_POOLS
from gridsettle.billing.charges import LINE, Pot, share_rows
from gridsettle.billing.costs import cost_matrix, total_cost
from gridsettle.billing.money import apportion, to_cents
from gridsettle.digests import digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Computed, Stage
from gridsettle.errors import SettlementError
from gridsettle.metering.connections import active
from gridsettle.site.tariffs import LONG_TERM, TariffPart
from gridsettle.stages.allocation.assessments import Assessment
from gridsettle.stages.allocation.cost_steps import cost_steps, costs_digest
from gridsettle.stages.allocation.outputs import (
    LossAllocationOutput,
    NetworkAllocationOutput,
)
from gridsettle.stages.allocation.peak_window import Window, window_of, window_sources
from gridsettle.stages.allocation.set_prices import at_set_prices, prices_of
from gridsettle.stages.grid.outputs import (
    PowerFlowOutput,
    SensitivitiesOutput,
)
from gridsettle.stages.grid.solved_month import SolvedMonth
from gridsettle.stages.metering.outputs import (
    IntervalsOutput,
    PricesOutput,
)


@dataclass
class _Found:
    pots: list[Pot] = field(default_factory=list)
    assessed: list[Assessment] = field(default_factory=list)
    tables: dict[str, list[pl.DataFrame]] = field(default_factory=lambda: defaultdict(list))

    def add(self, pot: Pot, shares: list[Share], connections: pl.DataFrame) -> None:
        named = [replace(share, component=_component(pot.pot, share.component)) for share in shares]
        self.tables["shares"].append(share_rows(named, connections, pot))


def _component(pool: str, name: str) -> str:
    if pool not in BRANCH_POOLS:
        return f"network_{pool}"
    return name if pool == "network" else name.replace("network", f"network_{pool}")


def _sources(inputs: MonthInputs) -> dict[str, str]:
    sources = {"costs": costs_digest(inputs)}
    for part in inputs.tariff_parts:
        tariff = part.tariff
        rules = tariff.model_dump(include={"network", "pools"}), tariff.losses.offset_surplus
        revenue = tariff.revenue.allowed, tariff.revenue.carried_in.get(inputs.month.year)
        sources[f"tariff: {tariff.id}"] = digest(part.first, part.stop, rules, revenue)
        sources |= window_sources(inputs, part)
        if tariff.network.method == LONG_TERM:
            sources[f"long-term prices: {tariff.id}"] = digest(prices_of(inputs, part))
    return sources


def _offsets(surplus_cents: int, cents: dict[str, int]) -> dict[str, int]:
    """The surplus lowers every branch's cost pro rata. The network pot refunds any excess."""
    pools = [pool for pool in BRANCH_POOLS if cents.get(pool)]
    total = sum(cents[pool] for pool in pools)
    covered = min(surplus_cents, total) if total else 0
    parts = apportion(
        covered,
        [covered * cents[pool] / total / 100 for pool in pools],
        [(pool,) for pool in pools],
    )
    offsets = dict(zip(pools, parts, strict=True))
    return offsets | {"network": offsets.get("network", 0) + surplus_cents - covered}


def _direct_share(solved: SolvedMonth, part: TariffPart, pot: Pot, steps: pl.DataFrame) -> Share:
    """Charge a meter's own assets, interval by interval, to whoever then holds the meter."""
    connections = solved.connections
    meters = steps["element_id"].unique(maintain_order=True).to_list()
    cost = cost_matrix(steps, meters, part.intervals)
    held = active(connections, solved.period.count)[:, part.intervals]
    amount, hours = np.zeros((2, connections.height))
    for meter_id, own in zip(meters, cost, strict=True):
        rows = (connections["meter_id"] == meter_id).to_numpy()
        if (unheld := (own > 0) & ~held[rows].any(axis=0)).any():
            raise SettlementError(
                f"Meter {meter_id} has an {pot.pot} asset, and no account at "
                f"{solved.period.label(part.first + unheld.argmax())}.",
                "Correct the asset's meter_id or dates.",
                "assets.csv",
            )
        amount[rows], hours[rows] = (
            held[rows] @ own,
            held[rows] @ (own > 0).astype(float) * solved.period.interval_hours,
        )
    return Share("", amount * (pot.cost_cents / 100 / (amount.sum() or 1)), hours, "h")


def _true_up(
    window: Window, pot: Pot, steps: pl.DataFrame, found: _Found
) -> tuple[Pot, pl.DataFrame, int]:
    """What is left of the year's pot, the year's costs, and the cents that the year requires."""
    earlier = [stretch.settled for stretch in window.earlier]
    earlier_steps = [
        month.network_allocation.costs.filter(tariff_id=pot.tariff_id, pool=pot.pot)
        for month in earlier
    ]
    steps = pl.concat([*earlier_steps, steps])
    pots = [month.network_allocation.pot(pot.pot, pot.tariff_id) for month in earlier]
    year_cents = to_cents(total_cost(steps))
    left = replace(pot, cost_cents=year_cents - sum(billed.cost_cents for billed in pots))
    components = [
        _component(pot.pot, f"network_{part}")
        for part in ("active", "reactive", "use", "residual", "refund")
    ]
    found.tables["billed_before"].append(
        pl.concat(month.charges.lines for month in earlier)
        .filter(pl.col("component").is_in(components), tariff_id=pot.tariff_id)
        .select(*LINE, "amount", pot=pl.lit(pot.pot))
    )
    return left, steps, left.required_cents + sum(billed.required_cents for billed in pots)


def _by_method(
    part: TariffPart, window: Window, pot: Pot, steps: pl.DataFrame, found: _Found
) -> Pot:
    rule = part.tariff.rule_of(pot.pot)
    window = window if rule.peak_window == "year" else window.month_alone
    counted, required_cents = [window.own], pot.required_cents
    if window.closes:
        counted = [*window.earlier, window.own]
        pot, steps, required_cents = _true_up(window, pot, steps, found)

    required, total = max(required_cents, 0) / 100, total_cost(steps)
    steps = steps.with_columns(pl.col("cost") * (required / total if total else 0))
    holder, intervals = window.own, part.intervals
    if NETWORK_METHODS[rule.method].at_peak:
        holder, peak = window.peak
        intervals = slice(peak, peak + 1)
        whole = (pl.col("cost") * (pl.col("stop") - pl.col("first"))).sort().sum()
        steps = (
            steps.group_by("pool", "element_id", "tariff_id", maintain_order=True)
            .agg(cost=whole, first=pl.lit(peak, pl.Int64), stop=pl.lit(peak + 1, pl.Int64))
            .select(steps.columns)
        )
    assessment = Assessment(
        pot.tariff_id,
        pot.pot,
        rule.method,
        rule.options,
        holder.solved,
        intervals,
        steps,
    )
    found.assessed.append(assessment)
    found.add(
        pot,
        recovery.network_shares(
            assessment.arrays, assessment.method, assessment.cost, required, assessment.options
        ),
        holder.solved.connections,
    )
    if required_cents < 0:
        demand = np.concatenate(
            [month.solved.arrays.select(month.intervals).demand_kwh for month in counted]
        )
        connections = pl.concat(month.solved.connections for month in counted)
        found.add(pot, [pro_rata("network_refund", required_cents / 100, demand)], connections)
    return pot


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
    found = _Found()
    so_far: dict[str, float] = defaultdict(float)
    for part in inputs.tariff_parts:
        tariff = part.tariff
        window = window_of(inputs, solved, part)
        steps = cost_steps(inputs, power_flow, part).with_columns(tariff_id=pl.lit(tariff.id))
        found.tables["costs"].append(steps)
        # A pool that the year's earlier months had is trued up, even if it is gone now.
        to_true_up = window.earlier if window.closes else []
        before = (pot.pot for month in to_true_up for pot in month.settled.network_allocation.pots)
        cents = {}
        for pool in dict.fromkeys(["network", *steps["pool"], *before]):
            # Rounded at the part's edges, so that the parts add up to the month.
            start, so_far[pool] = so_far[pool], so_far[pool] + total_cost(steps.filter(pool=pool))
            cents[pool] = to_cents(so_far[pool]) - to_cents(start)
        surplus = loss_allocation.pot("losses", tariff.id).adjustment_cents
        offsets = _offsets(surplus if tariff.losses.offset_surplus else 0, cents)

        for pool, cost_cents in cents.items():
            pot, own = (
                Pot(tariff.id, pool, cost_cents, -offsets.get(pool, 0)),
                steps.filter(pool=pool),
            )
            if pool in DIRECT_POOLS:
                found.add(pot, [_direct_share(solved, part, pot, own)], solved.connections)
            elif pool == "carry_over":
                demand = solved.arrays.select(part.intervals).demand_kwh
                found.add(
                    pot,
                    [pro_rata("network_carry_over", cost_cents / 100, demand)],
                    solved.connections,
                )
            elif tariff.rule_of(pool).method == LONG_TERM:
                pot, rows = at_set_prices(inputs, intervals.energy, part, pot)
                found.tables["shares"].append(rows)
            else:
                pot = _by_method(part, window, pot, own, found)
            found.pots.append(pot)

    found.tables["assessed_costs"] = [
        steps.clear(),
        *(assessment.steps for assessment in found.assessed),
    ]
    methods = [part.tariff.network.method for part in inputs.tariff_parts]
    at_peak = (assessment for assessment in found.assessed if assessment.method.at_peak)
    return Computed(
        {name: pl.concat(frames) for name, frames in found.tables.items()},
        {
            "pots": [vars(pot) for pot in found.pots],
            "assessments": [assessment.facts() for assessment in found.assessed],
            "method": ", ".join(
                dict.fromkeys(
                    [*methods, *(assessment.method_name for assessment in found.assessed)]
                )
            ),
            "peaks": {
                assessment.tariff_id: assessment.holder.period.label(assessment.intervals.start)
                for assessment in at_peak
            },
            "trues_up": "billed_before" in found.tables,
        },
    )


STAGE = Stage(
    NetworkAllocationOutput,
    "Each meter's unrounded share of each pool of network cost, net of any loss surplus.",
    compute_network_allocation,
    _sources,
)
