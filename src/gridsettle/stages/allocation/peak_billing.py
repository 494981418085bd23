"""Share out a pool by a method that has a peak."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from gridsettle.allocation.peak_shares import (
    BilledMeters,
    at_system_peaks,
    peak_weights,
    residual_at_peaks,
)
from gridsettle.allocation.peaks import PeakRule
from gridsettle.allocation.residuals import Use
from gridsettle.allocation.shares import Share, total
from gridsettle.allocation.sums import Sums, by_component
from gridsettle.errors import counted, first_few
from gridsettle.grid.arrays import Floats
from gridsettle.periods import Month
from gridsettle.stages.allocation.assessments import Assessment
from gridsettle.stages.allocation.billed_pools import Lines, Pool
from gridsettle.stages.allocation.peak_search import Peak, branch_peaks, system_peaks
from gridsettle.stages.allocation.peak_window import Window
from gridsettle.stages.allocation.portions import Portion, Question, site_sums
from gridsettle.stages.allocation.questions import (
    measure_question,
    network_question,
    own_peaks_question,
)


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
        own = branch_peaks(window.stretches, rule.count)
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
    peaks, located = _at_peaks(assessment)
    if assessment.peak_kind == "branch":
        residual = residual_at_peaks(method.residual, peaks, amount - total(located), sharing)
        shares = [*located, residual]
    elif method.at_peak:
        shares = at_system_peaks(method.residual, peaks, amount, sharing)
    else:
        shares = [residual_at_peaks(method.residual, peaks, amount, sharing)]
    lines = Lines([tenancy.split(share) for share in shares], tenancy.holdings)
    return PeakCharges(lines, [peak.energy for peak in peaks])


def _at_peaks(assessment: Assessment) -> tuple[list[Sums], list[Share]]:
    """Return the meters' sums at each of the network's peaks, and their shares at the branches'.

    Each month is opened once, and each of its pieces is solved once.
    """
    method = assessment.method
    options = assessment.options
    tenancy = assessment.tenancy
    weights = _own_peak_weights(assessment)
    at_peak: dict[Peak, Sums] = {}
    located: list[Share] = []
    for month in sorted({peak.month for peak in assessment.peaks} | weights.keys()):
        holder = assessment.solved_month(Month.parse(month))
        steps = assessment.steps.filter(assessed_month=month)
        peaks = [peak for peak in assessment.peaks if peak.month == month]
        questions = [
            _peak_question(assessment, Portion(holder, np.array([peak.interval]), steps))
            for peak in peaks
        ]
        if month in weights:
            own_peaks = Portion(holder, np.unique(steps["first"].to_numpy()), steps)
            questions.append(own_peaks_question(own_peaks, method, options, weights[month]))
        meters = BilledMeters(tenancy.places_of(holder.connections), tenancy.meters.height)
        found = site_sums(questions, (method, options) if month in weights else None)
        powers = [meters.powers(sums, holder.period.interval_hours) for sums in found]
        if month in weights:
            located = by_component([*located, *powers.pop().shares])
        at_peak |= dict(zip(peaks, powers, strict=True))
    return [at_peak[peak] for peak in assessment.peaks], located


def _peak_question(assessment: Assessment, peak: Portion) -> Question[Sums]:
    """Ask what a peak of the network bears: the method's shares too, if the cost lies in it."""
    method = assessment.method
    if method.at_peak and assessment.peak_kind != "branch":
        return network_question(peak, method, assessment.options, method.residual)
    return measure_question(Portion(peak.holder, peak.intervals), method.residual)


def _own_peak_weights(assessment: Assessment) -> dict[str, Floats]:
    """Return, by month, the weight of each interval that is some branch's own peak."""
    if assessment.peak_kind != "branch":
        return {}
    costs = (
        assessment.steps.group_by("assessed_month", "first")
        .agg(pl.col("cost").sort().sum())
        .sort("assessed_month", "first")
        .partition_by("assessed_month", as_dict=True)
    )
    weights = peak_weights([own["cost"].to_numpy() for own in costs.values()])
    return {str(month): weight for (month,), weight in zip(costs, weights, strict=True)}
