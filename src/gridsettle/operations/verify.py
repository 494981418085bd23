"""Recompute issued versions from their archived inputs."""

import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from gridsettle.billing.ledger import mismatches
from gridsettle.engine.deliveries import Inbox
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.runner import MonthRun
from gridsettle.engine.snapshot import Snapshot
from gridsettle.errors import SettlementError, first_few
from gridsettle.operations.status import charge_lines_of
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.site.templates import require_empty
from gridsettle.stages.graph import STAGES
from gridsettle.warehouse.catalog import Issue, RunRecord, read_run, runs_behind
from gridsettle.warehouse.database import ledger_of
from gridsettle.warehouse.store import Store, open_store, require_intact


@dataclass(frozen=True)
class Verification:
    issue: Issue
    issued_by: str
    recomputed_by: str
    lines: pl.DataFrame
    mismatches: pl.DataFrame


def issued_versions(workspace: Workspace, month: Month, version: int | None = None) -> list[Issue]:
    issues = workspace.catalog.issues_of(month)
    if not issues:
        raise SettlementError(f"{month} has not been issued.", "See `gridsettle status`.")
    if version is not None and not 1 <= version <= len(issues):
        raise SettlementError(
            f"{month} has no version {version}.",
            f"Use one of: {first_few(range(1, len(issues) + 1))}.",
        )
    return issues if version is None else [issues[version - 1]]


def verify_month(
    workspace: Workspace, month: Month, version: int | None = None
) -> Iterator[Verification]:
    """Against the ledger up to each version, in an empty store: no stored result is trusted."""
    wanted, issues = issued_versions(workspace, month, version), workspace.catalog.issues_of(month)
    runs = runs_behind(workspace.store, (issue.run_id for issue in wanted))
    workspace.tracker.expect(len(runs))
    with open_store(workspace.store.temporary()) as fresh:
        done: dict[str, RunRecord] = {}
        for issue in wanted:
            again = _recompute(workspace, fresh, issue.run_id, done)
            lines = charge_lines_of(fresh, again)
            yield Verification(
                issue,
                read_run(workspace.store, issue.run_id).code_version,
                again.code_version,
                lines,
                mismatches(ledger_of(workspace.store, issues[: issue.version]), lines),
            )


def _recompute(
    workspace: Workspace, fresh: Store, run_id: str, done: dict[str, RunRecord]
) -> RunRecord:
    if run_id not in done:
        original = read_run(workspace.store, run_id)
        for file in original.files.values():
            if not fresh.input_path(file.sha256).exists():
                require_intact(workspace.store.input_path(file.sha256))
                shutil.copyfile(
                    workspace.store.input_path(file.sha256), fresh.input_path(file.sha256)
                )

        def earlier(month: Month) -> RunRecord | None:
            used = original.uses.get(str(month))
            return _recompute(workspace, fresh, used, done) if used else None

        snapshot = Snapshot(fresh, original.files, original.started_at)
        inbox = Inbox(snapshot, workspace.progress, workspace.tracker)
        inputs = MonthInputs(inbox, Month.parse(original.month), earlier)
        done[run_id] = MonthRun(STAGES, inputs).record(run_id)
    return done[run_id]


def restore_inputs(workspace: Workspace, issue: Issue, folder: Path) -> None:
    """The files of an issued version, under their own names: a site of their own."""
    require_empty(folder)
    for name, file in read_run(workspace.store, issue.run_id).files.items():
        source, target = workspace.store.input_path(file.sha256), folder / name
        require_intact(source)
        if not target.resolve().is_relative_to(folder.resolve()):
            raise SettlementError(
                f"The run's record names '{name}'.", "Restore the site from a backup."
            )
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)
