"""The figures per bus that network owners publish."""

import numpy as np
import polars as pl

from gridsettle.allocation.inputs import KWH_PER_MWH
from gridsettle.analysis.calculation import Calculation
from gridsettle.data_contracts.components import METHOD_POTS, locational_names
from gridsettle.grid.arrays import Flags, Floats
from gridsettle.grid.linear import selection
from gridsettle.grid.solve.time_series import energised


def _weighted(values: Floats, weights: Floats | Flags) -> pl.Series:
    """Return the weighted mean of each row, or null where its weights are all zero."""
    with np.errstate(invalid="ignore"):
        return pl.Series((values * weights).sum(axis=1) / weights.sum(axis=1)).fill_nan(None)


def bus_rates(calculation: Calculation) -> pl.DataFrame:
    """Return each bus's mean loss factor, nodal price and locational rate in the month.

    Time weights count energised intervals. Energy weights are a bus's net energy, unsigned.
    """
    solved = calculation.settled.solved
    arrays = solved.arrays
    hours = solved.period.interval_hours
    rows = solved.power_flow.rows
    # The first points are the buses themselves. Others are some phases of a bus.
    buses = slice(len(rows.bus_ids))
    at_bus = selection(np.array([rows.row_of_bus[bus_id] for bus_id, _ in rows.points]), buses.stop)
    live = energised(arrays.grid.topologies, arrays.grid.topology_index)[buses]
    mwh = np.abs(at_bus.T @ arrays.grid.withdrawal_mva.real) * hours
    loss_factor = arrays.loss_factors.real[buses]
    rates = _marginal_rates(calculation)
    figures = {
        "loss_factor": loss_factor,
        "price_per_mwh": arrays.price_per_mwh * (1 + loss_factor),
        "locational_rate_per_mwh": np.full(live.shape, np.nan) if rates is None else rates,
    }
    frame = pl.DataFrame({"bus_id": rows.bus_ids, "energy_mwh": mwh.sum(axis=1)}).with_columns(
        _weighted(values, weights).alias(f"{name}_{kind}_weighted")
        for name, values in figures.items()
        for kind, weights in (("time", live), ("energy", mwh))
    )
    if rates is None:
        frame = frame.with_columns(
            locational_rate_per_mwh_energy_weighted=_billed_rates(calculation)
        )
    return frame.select(pl.lit(calculation.run.month).alias("month"), pl.all())


def _marginal_rates(calculation: Calculation) -> Floats | None:
    """Return the rate per MWh withdrawn, as buses by intervals, if every locational pool has one.

    A rate at peaks is all in those intervals, so its time-weighted mean is what a steady load pays.
    """
    solved = calculation.settled.solved
    rates = np.zeros((len(solved.power_flow.bus_ids), solved.period.count))
    for assessment in calculation.assessments():
        method = assessment.method
        in_other_months = any(month != str(solved.month) for month in assessment.months)
        if method.by_branch and (not method.rates or in_other_months):
            return None
        if method.rates:
            for portion in assessment.portions():
                per_mw = method.rates(portion.arrays, portion.matrix())[: len(rates)].real
                rates[:, portion.intervals] += per_mw / solved.period.interval_hours
    return rates


def _billed_rates(calculation: Calculation) -> pl.Series:
    """Return the locational charges at each bus over its meters' withdrawal plus injection."""
    solved = calculation.settled.solved
    key = ["meter_id", "account_id"]
    billed = (
        calculation.lines.filter(pl.col("component").is_in(locational_names(*METHOD_POTS)))
        .group_by(key)
        .agg(pl.col("amount").sum().cast(pl.Float64))
    )
    mwh = pl.col("mwh")
    at_bus = (
        solved.connections.with_columns(
            mwh=np.abs(solved.intervals.energy.kwh).sum(axis=1) / KWH_PER_MWH
        )
        .join(billed, on=key, how="left")
        .with_columns(pl.col("amount") * (mwh / mwh.sum().over(key)).fill_nan(0))
        .group_by("bus_id")
        .agg(rate=pl.when(mwh.sum() > 0).then(pl.col("amount").sum() / mwh.sum()))
    )
    return pl.Series(solved.power_flow.bus_ids).replace_strict(
        at_bus["bus_id"], at_bus["rate"], default=None
    )
