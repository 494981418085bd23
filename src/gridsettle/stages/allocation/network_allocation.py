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
from gridsettle.engine.code_version import BILLING
from gridsettle.engine.runner import MonthRun, Output, Stage
from gridsettle.errors import SettlementError
from gridsettle.metering.connections import active
from gridsettle.site.tariffs import LONG_TERM, TariffPart
from gridsettle.stages.allocation.assessments import STAGE_NAME, Assessment
from gridsettle.stages.allocation.cost_steps import cost_steps, costs_digest
from gridsettle.stages.allocation.peak_window import Window, window_of, window_sources
from gridsettle.stages.allocation.set_prices import at_set_prices, prices_of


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


def _sources(run: MonthRun) -> dict[str, str]:
    sources = {"costs": costs_digest(run)}
    for part in run.tariff_parts:
        tariff = part.tariff
        rules = tariff.model_dump(include={"network", "pools"}), tariff.losses.offset_surplus
        revenue = tariff.revenue.allowed, tariff.revenue.carried_in.get(run.month.year)
        sources[f"tariff: {tariff.id}"] = digest(part.first, part.stop, rules, revenue)
        sources |= window_sources(run, part)
        if tariff.network.method == LONG_TERM:
            sources[f"long-term prices: {tariff.id}"] = digest(prices_of(run, part))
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


def _connections(run: MonthRun, part: TariffPart, pot: Pot, steps: pl.DataFrame) -> Share:
    """Whoever holds the meter in an interval pays for that interval."""
    connections, meters = (
        run.results.connections,
        steps["element_id"].unique(maintain_order=True).to_list(),
    )
    cost, held = (
        cost_matrix(steps, meters, part.intervals),
        active(connections, run.period.count)[:, part.intervals],
    )
    amount, hours = np.zeros((2, connections.height))
    for meter_id, own in zip(meters, cost, strict=True):
        rows = (connections["meter_id"] == meter_id).to_numpy()
        if (unheld := (own > 0) & ~held[rows].any(axis=0)).any():
            raise SettlementError(
                f"Meter {meter_id} has an {pot.pot} asset, and no account at "
                f"{run.period.label(part.first + unheld.argmax())}.",
                "Correct the asset's meter_id or dates.",
                "assets.csv",
            )
        amount[rows], hours[rows] = (
            held[rows] @ own,
            held[rows] @ (own > 0).astype(float) * run.period.interval_hours,
        )
    return Share("", amount * (pot.cost_cents / 100 / (amount.sum() or 1)), hours, "h")


def _true_up(
    window: Window, pot: Pot, steps: pl.DataFrame, found: _Found
) -> tuple[Pot, pl.DataFrame, int]:
    """What is left of the year's pot, the year's costs, and the cents that the year requires."""
    earlier, own = (
        [one.results for one in window.earlier],
        {"tariff_id": pot.tariff_id, "pool": pot.pot},
    )
    steps = pl.concat([*(one.table(STAGE_NAME, "costs").filter(**own) for one in earlier), steps])
    pots = [one.pot(STAGE_NAME, pot.pot, pot.tariff_id) for one in earlier]
    year_cents = to_cents(total_cost(steps))
    left = replace(pot, cost_cents=year_cents - sum(one.cost_cents for one in pots))
    components = [
        _component(pot.pot, f"network_{part}")
        for part in ("active", "reactive", "use", "residual", "refund")
    ]
    found.tables["billed_before"].append(
        pl.concat(one.table("charges", "billing.charges") for one in earlier)
        .filter(pl.col("component").is_in(components), tariff_id=pot.tariff_id)
        .select(*LINE, "amount", pot=pl.lit(pot.pot))
    )
    return left, steps, left.required_cents + sum(one.required_cents for one in pots)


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
    one = Assessment(
        pot.tariff_id,
        pot.pot,
        rule.method,
        rule.options,
        holder.month,
        holder.results,
        intervals,
        steps,
    )
    found.assessed.append(one)
    found.add(
        pot,
        recovery.network_shares(one.study, one.method, one.cost, required, one.options),
        holder.results.connections,
    )
    if required_cents < 0:
        demand = np.concatenate(
            [month.results.study.select(month.intervals).demand_kwh for month in counted]
        )
        connections = pl.concat(month.results.connections for month in counted)
        found.add(pot, [pro_rata("network_refund", required_cents / 100, demand)], connections)
    return pot


def _compute(run: MonthRun) -> Output:
    found, results = _Found(), run.results
    so_far: dict[str, float] = defaultdict(float)
    for part in run.tariff_parts:
        tariff, window = part.tariff, window_of(run, part)
        steps = cost_steps(run, part).with_columns(tariff_id=pl.lit(tariff.id))
        found.tables["costs"].append(steps)
        # A pool that the year's earlier months had is trued up, even if it is gone now.
        before = (
            pot.pot
            for one in window.earlier * window.closes
            for pot in one.results.pots(STAGE_NAME)
        )
        cents = {}
        for pool in dict.fromkeys(["network", *steps["pool"], *before]):
            # Rounded at the part's edges, so that the parts add up to the month.
            start, so_far[pool] = so_far[pool], so_far[pool] + total_cost(steps.filter(pool=pool))
            cents[pool] = to_cents(so_far[pool]) - to_cents(start)
        surplus = results.pot("loss_allocation", "losses", tariff.id).adjustment_cents
        offsets = _offsets(surplus if tariff.losses.offset_surplus else 0, cents)

        for pool, cost_cents in cents.items():
            pot, own = (
                Pot(tariff.id, pool, cost_cents, -offsets.get(pool, 0)),
                steps.filter(pool=pool),
            )
            if pool in DIRECT_POOLS:
                found.add(pot, [_connections(run, part, pot, own)], results.connections)
            elif pool == "carry_over":
                demand = results.study.select(part.intervals).demand_kwh
                found.add(
                    pot,
                    [pro_rata("network_carry_over", cost_cents / 100, demand)],
                    results.connections,
                )
            elif tariff.rule_of(pool).method == LONG_TERM:
                pot, rows = at_set_prices(run, part, pot)
                found.tables["shares"].append(rows)
            else:
                pot = _by_method(part, window, pot, own, found)
            found.pots.append(pot)

    found.tables["assessed_costs"] = [steps.clear(), *(one.steps for one in found.assessed)]
    methods = [part.tariff.network.method for part in run.tariff_parts]
    at_peak = (one for one in found.assessed if one.method.at_peak)
    return Output(
        {name: pl.concat(frames) for name, frames in found.tables.items()},
        {
            "pots": [vars(pot) for pot in found.pots],
            "assessments": [one.facts() for one in found.assessed],
            "method": ", ".join(
                dict.fromkeys([*methods, *(one.method_name for one in found.assessed)])
            ),
            "peaks": {
                one.tariff_id: one.results.period.label(one.intervals.start) for one in at_peak
            },
            "trues_up": "billed_before" in found.tables,
        },
    )


STAGE = Stage(
    STAGE_NAME,
    "Each meter's unrounded share of each pool of network cost, net of any loss surplus.",
    _compute,
    BILLING,
    _sources,
    upstream=("intervals", "power_flow", "sensitivities", "loss_allocation"),
)
