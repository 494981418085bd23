"""Share out a pool by a method that has a peak."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from gridsettle.allocation.peak_shares import (
    Moments,
    at_branch_peaks,
    at_system_peaks,
    residual_at_peaks,
)
from gridsettle.allocation.peaks import PeakRule
from gridsettle.allocation.residuals import Use, by_energy
from gridsettle.allocation.shares import total
from gridsettle.errors import counted, first_few
from gridsettle.periods import Month
from gridsettle.stages.allocation.assessments import Assessment, Portion
from gridsettle.stages.allocation.billed_pools import Lines, Pool
from gridsettle.stages.allocation.peak_search import branch_peaks, system_peaks
from gridsettle.stages.allocation.peak_window import Window


@dataclass(frozen=True, eq=False)
class PeakCharges:
    """The lines that are set at peaks, and each billed meter's kW at the network's."""

    lines: Lines
    power: list[Use]


def at_peaks(assessment: Assessment, window: Window, rule: PeakRule) -> Assessment:
    """Give an assessment its peaks. If its method bills at them, move the costs there."""
    peaks = system_peaks(window.stretches, rule)
    assessment = replace(
        assessment,
        peak_kind=rule.kind,
        peaks=tuple(peaks),
        tenancy_stretches=tuple(window.billed),
    )
    if not assessment.method.at_peak:
        return assessment
    # Sorted, so that the sum does not depend on the order of the rows.
    whole = (pl.col("cost") * (pl.col("stop") - pl.col("first"))).sort().sum()
    costs = assessment.steps.group_by("pool", "element_id", "tariff_id", maintain_order=True).agg(
        cost=whole
    )
    if rule.kind == "branch":
        own = branch_peaks(window.stretches, costs["element_id"].to_list(), rule.count)
        steps = costs.join(own, on="element_id", maintain_order="left_right")
    else:
        shared = pl.DataFrame(
            {
                "assessed_month": [peak.month for peak in peaks],
                "first": [peak.interval for peak in peaks],
            }
        ).with_columns(loading_percent=pl.lit(None, pl.Float64))
        steps = costs.join(shared, how="cross", maintain_order="left_right")
    steps = steps.with_columns(
        cost=pl.col("cost") / pl.len().over("element_id"), stop=pl.col("first") + 1
    )
    return replace(assessment, steps=steps.select(assessment.steps.columns))


def too_few_days(assessment: Assessment, rule: PeakRule) -> list[str]:
    """Return a sentence if the network, or any branch, has fewer days than the rule has peaks."""
    wanted = f"Tariff {assessment.tariff_id} bills {assessment.pool} on {rule.count} peaks"
    days = len(assessment.peaks)
    notes = []
    if days < rule.count:
        notes.append(f"{wanted}, and has only {counted(days, 'day')}: each has a peak.")
    if rule.kind == "branch":
        counts = assessment.steps.group_by("element_id", maintain_order=True).len()
        if short := counts.filter(pl.col("len") < days)["element_id"].to_list():
            notes.append(
                f"{wanted}, and branch {first_few(short)} is in the model on fewer days: each of "
                "those has a peak."
            )
    return notes


def peak_charges(pool: Pool, assessment: Assessment, amount: float) -> PeakCharges:
    """Share an amount at the peaks: the whole cost, or else what the method has left of it."""
    method = assessment.method
    tenancy = assessment.tenancy
    sharing = pool.sharing(tenancy.meter_hours)
    peaks, branch_months = _moments(assessment)
    if assessment.peak_kind == "branch":
        shares = at_branch_peaks(method, assessment.options, branch_months)
        shares.append(residual_at_peaks(method.residual, peaks, amount - total(shares), sharing))
    elif method.at_peak:
        shares = at_system_peaks(method, assessment.options, peaks, amount, sharing)
    else:
        shares = [residual_at_peaks(method.residual, peaks, amount, sharing)]
    lines = Lines([tenancy.split(share) for share in shares], tenancy.holdings)
    return PeakCharges(lines, [peak.use(by_energy) for peak in peaks])


def _moments(assessment: Assessment) -> tuple[list[Moments], list[Moments]]:
    """Return each of the network's peaks, and for each month those of the branches in it.

    Each month is opened once, and only a copy of these intervals is kept.
    """
    tenancy = assessment.tenancy
    has_own_peaks = assessment.peak_kind == "branch"
    costs_at_system_peaks = assessment.method.at_peak and not has_own_peaks

    def moments(portion: Portion) -> Moments:
        meters = tenancy.places_of(portion.holder.connections)
        return Moments(portion.arrays, meters, tenancy.meters.height, portion.matrix())

    at_peak = {}
    branch_months = []
    months = {peak.month for peak in assessment.peaks}
    for month in sorted(months | set(assessment.months if has_own_peaks else ())):
        holder = assessment.solved_month(Month.parse(month))
        steps = assessment.steps.filter(assessed_month=month)
        if has_own_peaks and steps.height:
            intervals = np.unique(steps["first"].to_numpy())
            branch_months.append(moments(Portion(holder, intervals, steps)))
        for peak in assessment.peaks:
            if peak.month == month:
                own = steps.filter(first=peak.interval) if costs_at_system_peaks else steps.clear()
                at_peak[peak] = moments(Portion(holder, np.array([peak.interval]), own))
    return [at_peak[peak] for peak in assessment.peaks], branch_months
