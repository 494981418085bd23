"""The figures per bus that network owners publish."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from gridsettle.allocation.inputs import KWH_PER_MWH
from gridsettle.allocation.method import NetworkMethod
from gridsettle.analysis.calculation import Calculation
from gridsettle.data_contracts.components import METHOD_POTS, locational_names
from gridsettle.grid.arrays import Floats
from gridsettle.grid.linear import selection
from gridsettle.stages.allocation.assessments import Assessment
from gridsettle.stages.allocation.portions import Answer, Given, Portion, Question, answers
from gridsettle.stages.allocation.stretches import Stretch

RATE = "locational_rate_per_mwh"
FIGURES = ("loss_factor", "price_per_mwh", RATE)
WEIGHTS = ("time", "energy")


def bus_rates(calculation: Calculation, sections: Sequence[int] | None = None) -> pl.DataFrame:
    """Return each bus's mean loss factor, nodal price and locational rate in the month.

    Time weights count energised intervals. Energy weights are a bus's net energy, unsigned.
    `sections` are those to list, by default all.
    """
    solved = calculation.settled.solved
    month = Portion(solved, slice(0, solved.period.count))
    sums = _by_bus(answers([Question(month, _loss_sums)], sections=sections))
    assessments = calculation.assessments()
    has_rates = all(_has_marginal_rates(assessment) for assessment in assessments)
    rate_sums = [
        _by_bus(_rate_sums(assessment, sections))
        for assessment in assessments
        if has_rates and assessment.method.rates and assessment.steps.height
    ]
    no_rates = sums.with_columns(pl.lit(0.0).alias(f"{RATE}_{kind}") for kind in WEIGHTS)
    sums = pl.concat([no_rates, *rate_sums], how="diagonal").group_by("bus_id").sum().sort("bus_id")
    frame = sums.select(
        pl.lit(calculation.run.month).alias("month"),
        "bus_id",
        pl.col("weight_energy").alias("energy_mwh"),
        *(
            (pl.col(f"{name}_{kind}") / pl.col(f"weight_{kind}"))
            .fill_nan(None)
            .alias(f"{name}_{kind}_weighted")
            for name in FIGURES
            for kind in WEIGHTS
        ),
    )
    if has_rates:
        return frame
    return frame.with_columns(
        locational_rate_per_mwh_time_weighted=pl.lit(None, pl.Float64),
        locational_rate_per_mwh_energy_weighted=_billed_rates(calculation, frame["bus_id"]),
    )


def _by_bus(found: Iterable[Answer[pl.DataFrame]]) -> pl.DataFrame:
    return pl.concat(answer.value for answer in found).group_by("bus_id").sum()


def _weighted_sums(given: Given, figures: dict[str, Floats | float]) -> pl.DataFrame:
    """Return each bus's sums of some figures, which are buses by intervals, by both `WEIGHTS`."""
    period = given.period
    rows = given.piece.rows
    # The first points are the buses themselves. Others are some phases of a bus.
    buses = len(rows.bus_ids)
    at_bus = selection(np.array([rows.row_of_bus[bus_id] for bus_id, _ in rows.points]), buses)
    live = given.piece.live_points[:buses, given.intervals - given.piece.intervals.start]
    mwh = np.abs(at_bus.T @ period.grid.withdrawal_mva.real) * period.interval_hours
    return pl.DataFrame({"bus_id": rows.bus_ids}).with_columns(
        pl.Series(f"{name}_{kind}", (values * weights).sum(axis=1))
        for name, values in figures.items()
        for kind, weights in zip(WEIGHTS, (live, mwh), strict=True)
    )


def _loss_sums(given: Given) -> pl.DataFrame:
    loss_factor = given.period.loss_factors.real[: len(given.piece.rows.bus_ids)]
    price = given.period.price_per_mwh * (1 + loss_factor)
    return _weighted_sums(
        given, {"weight": 1.0, "loss_factor": loss_factor, "price_per_mwh": price}
    )


def _has_marginal_rates(assessment: Assessment) -> bool:
    """Say whether a pool's locational charges, if it has any, are rates in this month."""
    method = assessment.method
    in_other_months = any(month != str(assessment.stretch.month) for month in assessment.months)
    return not method.by_branch or (method.rates is not None and not in_other_months)


def _rate_sums(
    assessment: Assessment, sections: Sequence[int] | None
) -> Iterable[Answer[pl.DataFrame]]:
    """Ask for the sums of a pool's rate per MWh withdrawn.

    A rate at peaks is all in those intervals, so its time-weighted mean is what a steady load pays.
    """
    (portion,) = assessment.portions()
    question = Question(portion, partial(_rate_sums_in_piece, assessment.method))
    return answers([question], (assessment.method, assessment.options), sections)


def _rate_sums_in_piece(method: NetworkMethod[Any], given: Given) -> pl.DataFrame:
    assert method.rates
    per_mw = method.rates(given.period, given.branch_cost)[: len(given.piece.rows.bus_ids)].real
    return _weighted_sums(given, {RATE: per_mw / given.period.interval_hours})


def _billed_rates(calculation: Calculation, bus_ids: pl.Series) -> pl.Series:
    """Return the locational charges at each bus over its meters' withdrawal plus injection."""
    solved = calculation.settled.solved
    key = ["meter_id", "account_id"]
    billed = (
        calculation.scan_lines()
        .filter(pl.col("component").is_in(locational_names(*METHOD_POTS)))
        .group_by(key)
        .agg(pl.col("amount").sum().cast(pl.Float64))
        .collect()
    )
    kwh = Stretch(solved, slice(0, solved.period.count)).active_use.absolute
    mwh = pl.col("mwh")
    at_bus = (
        solved.connections.with_columns(mwh=kwh / KWH_PER_MWH)
        .join(billed, on=key, how="left")
        .with_columns(pl.col("amount") * (mwh / mwh.sum().over(key)).fill_nan(0))
        .group_by("bus_id")
        .agg(rate=pl.when(mwh.sum() > 0).then(pl.col("amount").sum() / mwh.sum()))
    )
    return bus_ids.replace_strict(at_bus["bus_id"], at_bus["rate"], default=None)
