"""Stage: loss factors and nodal prices."""

import numpy as np
import polars as pl

from gridsettle.allocation.methods.marginal import reconciliation_factor
from gridsettle.data_contracts.grid import BusIntervals, SystemIntervals
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Computed, Stage
from gridsettle.grid.arrays import Floats
from gridsettle.metering.findings import interval_starts
from gridsettle.stages.grid.outputs import (
    EnergyBalanceOutput,
    PowerFlowOutput,
    SensitivitiesOutput,
)
from gridsettle.stages.grid.solved_month import solved_period
from gridsettle.stages.long_tables import by_element
from gridsettle.stages.metering.outputs import (
    IntervalsOutput,
    PricesOutput,
)


def compute_sensitivities(
    inputs: MonthInputs,
    intervals: IntervalsOutput,
    prices: PricesOutput,
    power_flow: PowerFlowOutput,
    energy_balance: EnergyBalanceOutput,
) -> Computed[SensitivitiesOutput]:
    """Compute every bus's loss factors and nodal prices, and the system's totals."""
    period = inputs.period
    factors = power_flow.grid.loss_factors()
    solved = solved_period(intervals, prices, power_flow, factors)
    price = prices.price_per_mwh
    voltage = power_flow.grid.voltage_pu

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
        for frame in by_element("bus_id", power_flow.bus_ids, period, columns)
    )

    to_mw = 1 / 1000 / period.interval_hours
    system = power_flow.system.hstack(energy_balance.balance).with_columns(
        interval_start=interval_starts(period),
        price_per_mwh=price,
        demand_mw=solved.kwh.sum(axis=0, where=solved.kwh > 0) * to_mw,
        generation_mw=np.abs(solved.kwh.sum(axis=0, where=solved.kwh < 0)) * to_mw,
        surplus=price * (solved.linearised_loss_mw - solved.loss_mw) * period.interval_hours,
        reconciliation_factor=reconciliation_factor(solved),
        is_peak=np.arange(period.count) == solved.peak,
    )
    return Computed(
        {BusIntervals: buses, SystemIntervals: system},
        {
            "lowest_loss_factor": float(factors.real.min()),
            "highest_loss_factor": float(factors.real.max()),
        },
        output=lambda stored: SensitivitiesOutput(stored, factors),
    )


STAGE = Stage(
    SensitivitiesOutput,
    "Marginal loss factors, and nodal active and reactive prices, for every bus and interval.",
    compute_sensitivities,
    contracts=(BusIntervals, SystemIntervals),
)
