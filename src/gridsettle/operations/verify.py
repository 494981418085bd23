"""Recompute issued versions from their archived inputs."""

import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from gridsettle.billing.ledger import mismatches
from gridsettle.engine.code_version import code_version, library_versions
from gridsettle.errors import SettlementError, first_few
from gridsettle.operations.repetition import repetition
from gridsettle.operations.status import scan_charges
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.site.folder import Site
from gridsettle.site.templates import require_empty
from gridsettle.warehouse.catalog import Issue, RunRecord, read_run, runs_behind
from gridsettle.warehouse.ledger import scan_ledger
from gridsettle.warehouse.store import DamagedEvidence, DamagedTable, Store


@dataclass(frozen=True)
class Verification:
    """How a version came out when it was recomputed. Its evidence was found intact.

    run: the run that was issued.
    mismatches: the lines whose sums in the ledger differ from the recomputed ones.
    refusal: why this release cannot compute the month at all, if so.
    ledger_is_off: the ledger also differs from the lines that were stored with the run.
    """

    issue: Issue
    run: RunRecord
    line_count: int
    mismatches: pl.DataFrame
    refusal: SettlementError | None = None
    ledger_is_off: bool = False

    @property
    def agrees(self) -> bool:
        return self.mismatches.is_empty() and not self.refusal

    @property
    def releases(self) -> str:
        """Both releases and, if they are one, the libraries that differ, as a sentence."""
        both = f"Issued by {self.run.code_version}, recomputed by {code_version()}"
        if self.run.code_version != code_version():
            return f"{both}."
        now = library_versions()
        moved = [
            f"{name} {now.get(name, 'missing')} for {version}"
            for name, version in self.run.libraries.items()
            if now.get(name) != version
        ]
        return f"{both}, with {', '.join(moved) or 'the same libraries'}."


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

    Evidence that has been altered raises `DamagedEvidence`.
    """
    store = workspace.store
    wanted = issued_versions(workspace, month, version)
    issues = workspace.catalog.issues_of(month)
    runs = runs_behind(store, (issue.run_id for issue in wanted))
    workspace.tracker.expect(len(runs))
    for run in runs.values():
        run.require_inputs_intact(store)
    with repetition(store, workspace.progress, workspace.tracker) as repeat:
        for issue in wanted:
            ledger = scan_ledger(store, issues[: issue.version])
            run = runs[issue.run_id]
            try:
                lines = scan_charges(repeat.fresh, repeat.of(issue.run_id))
            except DamagedEvidence:
                raise
            except SettlementError as refusal:
                yield Verification(issue, run, 0, pl.DataFrame(), refusal)
                continue
            wrong = mismatches(ledger, lines, by_tariff=not issue.from_format_1)
            is_off = False
            if wrong.height:
                with suppress(DamagedTable):
                    is_off = not unlike_its_run(store, issue, ledger).is_empty()
            line_count = lines.select(pl.len()).collect().item()
            yield Verification(issue, run, line_count, wrong, ledger_is_off=is_off)


def unlike_its_run(store: Store, issue: Issue, ledger: pl.LazyFrame) -> pl.DataFrame:
    """Return the lines in which the ledger up to an issue differs from its run's stored lines."""
    stored = scan_charges(store, read_run(store, issue.run_id))
    return mismatches(ledger, stored, by_tariff=not issue.from_format_1)


def restore_inputs(workspace: Workspace, issue: Issue, folder: Path) -> None:
    """Write the files of an issued version under their own names, as a site of their own."""
    require_empty(folder)
    for name, file in read_run(workspace.store, issue.run_id).files.items():
        shutil.copyfile(workspace.store.input(file.sha256, name), Site(folder).place_for(name))
