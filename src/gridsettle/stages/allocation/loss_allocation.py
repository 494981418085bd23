"""Stage: the costs that follow the price: energy, losses and unaccounted energy."""

import numpy as np
import polars as pl

from gridsettle.allocation import recovery
from gridsettle.allocation.inputs import Share, SolvedPeriod, pro_rata
from gridsettle.allocation.registry import LOSS_METHODS
from gridsettle.billing.charges import Pot, share_rows
from gridsettle.billing.money import to_cents
from gridsettle.digests import digest
from gridsettle.engine.code_version import BILLING
from gridsettle.engine.runner import MonthRun, Output, Stage
from gridsettle.grid.arrays import Floats
from gridsettle.site.tariffs import Tariff


def _sources(run: MonthRun) -> dict[str, str]:
    return {
        f"tariff: {part.tariff.id}": digest(
            part.first,
            part.stop,
            part.tariff.energy.enabled,
            part.tariff.losses.method,
            part.tariff.losses.options,
        )
        for part in run.tariff_parts
    }


def _pots(study: SolvedPeriod, tariff: Tariff, unaccounted_mw: Floats) -> dict[Pot, list[Share]]:
    method = LOSS_METHODS[tariff.losses.method]
    losses, cost_cents = (
        recovery.loss_shares(study, method, tariff.losses.options),
        to_cents(study.loss_cost),
    )
    surplus_cents = to_cents(recovery.total(losses)) - cost_cents if method.yields_surplus else 0
    pots = {Pot(tariff.id, "losses", cost_cents, surplus_cents): losses}
    if tariff.energy.enabled:
        # Summed interval by interval, where the lines are summed meter by meter.
        cost = float(study.price_per_mwh @ study.kwh.sum(axis=0)) / 1000
        pots[Pot(tariff.id, "energy", to_cents(cost))] = recovery.energy_shares(study)
    if not np.isnan(unaccounted_mw).all():
        cost = float(np.nansum(study.price_per_mwh * unaccounted_mw)) * study.interval_hours
        share = pro_rata("unaccounted_energy", cost, study.demand_kwh)
        pots[Pot(tariff.id, "unaccounted_energy", to_cents(cost))] = [share]
    return pots


def _compute(run: MonthRun) -> Output:
    results = run.results
    unaccounted_mw = results.table("energy_balance", "balance")["unaccounted_mw"].to_numpy()
    pots: dict[Pot, list[Share]] = {}
    for part in run.tariff_parts:
        pots |= _pots(
            results.study.select(part.intervals), part.tariff, unaccounted_mw[part.intervals]
        )
    return Output(
        {
            "shares": pl.concat(
                share_rows(shares, results.connections, pot) for pot, shares in pots.items()
            )
        },
        {
            "pots": [vars(pot) for pot in pots],
            "method": ", ".join(part.tariff.losses.method for part in run.tariff_parts),
        },
    )


STAGE = Stage(
    "loss_allocation",
    "Each meter's unrounded share of losses by the tariff's method, and of energy and "
    "unaccounted energy.",
    _compute,
    BILLING,
    _sources,
    upstream=("intervals", "prices", "power_flow", "energy_balance", "sensitivities"),
)
