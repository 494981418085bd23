"""Stage: the costs that follow the price: energy, losses and unaccounted energy."""

import numpy as np
import polars as pl

from gridsettle.allocation import recovery
from gridsettle.allocation.inputs import Share, SolvedPeriod, pro_rata
from gridsettle.allocation.registry import LOSS_METHODS
from gridsettle.billing.charges import Pot, share_rows
from gridsettle.billing.money import to_cents
from gridsettle.digests import digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Computed, Stage
from gridsettle.grid.arrays import Floats
from gridsettle.site.tariffs import Tariff
from gridsettle.stages.allocation.outputs import (
    LossAllocationOutput,
)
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
    return {
        f"tariff: {part.tariff.id}": digest(
            part.first,
            part.stop,
            part.tariff.energy.enabled,
            part.tariff.losses.method,
            part.tariff.losses.options,
        )
        for part in inputs.tariff_parts
    }


def _pots(solved: SolvedPeriod, tariff: Tariff, unaccounted_mw: Floats) -> dict[Pot, list[Share]]:
    method = LOSS_METHODS[tariff.losses.method]
    losses, cost_cents = (
        recovery.loss_shares(solved, method, tariff.losses.options),
        to_cents(solved.loss_cost),
    )
    surplus_cents = to_cents(recovery.total(losses)) - cost_cents if method.yields_surplus else 0
    pots = {Pot(tariff.id, "losses", cost_cents, surplus_cents): losses}
    if tariff.energy.enabled:
        # Summed interval by interval, where the lines are summed meter by meter.
        cost = float(solved.price_per_mwh @ solved.kwh.sum(axis=0)) / 1000
        pots[Pot(tariff.id, "energy", to_cents(cost))] = recovery.energy_shares(solved)
    if not np.isnan(unaccounted_mw).all():
        cost = float(np.nansum(solved.price_per_mwh * unaccounted_mw)) * solved.interval_hours
        share = pro_rata("unaccounted_energy", cost, solved.demand_kwh)
        pots[Pot(tariff.id, "unaccounted_energy", to_cents(cost))] = [share]
    return pots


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
    unaccounted_mw = energy_balance.unaccounted_mw
    pots: dict[Pot, list[Share]] = {}
    for part in inputs.tariff_parts:
        pots |= _pots(
            month.arrays.select(part.intervals), part.tariff, unaccounted_mw[part.intervals]
        )
    return Computed(
        {
            "shares": pl.concat(
                share_rows(shares, month.connections, pot) for pot, shares in pots.items()
            )
        },
        {
            "pots": [vars(pot) for pot in pots],
            "method": ", ".join(part.tariff.losses.method for part in inputs.tariff_parts),
        },
    )


STAGE = Stage(
    LossAllocationOutput,
    "Each meter's unrounded share of losses by the tariff's method, and of energy and "
    "unaccounted energy.",
    compute_loss_allocation,
    _sources,
)
