"""The figures per bus that network owners publish."""

import numpy as np
import polars as pl

from gridsettle.analysis.calculation import LOCATIONAL, Calculation
from gridsettle.grid.arrays import Floats


def _weighted(values: Floats, weights: Floats) -> pl.Series:
    with np.errstate(invalid="ignore"):
        return pl.Series((values * weights).sum(axis=1) / weights.sum(axis=1)).fill_nan(None)


def bus_rates(calculation: Calculation) -> pl.DataFrame:
    """Time weights count energised intervals; energy weights are a bus's net energy, unsigned."""
    results = calculation.results
    study, hours = results.study, results.period.interval_hours
    live, mwh = (study.grid.voltage_pu != 0) * 1.0, np.abs(study.grid.withdrawal_mva.real) * hours
    rates = _marginal_rates(calculation)
    figures = {
        "loss_factor": study.loss_factors.real,
        "price_per_mwh": study.price_per_mwh * (1 + study.loss_factors.real),
        "locational_rate_per_mwh": np.full(live.shape, np.nan) if rates is None else rates,
    }
    frame = pl.DataFrame({"bus_id": results.bus_ids, "energy_mwh": mwh.sum(axis=1)}).with_columns(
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
    """Per MWh withdrawn at each bus and interval, if every locational pool has such a rate.

    A rate at the peak is all in that one interval, so its time-weighted mean is what a steady
    load pays.
    """
    results = calculation.results
    rates = np.zeros((len(results.bus_ids), results.period.count))
    for one in calculation.assessments():
        if one.method.by_branch and (not one.method.rates or one.results is not results):
            return None
        if one.method.rates:
            rates[:, one.intervals] += (
                one.method.rates(one.study, one.cost).real / results.period.interval_hours
            )
    return rates


def _billed_rates(calculation: Calculation) -> pl.Series:
    """Otherwise: the locational charges at a bus over its meters' withdrawal plus injection."""
    results, key = calculation.results, ["meter_id", "account_id"]
    billed = (
        calculation.lines.filter(LOCATIONAL)
        .group_by(key)
        .agg(pl.col("amount").sum().cast(pl.Float64))
    )
    mwh = pl.col("mwh")
    at_bus = (
        results.connections.with_columns(mwh=np.abs(results.energy[0]).sum(axis=1) / 1000)
        .join(billed, on=key, how="left")
        .with_columns(pl.col("amount") * (mwh / mwh.sum().over(key)).fill_nan(0))
        .group_by("bus_id")
        .agg(rate=pl.when(mwh.sum() > 0).then(pl.col("amount").sum() / mwh.sum()))
    )
    return pl.Series(results.bus_ids).replace_strict(at_bus["bus_id"], at_bus["rate"], default=None)
