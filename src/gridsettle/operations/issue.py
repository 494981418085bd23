"""Freeze a month's latest calculation into the ledger."""

import json
from collections.abc import Mapping
from datetime import UTC, datetime

import polars as pl

from gridsettle.billing.money import total_of
from gridsettle.data_contracts.base import conform
from gridsettle.data_contracts.billing import Ledger
from gridsettle.errors import SettlementError, first_few, suggest
from gridsettle.operations.status import changes, statuses, unissued_lines
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.stages.graph import STAGES
from gridsettle.stages.settled_month import SettledMonth
from gridsettle.warehouse import database
from gridsettle.warehouse.catalog import Issue, RunRecord, Severity, read_run
from gridsettle.warehouse.store import require_intact


def issue_month(
    workspace: Workspace,
    month: Month,
    quarantine_override: str | None = None,
    overrides: Mapping[str, str] | None = None,
) -> Issue | None:
    """Add a version of the month to the ledger, and return it.

    Return None if the ledger already agrees with the latest calculation. `overrides` gives, by a
    check's name, the reason to issue although it failed. Only those that are needed are recorded.
    """
    overrides = overrides or {}
    _require_valid_overrides(overrides)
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
        needed = _needed_overrides(run, overrides)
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
            total=total_of(lines["amount"]),
            what_changed=what_changed,
            quarantine_override=quarantine_override if overridden else None,
            overrides=json.dumps(needed, ensure_ascii=False) if needed else None,
        )
        catalog.issues.append(issue)
        database.publish(store, catalog, workspace.site.database)
    return issue


def _require_valid_overrides(overrides: Mapping[str, str]) -> None:
    """Refuse an override of anything but a check that stops `issue`, or one without a reason."""
    checks = (check for stage in STAGES.values() for check in stage.checks)
    names = [check.name for check in checks if check.severity is Severity.STOPS_ISSUE]
    for name, reason in overrides.items():
        if name not in names:
            raise SettlementError(
                f"'{name}' is not a check that can be overridden.", suggest(name, names)
            )
        if not reason or not reason.strip():
            raise SettlementError(
                f"The override of {name} needs a reason.", f'Give one: {name}="the reason".'
            )


def _needed_overrides(run: RunRecord, overrides: Mapping[str, str]) -> dict[str, str]:
    """Return the reason for each failed check, or refuse with all those that have none."""
    failed = [check for check in run.failed_checks if check.severity is not Severity.STOPS_NOTHING]
    if unexcused := [check for check in failed if check.name not in overrides]:
        raise SettlementError(
            "\n".join(f"The check {check.name} failed. {check.detail}" for check in unexcused),
            "\n".join(check.remedy for check in unexcused),
            run.month,
        )
    return {check.name: overrides[check.name].strip() for check in failed}


def _require_fit(workspace: Workspace, run: RunRecord, override: str | None) -> bool:
    """Refuse damage, a premature true-up or quarantine. Return whether the override was needed."""
    settled = SettledMonth(workspace.store, run)
    for path in settled.charges.paths:
        require_intact(path)
    for file in run.files.values():
        require_intact(workspace.store.input_path(file.sha256))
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
