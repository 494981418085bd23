"""Freeze a month's latest calculation into the ledger."""

from datetime import UTC, datetime
from decimal import Decimal

import polars as pl

from gridsettle.data_contracts.base import conform
from gridsettle.data_contracts.billing import Ledger
from gridsettle.errors import SettlementError, first_few
from gridsettle.operations.status import changes, statuses, unissued_lines
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.stages.settled_month import SettledMonth
from gridsettle.warehouse import database
from gridsettle.warehouse.catalog import Issue, RunRecord, Severity, read_run
from gridsettle.warehouse.store import require_intact


def issue_month(
    workspace: Workspace, month: Month, quarantine_override: str | None = None
) -> Issue | None:
    """Add a version of the month to the ledger, and return it.

    Return None if the ledger already agrees with the latest calculation.
    """
    if quarantine_override is not None and not quarantine_override.strip():
        raise SettlementError("An override of the quarantine needs a reason.", "Give one.")
    store = workspace.store
    # Held throughout, so that no other run or issue comes between the checks and the ledger.
    with store.lock():
        run = workspace.settled(month)
        (status,) = statuses(workspace, [month])
        if status.state == "stale":
            raise SettlementError(
                f"{month} is stale: {first_few(status.reasons)}.",
                "Run `gridsettle backfill`, review it, and issue again.",
            )
        if not status.unissued:
            return None
        overridden = _require_fit(workspace, run, quarantine_override)

        catalog = workspace.catalog
        earlier = catalog.issues_of(month)
        version = len(earlier) + 1
        what_changed = _what_changed(read_run(store, earlier[-1].run_id), run) if earlier else None
        lines = unissued_lines(workspace, run).with_columns(
            run_id=pl.lit(run.run_id), version=version
        )
        issue = Issue(
            month=str(month),
            version=version,
            run_id=run.run_id,
            issued_at=datetime.now(UTC),
            lines=store.put(conform(Ledger, lines)),
            line_count=lines.height,
            total=Decimal(lines["amount"].sum()),
            what_changed=what_changed,
            quarantine_override=quarantine_override if overridden else None,
        )
        catalog.issues.append(issue)
        database.publish(store, catalog, workspace.site.database)
    return issue


def _require_fit(workspace: Workspace, run: RunRecord, override: str | None) -> bool:
    """Refuse a run that may not be issued, and return whether the override was needed."""
    settled = SettledMonth(workspace.store, run)
    for path in settled.charges.paths:
        require_intact(path)
    for file in run.files.values():
        require_intact(workspace.store.input_path(file.sha256))
    for check in run.failed_checks:
        if check.severity is not Severity.STOPS_NOTHING:
            raise SettlementError(
                f"The check {check.name} failed. {check.detail}", check.remedy, run.month
            )
    if settled.network_allocation.trues_up:
        pending = [
            status.month
            for status in statuses(workspace, map(Month.parse, run.uses))
            if status.unissued
        ]
        if pending:
            raise SettlementError(
                f"{run.month} trues up the year as if {first_few(pending)} had been issued as "
                "last calculated.",
                "Issue those first.",
            )
    quarantined = run.quarantined
    if quarantined and not override:
        raise SettlementError(
            f"{run.month} has unresolved quarantine: {first_few(quarantined, 3)}.",
            'Correct or redeliver the rows, or issue with --override-quarantine "the reason".',
        )
    return bool(quarantined)


def _what_changed(before: RunRecord, now: RunRecord) -> str:
    """Name the inputs that differ between two runs of a month."""
    changed = []
    for name, stage in now.stages.items():
        if name not in before.failed_stages:
            sources_before = before.stages[name].sources if name in before.stages else {}
            changed += changes(sources_before, stage.sources)
    return "; ".join(dict.fromkeys(changed))
