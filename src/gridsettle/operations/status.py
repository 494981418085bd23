"""Which months are stale, and why."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import polars as pl

from gridsettle.billing.ledger import differences
from gridsettle.engine.deliveries import Inbox
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.errors import SettlementError
from gridsettle.operations.attempts import last_attempt
from gridsettle.operations.late_data import late_changes
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.stages.allocation.outputs import NetworkAllocationOutput
from gridsettle.stages.allocation.peak_window import YEAR_SO_FAR, closes_window, earlier_months
from gridsettle.stages.billing.outputs import ChargesOutput
from gridsettle.stages.graph import STAGES
from gridsettle.stages.grid.outputs import PowerFlowOutput
from gridsettle.stages.metering.months import months_with_readings
from gridsettle.stages.settled_month import SettledMonth
from gridsettle.warehouse.catalog import ArchivedFile, RunRecord
from gridsettle.warehouse.ledger import scan_ledger
from gridsettle.warehouse.pruning import Pruning
from gridsettle.warehouse.store import DamagedEvidence, DamagedTable, Store

State = Literal["missing", "draft", "stale", "issued", "closed"]
CODE_CHANGED = "code changed"


@dataclass(frozen=True)
class MonthStatus:
    """Where a month stands. `version` is the last that was issued, or 0.

    `unissued` is true while the latest calculation holds anything that the ledger lacks.

    `reasons` says why it is stale, or what has come too late for a closed month.

    `failed` is true of a missing month for which a run has begun.

    `pruned` is true of a closed month that goes without the grid's interval tables.
    """

    month: Month
    state: State
    run: RunRecord | None = None
    version: int = 0
    unissued: bool = False
    reasons: list[str] = field(default_factory=list)
    stale_stages: list[str] = field(default_factory=list)
    failed: bool = False
    pruned: bool = False


def changes(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """Name the differences between two sets of a stage's sources, each a hash by label."""
    changed = []
    for label in dict.fromkeys([*before, *now]):
        if label not in before:
            changed.append(f"{label} added")
        elif label not in now:
            changed.append(f"{label} removed")
        elif before[label] != now[label]:
            changed.append(f"{label} changed")
    return changed


def despite_upgrade(
    reasons: list[str], before: Mapping[str, ArchivedFile], now: Mapping[str, ArchivedFile]
) -> list[str]:
    """Return the reasons that hold between two sets of files, also if the code has changed.

    Another release may hash the same input otherwise, so the files that changed are named instead.
    """
    if CODE_CHANGED not in reasons:
        return reasons
    certain = [
        reason
        for reason in reasons
        if reason.startswith((CODE_CHANGED, YEAR_SO_FAR)) or not reason.endswith(" changed")
    ]
    edited = [name for name in before if name in now and now[name].sha256 != before[name].sha256]
    return [*certain, *(f"{name} changed" for name in edited)]


def scan_charges(store: Store, run: RunRecord) -> pl.LazyFrame:
    """Check the files of a run's billing.charges, and return a scan of them."""
    return SettledMonth(store, run).charges.scan_lines()


def unissued_lines(workspace: Workspace, run: RunRecord) -> pl.DataFrame:
    """Return the first few lines that issuing this run would add to the ledger."""
    issues = workspace.catalog.issues_of(run.month)
    ledger = scan_ledger(workspace.store, issues)
    latest = scan_charges(workspace.store, run)
    if not issues:
        return latest.head().collect()
    # An issue adds just what the ledger lacks of its run, and both are now known to be intact.
    # Format 1 did not always; `audit` adds up the lines of either.
    if issues[-1].run_id == run.run_id and not issues[-1].from_format_1:
        return pl.DataFrame()
    parts = (part.head() for part in differences(ledger, latest) if part.height)
    return next(parts, pl.DataFrame())


