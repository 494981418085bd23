"""What the store remembers of stages, runs and the site as a whole."""

from collections.abc import Iterable
from datetime import datetime
from decimal import Decimal
from enum import StrEnum
from pathlib import Path
from typing import Any

import polars as pl
from pydantic import BaseModel

from gridsettle.data_contracts.base import USUAL_DECIMALS, Contract, describe
from gridsettle.errors import SettlementError
from gridsettle.warehouse.store import Store, damaged, read_json

FORMAT_VERSION = 1
CATALOG = "catalog.json"


class Severity(StrEnum):
    """What a failed check stops. The values are stored and published."""

    STOPS_RUN = "run"
    STOPS_ISSUE = "issue"
    STOPS_NOTHING = "nothing"


class CheckResult(BaseModel):
    """How one of a stage's checks came out."""

    name: str
    severity: Severity
    passed: bool
    detail: str
    remedy: str


class StageResult(BaseModel):
    """What a stage computed, with its tables as the hashes of stored files.

    `sources` are the site inputs it used; `digest` is what later stages depend on.

    A large table is stored in several files.
    """

    name: str
    fingerprint: str
    sources: dict[str, str]
    digest: str
    tables: dict[str, list[str]]
    rows: dict[str, int]
    facts: dict[str, Any]
    checks: list[CheckResult]
    reused: bool = False

    @property
    def files(self) -> list[str]:
        """The hashes of all its stored files."""
        return [sha256 for parts in self.tables.values() for sha256 in parts]


class ArchivedFile(BaseModel):
    """An input file, whose copy is in the store under its hash."""

    sha256: str
    size_bytes: int


class AppliedTariff(BaseModel):
    """A tariff's text, and the stretch of a month that it was applied to."""

    tariff_id: str
    applies_from: datetime
    applies_to: datetime
    path: str
    tariff_text: str


class RunRecord(BaseModel):
    """All that went into one calculation of a month, and all that came of it.

    `uses` names the runs of earlier months on which a year's peak or true-up rests.

    `failed_stages` says why each stage that bills do not need is absent from `stages`.
    """

    run_id: str
    month: str
    started_at: datetime
    timezone: str
    interval_minutes: int
    currency: str
    decimals: int = USUAL_DECIMALS
    code_version: str
    libraries: dict[str, str]
    files: dict[str, ArchivedFile]
    notes: dict[str, list[str]]
    tariffs: list[AppliedTariff]
    uses: dict[str, str]
    stages: dict[str, StageResult]
    failed_stages: dict[str, str] = {}

    def tables(self, name: str) -> list[str]:
        """Return the hashes of a table's files. Several stages add to some, such as the flags."""
        return [sha256 for stage in self.stages.values() for sha256 in stage.tables.get(name, ())]

    @property
    def quarantined(self) -> list[str]:
        """A line for each file and reason with unresolved rows."""
        return [
            line for stage in self.stages.values() for line in stage.facts.get("quarantine", ())
        ]

    @property
    def failed_checks(self) -> list[CheckResult]:
        """The checks that did not pass, of every severity."""
        return [
            check for stage in self.stages.values() for check in stage.checks if not check.passed
        ]


class Issue(BaseModel):
    """One issued version of a month. `lines` is the stored table that it added to the ledger.

    `overrides` is a JSON object with the reason for each failed check, as billing.issues shows it.
    """

    month: str
    version: int
    run_id: str
    issued_at: datetime
    lines: str
    line_count: int
    total: Decimal
    what_changed: str | None
    quarantine_override: str | None
    overrides: str | None = None


class StudyRecord(BaseModel):
    """A published planning study. `files` and `tables` give the hashes of stored files."""

    study_id: str
    planned_at: datetime
    code_version: str
    settings_text: str
    prices_sha256: str
    files: dict[str, str]
    tables: dict[str, str]

    def table(self, store: Store, contract: type[Contract]) -> pl.DataFrame:
        """Read one of the study's tables."""
        return store.get([self.tables[describe(contract).name]])


class Catalog(BaseModel):
    """Which runs, issues and studies count.

    `runs` lists every published run that is kept, and `latest` maps each month to one.
    """

    format_version: int = FORMAT_VERSION
    runs: list[str] = []
    latest: dict[str, str] = {}
    issues: list[Issue] = []
    studies: list[StudyRecord] = []

    def issues_of(self, month: object) -> list[Issue]:
        """Return a month's issued versions, oldest first."""
        return [issue for issue in self.issues if issue.month == str(month)]


def read_catalog(root: Path) -> Catalog | None:
    """Return the catalog in a store's folder, or None. Refuse one of a newer format."""
    stored = read_json(root / CATALOG)
    if stored is None:
        return None
    if stored["format_version"] > FORMAT_VERSION:
        raise SettlementError(
            f"The site is stored in format {stored['format_version']}, and this gridsettle "
            f"knows formats up to {FORMAT_VERSION}.",
            "Upgrade gridsettle. Nothing was changed.",
            str(root.parent),
        )
    return Catalog.model_validate(stored)


def catalog_of(store: Store) -> Catalog:
    """Return the store's catalog, which is empty before the first publication."""
    return read_catalog(store.root) or Catalog()


def read_run(store: Store, run_id: str) -> RunRecord:
    """Return a run's record, or refuse if it has been lost."""
    stored = store.read_json(f"runs/{run_id}.json")
    if stored is None:
        raise damaged(store.root / "runs" / f"{run_id}.json", "is missing")
    return RunRecord.model_validate(stored)


def issued_decimals(store: Store) -> dict[str, int]:
    """Return the decimals in which the site last issued, by currency."""
    runs = (read_run(store, issue.run_id) for issue in catalog_of(store).issues)
    return {run.currency: run.decimals for run in runs}


def runs_behind(store: Store, run_ids: Iterable[str]) -> dict[str, RunRecord]:
    """Return these runs and all the earlier months' runs that they rest on, by id."""
    pending = list(run_ids)
    runs: dict[str, RunRecord] = {}
    while pending:
        run_id = pending.pop()
        if run_id not in runs:
            runs[run_id] = read_run(store, run_id)
            pending += runs[run_id].uses.values()
    return runs


def write_run(store: Store, run: RunRecord) -> None:
    """Store a run's record. It counts only once the catalog names it."""
    store.write_json(f"runs/{run.run_id}.json", run.model_dump(mode="json"))
