"""A run in a few lines."""

from dataclasses import dataclass

import polars as pl

from gridsettle.allocation.methods.long_term import LONG_TERM
from gridsettle.allocation.peaks import PeakRule
from gridsettle.allocation.registry import LATEST_EDITION
from gridsettle.billing.carry_over import carry_over_warnings
from gridsettle.billing.money import Money
from gridsettle.engine.snapshot import Snapshot
from gridsettle.errors import SettlementError, counted, first_few
from gridsettle.operations.late_data import late_losers
from gridsettle.stages.allocation.assessments import Assessment
from gridsettle.stages.allocation.peak_window import assessments_of
from gridsettle.stages.settled_month import SettledMonth
from gridsettle.warehouse.catalog import RunRecord
from gridsettle.warehouse.store import Store

MAX_QUARANTINE_LINES = 8
MAX_FILE_NOTES = 3
MAX_PEAKS = 3


@dataclass(frozen=True)
class Summary:
    """A run's energy and peak, its pots, and what a person should know before issuing it.

    `pots` has the columns pot, cost, loss_surplus, required and collected, in `currency`.
    """

    overview: list[str]
    currency: str
    pots: pl.DataFrame
    remarks: list[str]

    def lines(self) -> list[str]:
        """Return it all as plain text."""
        header = _pot_line(f"Pot, {self.currency}", "cost", "loss surplus", "required", "collected")
        pots = [
            _pot_line(pot, *(f"{amount:,}" for amount in amounts))
            for pot, *amounts in self.pots.rows()
        ]
        return [*self.overview, header, *pots, *self.remarks]


def summarise(store: Store, run: RunRecord) -> Summary:
    """Return the summary of a run."""
    settled = SettledMonth(store, run)
    balances = settled.reconciliation.balances
    pots = balances.select(
        "pot", "cost", pl.col("adjustment").alias("loss_surplus"), "required", "collected"
    )
    remarks = _recovery_remarks(settled)
    if settled.usage and not settled.usage.computed:
        remarks.append("The usage tables are large here; `run --usage` computes them.")
    remarks += warnings_of(store, run)
    return Summary(_overview(settled), run.currency, pots, [f"  {line}" for line in remarks])


def _recovery_remarks(settled: SettledMonth) -> list[str]:
    """Return a sentence for each pot that prices which were set in advance do not meet."""
    remarks = []
    for pot, difference in settled.reconciliation.balances.select("pot", "difference").rows():
        if not difference:
            continue
        prices = "loss factors" if pot == "losses" else f"rates of {pot}"
        if pot == "network" and LONG_TERM in settled.network_allocation.method.split(", "):
            prices = "long-term prices"
        way = "over" if difference > 0 else "under"
        remarks.append(f"The {prices} {way}-recover by {abs(difference):,}.")
    return remarks


def _overview(settled: SettledMonth) -> list[str]:
    """Return the lines on the site's size, energy, losses and peak."""
    run = settled.run
    energy = settled.intervals
    flow = settled.power_flow
    tariffs = ", ".join(tariff.tariff_id for tariff in run.tariffs)
    methods = (settled.loss_allocation.method, settled.network_allocation.method)
    fed_mwh = energy.demand_mwh + flow.loss_mwh
    return [
        f"{run.month}: {counted(energy.meter_count, 'meter')} on {flow.bus_count:,} buses, "
        f"tariff {tariffs} ({'; '.join(methods)})",
        f"  Energy  {energy.demand_mwh:,.1f} MWh withdrawn, {energy.generation_mwh:,.1f} "
        f"injected, {flow.supply_mwh:,.1f} net from supply",
        *_metering_lines(settled),
        f"  Losses  {flow.loss_mwh:,.2f} MWh, {flow.loss_mwh / (fed_mwh or 1):.2%} of "
        "withdrawals and losses",
        f"  Peak    {flow.peak_mw:,.3f} MW at {flow.peak_at}",
        *(
            f"  {peaks_in_words(assessment)}"
            for assessment in assessments_of(settled)
            if assessment.peaks and not _is_only_at(assessment, flow.peak_at)
        ),
    ]


def _is_only_at(assessment: Assessment, highest_import_at: str) -> bool:
    """Say whether a pool is billed on nothing but the month's highest import."""
    starts = [peak.interval_start for peak in assessment.peaks]
    return assessment.peak_kind == "net_import" and starts == [highest_import_at]


