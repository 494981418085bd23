"""Share out one pool of network cost: to its own meters, by demand, or by a method."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from gridsettle.allocation import recovery
from gridsettle.allocation.registry import network_method
from gridsettle.allocation.shares import Share, pro_rata
from gridsettle.billing.charges import LINE, Pot, share_rows
from gridsettle.billing.costs import cost_matrix, total_cost
from gridsettle.data_contracts.components import name_in_pot, names_in
from gridsettle.errors import SettlementError
from gridsettle.metering.connections import active
from gridsettle.site.tariffs import TariffPart
from gridsettle.stages.allocation.assessments import Assessment
from gridsettle.stages.allocation.peak_window import Window
from gridsettle.stages.grid.solved_month import SolvedMonth


@dataclass(frozen=True)
class BilledPool:
    """A pot, its rows of `shares`, and what a method was given or a true-up takes back."""

    pot: Pot
    shares: list[pl.DataFrame]
    assessment: Assessment | None = None
    billed_before: pl.DataFrame | None = None


def _rows(pot: Pot, shares: list[Share], connections: pl.DataFrame) -> pl.DataFrame:
    """Return shares as rows, under the names that their components have in the pot."""
    named = [replace(share, component=name_in_pot(share.component, pot.pot)) for share in shares]
    return share_rows(named, connections, pot)


def to_own_meters(
    solved: SolvedMonth, part: TariffPart, pot: Pot, steps: pl.DataFrame
) -> BilledPool:
    """Charge a meter's own assets, interval by interval, to whoever then holds the meter."""
    connections = solved.connections
    meters = steps["element_id"].unique(maintain_order=True).to_list()
    costs = cost_matrix(steps, meters, part.intervals)
    held = active(connections, solved.period.count)[:, part.intervals]
    amount = np.zeros(connections.height)
    hours = np.zeros(connections.height)
    for meter_id, cost in zip(meters, costs, strict=True):
        rows = (connections["meter_id"] == meter_id).to_numpy()
        unheld = (cost > 0) & ~held[rows].any(axis=0)
        if unheld.any():
            raise SettlementError(
                f"Meter {meter_id} has an {pot.pot} asset, and no account at "
                f"{solved.period.label(part.first + unheld.argmax())}.",
                "Correct the asset's meter_id or dates.",
                "assets.csv",
            )
        amount[rows] = held[rows] @ cost
        hours[rows] = held[rows] @ (cost > 0).astype(float) * solved.period.interval_hours
    to_whole_cents = pot.money.to_amount(pot.cost_cents) / (amount.sum() or 1)
    (component,) = names_in(pot.pot)
    share = Share(component, amount * to_whole_cents, hours, "h")
    return BilledPool(pot, [share_rows([share], connections, pot)])


def by_demand(solved: SolvedMonth, part: TariffPart, pot: Pot) -> BilledPool:
    """Share a pot in proportion to the energy withdrawn."""
    demand_kwh = solved.arrays.select(part.intervals).demand_kwh
    (component,) = names_in(pot.pot)
    share = pro_rata(component, pot.money.to_amount(pot.cost_cents), demand_kwh)
    return BilledPool(pot, [share_rows([share], solved.connections, pot)])


def by_method(part: TariffPart, window: Window, pot: Pot, steps: pl.DataFrame) -> BilledPool:
    """Share a pot by the tariff's method. The month that closes a window shares the year's."""
    if part.tariff.rule_of(pot.pot).peak_window != "year":
        window = window.month_alone
    required_cents = pot.required_cents
    billed_before = None
    if window.closes:
        pot, steps, required_cents = _whole_year(window, pot, steps)
        billed_before = _billed_before(window, pot)

    required = pot.money.to_amount(max(required_cents, 0))
    assessment = _assess(part, window, pot, steps, required)
    shares = recovery.network_shares(
        assessment.arrays, assessment.method, assessment.cost, required, assessment.options
    )
    rows = [_rows(pot, shares, assessment.holder.connections)]
    if required_cents < 0:
        rows.append(_refund(window, pot, required_cents))
    return BilledPool(pot, rows, assessment, billed_before)


def _whole_year(window: Window, pot: Pot, steps: pl.DataFrame) -> tuple[Pot, pl.DataFrame, int]:
    """Return what is left of the year's pot, the year's costs, and the cents that it requires."""
    earlier = [stretch.settled.network_allocation for stretch in window.earlier]
    earlier_steps = [month.costs.filter(tariff_id=pot.tariff_id, pool=pot.pot) for month in earlier]
    year_steps = pl.concat([*earlier_steps, steps])
    earlier_pots = [month.pot(pot.pot, pot.tariff_id) for month in earlier]
    year_cents = pot.money.to_cents(total_cost(year_steps))
    left = replace(pot, cost_cents=year_cents - sum(billed.cost_cents for billed in earlier_pots))
    required_cents = left.required_cents + sum(billed.required_cents for billed in earlier_pots)
    return left, year_steps, required_cents


def _billed_before(window: Window, pot: Pot) -> pl.DataFrame:
    """Return the lines by which the window's earlier months collected a pot."""
    lines = pl.concat(stretch.settled.charges.lines for stretch in window.earlier)
    of_pot = lines.filter(pl.col("component").is_in(names_in(pot.pot)), tariff_id=pot.tariff_id)
    return of_pot.select(*LINE, "amount", pot=pl.lit(pot.pot))


def _assess(
    part: TariffPart, window: Window, pot: Pot, steps: pl.DataFrame, required: float
) -> Assessment:
    """Return what the method is given: its intervals, and the costs scaled to `required`."""
    rule = part.tariff.rule_of(pot.pot)
    total = total_cost(steps)
    steps = steps.with_columns(pl.col("cost") * (required / total if total else 0))
    holder = window.current
    intervals = part.intervals
    edition = part.tariff.edition
    if network_method(rule.method, edition).at_peak:
        holder, peak = window.peak
        intervals = slice(peak, peak + 1)
        steps = _in_single_interval(steps, peak)
    return Assessment(
        pot.tariff_id, pot.pot, rule.method, edition, rule.options, holder.solved, intervals, steps
    )


def _in_single_interval(steps: pl.DataFrame, interval: int) -> pl.DataFrame:
    """Move each element's whole cost into one interval."""
    # Sorted, so that the sum does not depend on the order of the rows.
    whole = (pl.col("cost") * (pl.col("stop") - pl.col("first"))).sort().sum()
    return (
        steps.group_by("pool", "element_id", "tariff_id", maintain_order=True)
        .agg(cost=whole, first=pl.lit(interval, pl.Int64), stop=pl.lit(interval + 1, pl.Int64))
        .select(steps.columns)
    )


def _refund(window: Window, pot: Pot, required_cents: int) -> pl.DataFrame:
    """Return the rows that refund a negative pot by demand, over all that the month bills for."""
    stretches = [*window.trued_up, window.current]
    demand_kwh = np.concatenate(
        [stretch.solved.arrays.select(stretch.intervals).demand_kwh for stretch in stretches]
    )
    connections = pl.concat(stretch.solved.connections for stretch in stretches)
    share = pro_rata("network_refund", pot.money.to_amount(required_cents), demand_kwh)
    return _rows(pot, [share], connections)
