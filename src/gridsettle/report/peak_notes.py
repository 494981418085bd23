"""What a statement tells the customer about the charges that are set at peaks."""

from collections.abc import Iterator

import polars as pl

from gridsettle.allocation.peaks import PeakRule
from gridsettle.analysis.calculation import Calculation
from gridsettle.data_contracts.components import COMPONENTS, name_in_pot, names_in
from gridsettle.stages.allocation.assessments import Assessment

PEAK_WORDS = {
    "net_import": "peak",
    "demand": "peak of demand",
    "flow": "peak of import or export",
}
OWN_PEAKS = (
    "Each line or transformer is charged when it is most loaded. Your kW and kvar for the use of "
    "the network are means over those times, weighted by cost."
)
SHARED_METER = (
    "You held a meter for part of the time. Its charges at a peak, and their quantities, are "
    "split among its holders by the time for which each held it."
)
TRUE_UP = (
    "This month closes the year. A charge at a peak has the year's quantity, and the year's "
    "amount less what earlier months billed."
)


def peak_notes(calculation: Calculation, lines: pl.DataFrame, account: str) -> list[str]:
    """Return what the quantities of an account's `lines` in kW are, as sentences."""
    notes: list[str] = []
    for assessment in calculation.assessments():
        of_pool = pl.col("component").is_in(names_in(assessment.pool))
        if assessment.peaks and lines.filter(of_pool, tariff_id=assessment.tariff_id).height:
            notes += _notes_on(assessment, account)
    if notes and calculation.settled.network_allocation.trues_up:
        notes.append(TRUE_UP)
    return list(dict.fromkeys(notes))


def _notes_on(assessment: Assessment, account: str) -> Iterator[str]:
    """Yield the sentences on one pool."""
    if assessment.peak_kind == "branch":
        yield OWN_PEAKS
    yield f"{_subject(assessment)} based on {_moments(assessment)}."
    if assessment.tenancy_stretches:
        parts = assessment.tenancy.holdings.filter(account_id=account)["part"]
        if (parts < 1).any():
            yield SHARED_METER


def _subject(assessment: Assessment) -> str:
    """Name the charges of a pool that are set at the network's peaks."""
    if assessment.peak_kind == "branch" or not assessment.method.at_peak:
        residual = COMPONENTS[name_in_pot("network_residual", assessment.pool)]
        return f'The charge "{residual.title}" is'
    if assessment.pool == "network":
        return "Charges per kW are"
    return f"Charges per kW for {assessment.pool.replace('_', ' ')} are"


def _moments(assessment: Assessment) -> str:
    """Name the network's peaks in a pool."""
    assert assessment.peak_kind
    peak = f"the network's {PEAK_WORDS[PeakRule(assessment.peak_kind).system_kind]}"
    starts = sorted(peak.interval_start for peak in assessment.peaks)
    if len(starts) == 1:
        return f"{peak}, in the interval from {starts[0]}"
    listed = ", ".join(starts)
    return f"your mean power at {peak} on {len(starts)} days, in the intervals from {listed}"