def peaks_in_words(assessment: Assessment) -> str:
    """Say on which peaks a pool is billed. Its method must have some."""
    assert assessment.peak_kind
    noun = "peak" if len(assessment.peaks) == 1 else "peaks"
    kind = PeakRule(assessment.peak_kind).system_kind.replace("_", " ")
    starts = first_few((peak.interval_start for peak in assessment.peaks), MAX_PEAKS)
    what = assessment.pool
    if assessment.peak_kind == "branch":
        what = f"{what} on each branch's own {noun}, and its residual"
    elif not assessment.method.at_peak:
        what = f"the residual of {what}"
    return f"Tariff {assessment.tariff_id} bills {what} on the {kind} {noun} at {starts}"


def _metering_lines(settled: SettledMonth) -> list[str]:
    """Return how much was spread by shapes, and the measured supply beside the computed one."""
    energy = settled.intervals
    balance = settled.energy_balance
    lines = []
    if energy.profiled_meters:
        lines.append(
            f"  Shapes  {energy.profiled_mwh:,.1f} MWh of "
            f"{counted(energy.profiled_meters, 'meter')} is profiled"
        )
    if balance.measured_mwh is not None and balance.unaccounted_mwh is not None:
        part = f" in {balance.measured_intervals:,} of {settled.period.count:,} intervals"
        lines.append(
            f"  Supply  {balance.measured_mwh:,.1f} MWh measured, "
            f"{balance.measured_mwh - balance.unaccounted_mwh:,.1f} computed, "
            f"{balance.unaccounted_mwh:,.1f} unaccounted for"
            + (part if balance.measured_intervals < settled.period.count else "")
        )
    return lines


def _pot_line(pot: str, *cells: str) -> str:
    return f"  {pot:<25}" + "".join(f" {cell:>14}" for cell in cells)


def warnings_of(store: Store, run: RunRecord) -> list[str]:
    """Return a line for all that was repaired, assumed or set aside."""
    settled = SettledMonth(store, run)
    energy = settled.intervals
    lines = []
    if energy.estimated_intervals or energy.substituted_intervals:
        lines.append(
            f"Intervals estimated: {energy.estimated_intervals:,}; substituted: "
            f"{energy.substituted_intervals:,} (see metering.data_quality)"
        )
    if count := energy.meters_estimated_by_profile:
        lines.append(
            f"Profiled meters estimated until a reading arrives: {count:,}, with "
            f"{energy.estimated_by_profile_mwh:,.3f} MWh; overdue: {energy.overdue_meters:,}"
        )
    if count := energy.meters_at_default_power_factor:
        lines.append(f"Meters without kvarh or a power factor, given the site's default: {count:,}")
    lines += [f"Published without {name}: {why}" for name, why in run.failed_stages.items()]
    quarantined = run.quarantined
    lines += [f"Quarantined: {line}" for line in quarantined[:MAX_QUARANTINE_LINES]]
    if len(quarantined) > MAX_QUARANTINE_LINES:
        lines.append("Quarantined: more, see metering.quarantine")
    lines += [f"Note on {name}: {first_few(notes, 1)}" for name, notes in run.notes.items()]
    flags = settled.flags
    for (flag,), rows in flags.group_by("flag", maintain_order=True):
        if flag == "file_note":
            lines += [
                f"Note on {name}: {note}"
                for name, note in rows.select("element_id", "detail").head(MAX_FILE_NOTES).rows()
            ]
        if flag != "file_note" or rows.height > MAX_FILE_NOTES:
            elements = first_few(rows["element_id"].unique(maintain_order=True), 3)
            lines.append(f"Flagged {flag}: {elements} ({rows.height:,} in metering.flags)")
    lines += late_losers(store, run)
    lines += _tariff_warnings(settled)
    return lines + [
        f"Failed check {check.name}: {check.detail} {check.remedy}" for check in run.failed_checks
    ]


def _tariff_warnings(settled: SettledMonth) -> list[str]:
    """Return where the tariff was not followed to the letter, or may not do what is meant."""
    run = settled.run
    network = settled.network_allocation
    lines = [*settled.loss_allocation.notes, *network.notes, *_carry_over_lines(settled)]
    if network.moved_by_edition:
        lines.append(
            f"Edition {LATEST_EDITION} of the tariff would move about "
            f"{network.moved_by_edition:,} {run.currency} between accounts. See `gridsettle "
            f"compare SITE --month {run.month} --edition {LATEST_EDITION}`."
        )
    if network.edition_failure:
        lines.append(f"Edition {LATEST_EDITION} could not be tried: {network.edition_failure}")
    return lines


def _carry_over_lines(settled: SettledMonth) -> list[str]:
    """Judge `carried_in` by the run's own copy of all tariff versions.

    No stage does this, or adding next year's version would make this year's months stale.
    """
    run = settled.run
    try:
        versions = Snapshot.of_run(settled.store, run).tariffs
    except SettlementError as error:
        return [f"What is carried in was not checked. {error.where}: {error.problem}"]
    return carry_over_warnings(versions, settled.period.zone, Money(run.decimals), settled.month)
