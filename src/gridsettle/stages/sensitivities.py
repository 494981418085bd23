"""Stage: loss factors and nodal prices."""

import numpy as np
import polars as pl

from gridsettle.allocation.marginal import reconciliation_factor
from gridsettle.data_contracts.grid import BusIntervals, SystemIntervals
from gridsettle.metering.findings import interval_starts
from gridsettle.stages.code import BILLING
from gridsettle.stages.engine import MonthRun, Output, Stage
from gridsettle.stages.power_flow import by_element


def _compute(run: MonthRun) -> Output:
    results, period = run.results, run.period
    study = results.study_with(results.grid.loss_factors())
    factors, price, voltage = study.loss_factors, study.price_per_mwh, study.grid.voltage_pu
    buses = by_element(
        "bus_id",
        results.bus_ids,
        period,
        vm_pu=np.abs(voltage),
        va_degree=np.angle(voltage, deg=True),
        loss_factor_p=factors.real,
        loss_factor_q=factors.imag,
        price_p=price * (1 + factors.real),
        price_q=price * factors.imag,
    ).with_columns(
        pl.when(pl.col("vm_pu") > 0).then(pl.exclude("bus_id", "interval_start", "vm_pu"))
    )

    to_mw = 1 / 1000 / period.interval_hours
    system = results.system.hstack(results.table("energy_balance", "balance")).with_columns(
        interval_start=interval_starts(period),
        price_per_mwh=price,
        demand_mw=study.kwh.sum(axis=0, where=study.kwh > 0) * to_mw,
        generation_mw=np.abs(study.kwh.sum(axis=0, where=study.kwh < 0)) * to_mw,
        surplus=price * (study.linearised_loss_mw - study.loss_mw) * period.interval_hours,
        reconciliation_factor=reconciliation_factor(study),
        is_peak=np.arange(period.count) == study.peak,
    )
    return Output(
        {BusIntervals: buses, SystemIntervals: system},
        {
            "lowest_loss_factor": float(factors.real.min()),
            "highest_loss_factor": float(factors.real.max()),
        },
    )


STAGE = Stage(
    "sensitivities",
    "Marginal loss factors, and nodal active and reactive prices, for every bus and interval.",
    _compute,
    BILLING,
    upstream=("intervals", "prices", "power_flow", "energy_balance"),
    contracts=(BusIntervals, SystemIntervals),
)
