"""Stage: loss factors and nodal prices."""

import numpy as np
import polars as pl

from gridsettle.allocation.methods.marginal import reconciliation_factor
from gridsettle.data_contracts.grid import BusIntervals, SystemIntervals
from gridsettle.engine.code_version import BILLING
from gridsettle.engine.runner import MonthRun, Output, Stage
from gridsettle.grid.arrays import Floats
from gridsettle.metering.findings import interval_starts
from gridsettle.stages.long_tables import by_element


def _compute(run: MonthRun) -> Output:
    results, period = run.results, run.period
    study = results.study_with(results.grid.loss_factors())
    factors, price, voltage = study.loss_factors, study.price_per_mwh, study.grid.voltage_pu
    results.remember(study=study)

    def columns(part: slice) -> dict[str, Floats]:
        return {
            "vm_pu": np.abs(voltage[part]),
            "va_degree": np.angle(voltage[part], deg=True),
            "loss_factor_p": factors[part].real,
            "loss_factor_q": factors[part].imag,
            "price_p": price * (1 + factors[part].real),
            "price_q": price * factors[part].imag,
        }

    if_energised = pl.when(pl.col("vm_pu") > 0).then(
        pl.exclude("bus_id", "interval_start", "vm_pu")
    )
    buses = (
        frame if frame["vm_pu"].gt(0).all() else frame.with_columns(if_energised)
        for frame in by_element("bus_id", results.bus_ids, period, columns)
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
