"""Freeze a month's latest calculation into the ledger."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime

import polars as pl

from gridsettle.billing.customers import by_customers
from gridsettle.billing.money import total_of
from gridsettle.data_contracts.base import conform
from gridsettle.data_contracts.billing import Ledger
from gridsettle.errors import SettlementError, first_few, suggest
from gridsettle.operations.issue_checks import OVERRIDABLE, failed_checks
from gridsettle.operations.review import Review, review_of
from gridsettle.operations.status import scan_charges, statuses
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.stages.settled_month import SettledMonth
from gridsettle.warehouse.catalog import Issue, RunRecord, read_run, runs_behind
from gridsettle.warehouse.chain import append
from gridsettle.warehouse.pruning import Pruning
from gridsettle.warehouse.store import DamagedTable


@dataclass(frozen=True)
class Approval:
    """What a person says in issuing a month.

    overrides: by a check's name, the reason to issue although it failed.
    expected_run: the run that was reviewed. No other is issued.
    """

    overrides: Mapping[str, str] = field(default_factory=dict)
    quarantine_override: str | None = None
    expected_run: str | None = None
    by: str | None = None

    def __post_init__(self) -> None:
        """Refuse an override of anything but a check that stops `issue`, and any blank."""
        named(self.by)
        if self.quarantine_override is not None and not self.quarantine_override.strip():
            raise SettlementError("An override of the quarantine needs a reason.", "Give one.")
        for name, reason in self.overrides.items():
            if name not in OVERRIDABLE:
                raise SettlementError(
                    f"'{name}' is not a check that can be overridden.", suggest(name, OVERRIDABLE)
                )
            if not reason or not reason.strip():
                raise SettlementError(
                    f"The override of {name} needs a reason.", f'Give one: {name}="the reason".'
                )


def named(by: str | None) -> str | None:
    """Return a person's name as it is recorded. Refuse a blank, as of an unset variable."""
    if by is not None and not by.strip():
        raise SettlementError("--by needs a name.", "Give one, or leave the flag out.")
    return by and by.strip()


def review_month(workspace: Workspace, month: Month, approval: Approval) -> Review:
    """Return what issuing would add. Refuse a month that is closed, stale or not as expected."""
    run = workspace.settled(month)
    workspace.require_open(month)
    if approval.expected_run not in (None, run.run_id):
        raise SettlementError(
            f"The latest run of {month} is {run.run_id}, not '{approval.expected_run}'.",
            "Review it with `gridsettle issue --dry-run`, and issue that one.",
        )
    (status,) = statuses(workspace, [month])
    if status.state == "stale":
        raise SettlementError(
            f"{month} is stale: {first_few(status.reasons)}.",
            "Run `gridsettle backfill`, review it, and issue again.",
        )
    return review_of(workspace.store, run, workspace.catalog.issues_of(month))


def require_fit(workspace: Workspace, run: RunRecord, approval: Approval) -> dict[str, str]:
    """Refuse a run that must not be issued. Return the overrides that it needs."""
    failed = failed_checks(workspace, run)
    if unexcused := [check for check in failed if check.name not in approval.overrides]:
        raise SettlementError(
            "\n".join(f"The check {check.name} failed. {check.detail}" for check in unexcused),
            "\n".join(check.remedy for check in unexcused),
            run.month,
        )
    _require_intact(workspace, run)
    _require_year_issued(workspace, run)
    if run.quarantined and not approval.quarantine_override:
        raise SettlementError(
            f"{run.month} has unresolved quarantine: {first_few(run.quarantined, 3)}.",
            'Correct or redeliver the rows, or issue with --override-quarantine "the reason".',
        )
    return {check.name: approval.overrides[check.name].strip() for check in failed}


def issue_month(
    workspace: Workspace, month: Month, approval: Approval
) -> tuple[Review, Issue | None]:
    """Add a version of the month to the ledger, unless that agrees with the latest calculation."""
    store = workspace.store
    # Held throughout, so that no other run or issue comes between the checks and the ledger.
    with workspace.changing() as catalog:
        review = review_month(workspace, month, approval)
        if review.adds_nothing:
            return review, None
        run = review.run
        needed = require_fit(workspace, run, approval)
        lines = review.lines.with_columns(run_id=pl.lit(run.run_id), version=review.version)
        parts = (conform(Ledger, part) for (part,) in by_customers(lines))
        issue = Issue(
            month=str(month),
            version=review.version,
            run_id=run.run_id,
            run_digests=catalog.digests_of(runs_behind(store, [run.run_id])),
            issued_at=datetime.now(UTC),
            issued_by=named(approval.by),
            lines=store.put(parts),
            line_count=review.line_count,
            total=total_of(lines.select(pl.col("amount").sum()).collect().to_series()),
            currency=run.currency,
            decimals=run.decimals,
            what_changed=review.what_changed,
            quarantine_override=approval.quarantine_override if run.quarantined else None,
            overrides=json.dumps(needed, ensure_ascii=False) if needed else None,
        )
        workspace.commit(catalog, append(catalog.issues, issue))
    return review, issue


def _require_intact(workspace: Workspace, run: RunRecord) -> None:
    """Refuse a run whose evidence is damaged, and mend what will be shown beside its issue."""
    store = workspace.store
    run.require_inputs_intact(store)
    store.tables(Pruning.of(store).files_of_run(run))
    for corrected in workspace.catalog.issues_of(run.month)[-1:]:
        with suppress(DamagedTable):  # no money is taken from it, and `audit` names it
            scan_charges(store, read_run(store, corrected.run_id))


def _require_year_issued(workspace: Workspace, run: RunRecord) -> None:
    """Refuse a true-up of months that are not issued as they were last calculated."""
    if not SettledMonth(workspace.store, run).network_allocation.trues_up:
        return
    earlier = statuses(workspace, map(Month.parse, run.uses))
    if pending := [status.month for status in earlier if status.unissued]:
        raise SettlementError(
            f"{run.month} trues up the year as if {first_few(pending)} had been issued as "
            "last calculated.",
            "Issue those first.",
        )