def statuses(workspace: Workspace, months: Iterable[Month] | None = None) -> list[MonthStatus]:
    """Return the status of these months, or of every month that is settled or has readings."""
    inbox = workspace.inbox()
    if months is None:
        months = {Month.parse(month) for month in workspace.catalog.latest}
        try:
            months |= set(months_with_readings(inbox))
        except SettlementError as error:
            all_closed = len(months) == len(workspace.catalog.closed)
            if all_closed or isinstance(error, DamagedEvidence):
                raise  # otherwise each open month shows it as its reason
    known: dict[Month, MonthStatus] = {}
    return [_status(workspace, inbox, month, known) for month in sorted(months)]


def _missing(workspace: Workspace, month: Month) -> MonthStatus:
    """Return the status of a month that has never been published."""
    if not (attempt := last_attempt(workspace, month)):
        return MonthStatus(month, "missing")
    reason = f"failed: {attempt.refusal}" if attempt.refusal else "has not finished"
    return MonthStatus(month, "missing", reasons=[f"its last run {reason}"], failed=True)


def _status(
    workspace: Workspace, inbox: Inbox, month: Month, known: dict[Month, MonthStatus]
) -> MonthStatus:
    """Return a month's status. `known` keeps those that have been worked out."""
    if month in known:
        return known[month]
    if not (record := workspace.latest(month)):
        return _missing(workspace, month)

    catalog = workspace.catalog
    version = len(catalog.issues_of(month))
    if closing := catalog.closed.get(str(month)):
        late = late_changes(workspace, inbox, closing)
        pruned = Pruning.of(workspace.store).has_pruned(record)
        known[month] = MonthStatus(month, "closed", record, version, reasons=late, pruned=pruned)
        return known[month]

    stale, reasons = _stale_stages(workspace, inbox, record, known)
    unissued = False
    try:
        unissued = not unissued_lines(workspace, record).is_empty()
    except DamagedTable:
        stale = stale or [ChargesOutput.stage_name]
        reasons.append("its stored charges are damaged")
    unissued = unissued or not version
    state: State = "draft" if unissued else "issued"
    if stale:
        state = "stale"
    known[month] = MonthStatus(month, state, record, version, unissued, reasons, stale)
    return known[month]


def _stale_stages(
    workspace: Workspace, inbox: Inbox, record: RunRecord, known: dict[Month, MonthStatus]
) -> tuple[list[str], list[str]]:
    """Return the stages that a rerun might compute anew, and the reasons."""
    run = workspace.begin(Month.parse(record.month), inbox)
    reasons: list[str] = []
    stale: list[str] = []
    for name, stage in STAGES.items():
        if name in record.failed_stages:  # no bill needs it, so it must not hold up an issue
            continue
        follows = any(other in stale for other in stage.upstream)
        changed = []
        try:
            if not (follows and stage.sources_need_upstream):
                before = record.stages[name].sources if name in record.stages else {}
                changed = changes(before, run.sources(name))
            if stage.output is NetworkAllocationOutput:
                changed += _stale_year(workspace, run.inputs, known)
        except DamagedEvidence:
            raise
        except SettlementError as error:
            changed = [f"cannot be rerun: {error.where}: {error.problem}"]
        reasons += changed
        if changed or follows:
            stale.append(name)
        else:
            run.adopt(record.stages[name])
    return stale, despite_upgrade(list(dict.fromkeys(reasons)), record.files, inbox.snapshot.files)


def _stale_year(
    workspace: Workspace, inputs: MonthInputs, known: dict[Month, MonthStatus]
) -> list[str]:
    """Name the stale earlier months whose rerun may move the year's peak or its true-up."""
    reasons = []
    for part in inputs.tariff_parts:
        for month in earlier_months(inputs, part):
            needed = ChargesOutput if closes_window(inputs, part) else PowerFlowOutput
            if needed.stage_name in _status(workspace, inputs.inbox, month, known).stale_stages:
                reasons.append(f"rests on {month}, which is stale")
    return reasons
