"""Stage: loss factors and nodal prices."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from gridsettle.allocation.methods.marginal import reconciliation_factor
from gridsettle.data_contracts.grid import BusIntervals, MeterIntervals, SystemIntervals
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Computed, Stage
from gridsettle.grid.arrays import Complexes, Flags, Floats
from gridsettle.grid.solve.time_series import energised
from gridsettle.metering.connections import active
from gridsettle.metering.findings import interval_starts
from gridsettle.stages.grid.outputs import (
    EnergyBalanceOutput,
    PowerFlowOutput,
    SensitivitiesOutput,
)
from gridsettle.stages.grid.solved_month import solved_period
from gridsettle.stages.long_tables import by_meter, in_parts, long_table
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
        {
            BusIntervals: _bus_rows(power_flow, factors, price),
            MeterIntervals: _meter_rows(power_flow, factors),
            SystemIntervals: system,
        },
        {
            "lowest_loss_factor": float(factors.real.min()),
            "highest_loss_factor": float(factors.real.max()),
        },
        output=lambda stored: SensitivitiesOutput(stored, power_flow, factors),
    )


def _null_unless(frame: pl.DataFrame, live: Flags, columns: list[str]) -> pl.DataFrame:
    if live.all():
        return frame
    return frame.with_columns(pl.when(pl.Series(live.ravel())).then(pl.col(columns)))


def _bus_rows(
    power_flow: PowerFlowOutput, factors: Complexes, price_per_mwh: Floats
) -> Iterator[pl.DataFrame]:
    """Yield the rows of grid.bus_intervals. The first points are the buses."""
    period = power_flow.period
    live = energised(power_flow.grid.topologies, power_flow.grid.topology_index)
    buses = pl.DataFrame({"bus_id": power_flow.bus_ids})
    for part in in_parts(buses.height, period):
        voltage = power_flow.bus_voltages.phasor_pu(part)
        own = factors[part]
        marginal = {
            "loss_factor_p": own.real,
            "loss_factor_q": own.imag,
            "price_p": price_per_mwh * (1 + own.real),
            "price_q": price_per_mwh * own.imag,
        }
        polar = {"vm_pu": np.abs(voltage), "va_degree": np.angle(voltage, deg=True)}
        frame = long_table(buses[part], period, polar | marginal)
        frame = _null_unless(frame, polar["vm_pu"] > 0, ["va_degree"])
        yield _null_unless(frame, live[part], list(marginal))


def _meter_rows(power_flow: PowerFlowOutput, factors: Complexes) -> Iterator[pl.DataFrame]:
    """Yield the rows of grid.meter_intervals, in the order of those of metering.intervals."""
    period = power_flow.period
    meters = power_flow.meters
    connections = meters.energy.connections
    live = energised(power_flow.grid.topologies, power_flow.grid.topology_index)
    for part in by_meter(connections, period):
        points = meters.point_of_connection[part]
        own = factors[points]
        for connection, intervals in zip(*power_flow.overruled_kvarh, strict=True):
            if part.start <= connection < part.stop:
                own.imag[connection - part.start, intervals] = 0
        marginal = {"loss_factor_p": own.real, "loss_factor_q": own.imag}
        frame = long_table(connections[part].select("meter_id"), period, marginal)
        frame = _null_unless(frame, live[points] & meters.is_in_network[part, None], list(marginal))
        held = active(connections[part], period.count)
        yield frame if held.all() else frame.filter(held.ravel())


STAGE = Stage(
    SensitivitiesOutput,
    "Marginal loss factors, and nodal active and reactive prices, for every bus and interval.",
    compute_sensitivities,
    contracts=(BusIntervals, MeterIntervals, SystemIntervals),
)
