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
    """A version's recomputed lines, and those that differ from the ledger.

    `issued_by` and `recomputed_by` are versions of the code.
    """

    issue: Issue
    issued_by: str
    recomputed_by: str
    lines: pl.DataFrame
    mismatches: pl.DataFrame


def issued_versions(workspace: Workspace, month: Month, version: int | None = None) -> list[Issue]:
    """Return all of a month's issues, or only `version`. Refuse if there is none."""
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
    """Recompute each version, and compare it with the ledger up to that version.

    It works in an empty store, so no stored result is trusted.
    """
    wanted = issued_versions(workspace, month, version)
    issues = workspace.catalog.issues_of(month)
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
    """Repeat a run in the fresh store, with the earlier runs that it rests on."""
    if run_id not in done:
        original = read_run(workspace.store, run_id)
        for file in original.files.values():
            archived = workspace.store.input_path(file.sha256)
            copy = fresh.input_path(file.sha256)
            if not copy.exists():
                require_intact(archived)
                shutil.copyfile(archived, copy)

        def earlier(month: Month) -> RunRecord | None:
            used = original.uses.get(str(month))
            return _recompute(workspace, fresh, used, done) if used else None

        snapshot = Snapshot(
            fresh,
            original.files,
            original.started_at,
            as_issued=True,
            issued_decimals={original.currency: original.decimals},
        )
        inbox = Inbox(snapshot, workspace.progress, workspace.tracker)
        inputs = MonthInputs(inbox, Month.parse(original.month), earlier)
        done[run_id] = MonthRun(STAGES, inputs).record(run_id)
    return done[run_id]


def restore_inputs(workspace: Workspace, issue: Issue, folder: Path) -> None:
    """Write the files of an issued version under their own names, as a site of their own."""
    require_empty(folder)
    for name, file in read_run(workspace.store, issue.run_id).files.items():
        source = workspace.store.input_path(file.sha256)
        target = folder / name
        require_intact(source)
        if not target.resolve().is_relative_to(folder.resolve()):
            raise SettlementError(
                f"The run's record names '{name}'.", "Restore the site from a backup."
            )
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)
