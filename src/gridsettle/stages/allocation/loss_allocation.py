"""Stage: the costs that follow the price: energy, losses and unaccounted energy."""

from dataclasses import replace

import numpy as np
import polars as pl

from gridsettle.allocation import recovery
from gridsettle.allocation.inputs import KWH_PER_MWH
from gridsettle.allocation.methods.published import TableOptions
from gridsettle.allocation.registry import loss_method
from gridsettle.allocation.shares import Share, total
from gridsettle.allocation.sums import Sums
from gridsettle.billing.charges import Pot, pot_rows, share_rows
from gridsettle.data_contracts.allocation import Pots, Shares
from gridsettle.data_contracts.base import USUAL_DECIMALS
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Computed, Stage
from gridsettle.grid.arrays import Floats
from gridsettle.site.tariffs import Tariff
from gridsettle.stages.allocation.fallbacks import fallback_notes, sharing_for
from gridsettle.stages.allocation.outputs import (
    LossAllocationOutput,
)
from gridsettle.stages.allocation.portions import Given, Portion, Question, site_sums
from gridsettle.stages.allocation.published_rates import at_loss_factors, table_sources
from gridsettle.stages.allocation.questions import loss_cost, loss_question
from gridsettle.stages.allocation.stretches import Stretch
from gridsettle.stages.allocation.tariff_digests import loss_rules_digest
from gridsettle.stages.grid.outputs import (
    EnergyBalanceOutput,
    PowerFlowOutput,
    SensitivitiesOutput,
)
from gridsettle.stages.grid.solved_month import SolvedMonth
from gridsettle.stages.metering.outputs import (
    IntervalsOutput,
    PricesOutput,
)


def _sources(inputs: MonthInputs) -> dict[str, str]:
    sources = {f"tariff: {part.tariff.id}": loss_rules_digest(part) for part in inputs.tariff_parts}
    for part in inputs.tariff_parts:
        sources |= table_sources(inputs, part.tariff.losses.options)
    decimals = inputs.snapshot.money.decimals
    if decimals != USUAL_DECIMALS:
        sources["the currency's decimals"] = str(decimals)
    return sources


def _unaccounted_per_hour(month: SolvedMonth, balance: EnergyBalanceOutput) -> Floats:
    """Return the cost of unaccounted energy per hour of each interval; NaN where it is unknown.

    Where the supply is measured by a longer period, nobody knows when the energy went missing,
    so it takes the month's demand-weighted price.
    """
    price = month.prices.price_per_mwh
    if balance.by_long_period.any():
        demand_kwh = month.power_flow.demand_kwh
        mean_price = np.average(price, weights=demand_kwh if demand_kwh.any() else None)
        price = np.where(balance.by_long_period, mean_price, price)
    return price * balance.unaccounted_mw


def _pots(
    inputs: MonthInputs, stretch: Stretch, tariff: Tariff, unaccounted_per_hour: Floats
) -> tuple[dict[Pot, list[Share]], list[str]]:
    """Return the pots of one tariff version, each with its shares, and notes on its table."""
    money = inputs.snapshot.money

    def pot(name: str, cost: float) -> Pot:
        return Pot(tariff.id, name, money.to_cents(cost), decimals=money.decimals)

    month = stretch.solved
    portion = Portion(month, stretch.intervals)
    sharing = sharing_for(tariff.losses.residual, stretch.hours_held, money)
    options = tariff.losses.options
    energy_question = Question(portion, _energy_sums)
    cost_of_losses = loss_cost(portion)
    loss_pot = pot("losses", cost_of_losses)
    notes: list[str] = []
    if isinstance(options, TableOptions):
        (of_energy,) = site_sums([energy_question])
        losses, notes = at_loss_factors(inputs, stretch, options)
        loss_pot = replace(loss_pot, priced_cents=money.to_cents(total(losses)))
    else:
        method = replace(loss_method(tariff.losses.method, tariff.edition), sharing=sharing)
        of_losses, of_energy = site_sums([loss_question(portion, method, options), energy_question])
        losses = recovery.with_shared_loss(of_losses, method, cost_of_losses)
        if method.yields_surplus:
            surplus_cents = money.to_cents(total(losses)) - loss_pot.cost_cents
            loss_pot = replace(loss_pot, adjustment_cents=surplus_cents)
    pots = {loss_pot: losses}
    if tariff.energy.enabled:
        # Summed interval by interval, where the lines are summed meter by meter.
        price = month.prices.price_per_mwh[portion.intervals]
        cost = float(price @ month.power_flow.net_kwh[portion.intervals]) / KWH_PER_MWH
        pots[pot("energy", cost)] = of_energy.shares
    if not np.isnan(unaccounted_per_hour).all():
        cost = float(np.nansum(unaccounted_per_hour)) * month.period.interval_hours
        share = sharing.share("unaccounted_energy", cost, of_energy.energy)
        pots[pot("unaccounted_energy", cost)] = [share]
    return pots, notes


def _energy_sums(given: Given) -> Sums:
    return Sums.of(given.period, recovery.energy_shares(given.period))


def compute_loss_allocation(
    inputs: MonthInputs,
    intervals: IntervalsOutput,
    prices: PricesOutput,
    power_flow: PowerFlowOutput,
    energy_balance: EnergyBalanceOutput,
    sensitivities: SensitivitiesOutput,
) -> Computed[LossAllocationOutput]:
    """Share out the cost of losses, energy and unaccounted energy under each tariff version."""
    month = SolvedMonth(intervals, prices, power_flow, sensitivities)
    unaccounted = _unaccounted_per_hour(month, energy_balance)
    pots: dict[Pot, list[Share]] = {}
    notes = []
    for part in inputs.tariff_parts:
        stretch = Stretch(month, part.intervals)
        own_pots, on_table = _pots(inputs, stretch, part.tariff, unaccounted[part.intervals])
        pots |= own_pots
        notes += on_table
    rows = pl.concat(share_rows(shares, month.connections, pot) for pot, shares in pots.items())
    methods = ", ".join(part.tariff.losses.method for part in inputs.tariff_parts)
    notes += [note for pot, shares in pots.items() for note in fallback_notes(shares, pot)]
    return Computed({Shares: rows, Pots: pot_rows(pots)}, {"method": methods, "notes": notes})


STAGE = Stage(
    LossAllocationOutput,
    "Each meter's unrounded share of losses by the tariff's method, and of energy and "
    "unaccounted energy.",
    compute_loss_allocation,
    _sources,
    contracts=(Shares, Pots),
)
