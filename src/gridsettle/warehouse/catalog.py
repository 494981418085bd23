"""What the store remembers of stages, runs and the site as a whole."""

from collections.abc import Iterable
from datetime import datetime
from decimal import Decimal
from enum import StrEnum
from typing import Any, ClassVar

import polars as pl
from pydantic import BaseModel

from gridsettle.data_contracts.base import USUAL_DECIMALS, Contract, describe
from gridsettle.warehouse.sealed import Sealed
from gridsettle.warehouse.store import Store

FORMAT_VERSION = 2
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


class ClosedDelivery(BaseModel):
    """A delivered file on which closed months stand.

    It is read under the name and the site.toml that it had then, and counts only for `months`.
    """

    name: str
    sha256: str
    size_bytes: int
    settings_sha256: str
    months: list[str]


class ArchivedFile(BaseModel):
    """An input file, whose copy is in the store under its hash.

    `closed` is set for a delivery that has left the inbox, and still counts for a closed month.
    """

    sha256: str
    size_bytes: int
    closed: ClosedDelivery | None = None

    @property
    def hashes(self) -> list[str]:
        """The hashes of the archived files that it takes to read it."""
        return [self.sha256, self.closed.settings_sha256] if self.closed else [self.sha256]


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

    def require_inputs_intact(self, store: Store) -> None:
        """Refuse if the copy of any of its input files is missing or altered."""
        for name, file in self.files.items():
            for sha256 in file.hashes:
                store.input(sha256, name)

    @property
    def has_older_encodings(self) -> bool:
        """Whether its tables were written by polars with snappy, and all in double precision."""
        return "pyarrow" not in self.libraries

    @property
    def input_files(self) -> list[str]:
        """The hashes of the archived files that it takes to repeat it."""
        return [sha256 for file in self.files.values() for sha256 in file.hashes]

    @property
    def table_files(self) -> list[str]:
        """The hashes of the files of all its tables."""
        return [sha256 for stage in self.stages.values() for sha256 in stage.files]

    @property
    def quarantined(self) -> list[str]:
        """A line for each file and reason with unresolved rows."""
        return [
            line for stage in self.stages.values() for line in stage.facts.get("quarantine", ())
        ]

    @property
    def outranked(self) -> list[tuple[str, str, int]]:
        """Each delivered file that lost with other values, the one that won, and how many."""
        listed = (stage.facts.get("outranked", ()) for stage in self.stages.values())
        return [(loser, winner, count) for rows in listed for loser, winner, count in rows]

    @property
    def failed_checks(self) -> list[CheckResult]:
        """The checks that did not pass, of every severity."""
        return [
            check for stage in self.stages.values() for check in stage.checks if not check.passed
        ]


class RunEntry(BaseModel):
    """What the catalog says of a published run. `sequence` is the order of publication."""

    month: str
    sequence: int
    decimals: int
    uses: list[str]
    digest: str

    @classmethod
    def of(cls, record: Sealed) -> "RunEntry":
        """Return the entry of a run's sealed record."""
        fields = record.fields
        return cls.model_validate(fields | {"uses": list(fields["uses"].values())})


class Link(BaseModel):
    """A record in a chain. `run_digests` vouches for the runs that it rests on, by their ids."""

    folder: ClassVar[str]
    title: ClassVar[str]

    digest: str = ""
    previous_digest: str | None = None
    month: str
    run_id: str
    run_digests: dict[str, str] = {}


class Issue(Link):
    """One issued version of a month. `lines` is the stored table that it added to the ledger.

    `overrides` is a JSON object with the reason for each failed check, as billing.issues shows it.
    In format 1 a correction's lines were not kept apart by tariff version.
    """

    folder = "ledger"
    title = "the ledger"

    version: int
    issued_at: datetime
    issued_by: str | None = None
    lines: str
    line_count: int
    total: Decimal
    currency: str = ""
    decimals: int = USUAL_DECIMALS
    what_changed: str | None
    quarantine_override: str | None
    overrides: str | None = None
    from_format_1: bool = False

    @property
    def label(self) -> str:
        return f"{self.month} version {self.version}"


class Closing(Link):
    """A month's closing on its run and its deliveries, or its reopening."""

    folder = "closings"
    title = "the closings"

    reopens: bool = False
    recorded_at: datetime
    recorded_by: str | None = None
    deliveries: list[ClosedDelivery] = []


class StudyRecord(BaseModel):
    """A published planning study. `files` and `tables` give the hashes of stored files."""

    study_id: str
    sequence: int = 0
    planned_at: datetime
    code_version: str
    settings_text: str
    prices_sha256: str
    files: dict[str, str]
    tables: dict[str, str]

    @property
    def file_name(self) -> str:
        return f"studies/{self.study_id}.json"

    def sealed(self) -> Sealed:
        """Return the file that makes the study count."""
        return Sealed.of(self.file_name, self.model_dump(mode="json"))

    def table(self, store: Store, contract: type[Contract]) -> pl.DataFrame:
        """Read one of the study's tables."""
        return store.get([self.tables[describe(contract).name]])


class RateTableRecord(BaseModel):
    """A published table of factors and rates, with the columns of planning.rate_tables.

    `rows` is its stored table, and `runs` has the id of each month's run.
    """

    table_id: str
    path: str
    sha256: str
    method: str
    options: str
    made_at: datetime
    code_version: str
    settings_sha256: str
    meters_sha256: str
    tariff_text: str | None
    rows: str
    runs: dict[str, str]

    @property
    def file_name(self) -> str:
        return f"rates/{self.table_id}.json"

    @property
    def input_files(self) -> list[str]:
        """The hashes of its archived file, and of those that gave its bands and classes."""
        return [self.sha256, self.settings_sha256, self.meters_sha256]

    def sealed(self) -> Sealed:
        """Return the file that makes the table count."""
        return Sealed.of(self.file_name, self.model_dump(mode="json"))


class Catalog(BaseModel):
    """An index of the store's records. `runs` is by id, in the order of publication."""

    format_version: int = FORMAT_VERSION
    runs: dict[str, RunEntry] = {}
    issues: list[Issue] = []
    closings: list[Closing] = []
    studies: list[StudyRecord] = []
    rate_tables: list[RateTableRecord] = []

    @property
    def is_empty(self) -> bool:
        """Whether there is neither a run nor a study."""
        return not (self.runs or self.studies)

    @property
    def latest(self) -> dict[str, str]:
        """The id of each month's latest run."""
        return {entry.month: run_id for run_id, entry in self.runs.items()}

    @property
    def closed(self) -> dict[str, Closing]:
        """The closing of each month that is closed now."""
        last = {closing.month: closing for closing in self.closings}
        return {month: last[month] for month in sorted(last) if not last[month].reopens}

    @property
    def decimals(self) -> int:
        """The decimals that hold every amount."""
        return max((entry.decimals for entry in self.runs.values()), default=USUAL_DECIMALS)

    def issues_of(self, month: object) -> list[Issue]:
        """Return a month's issued versions, oldest first."""
        return [issue for issue in self.issues if issue.month == str(month)]

    @property
    def vouched_runs(self) -> dict[str, str]:
        """The digest of each run that an issue or a closing rests on, by id. They are evidence."""
        records: list[Link] = [*self.issues, *self.closings]
        return {run: digest for record in records for run, digest in record.run_digests.items()}

    def digests_of(self, run_ids: Iterable[str]) -> dict[str, str]:
        """Return the digests of some runs' records, by id."""
        return {run_id: self.runs[run_id].digest for run_id in sorted(run_ids)}

    def add_run(self, run: RunRecord) -> Sealed:
        """Make a run its month's latest in memory, and return the file that makes it count."""
        sequence = max((entry.sequence for entry in self.runs.values()), default=0) + 1
        fields = {"sequence": sequence, **run.model_dump(mode="json")}
        record = Sealed.of(run_name(run.run_id), fields)
        self.runs[run.run_id] = RunEntry.of(record)
        return record

    def sealed(self) -> Sealed:
        """Return the catalog's file."""
        return Sealed.of(CATALOG, self.model_dump(mode="json"))


def catalog_of(store: Store) -> Catalog:
    """Return the catalog of an open store, which is empty before the first publication."""
    if not (store.root / CATALOG).exists():
        return Catalog()
    return Catalog.model_validate(store.record(CATALOG, "The catalog").fields)


def run_name(run_id: str) -> str:
    """Return where a run's record is stored."""
    return f"runs/{run_id}.json"


def read_run(store: Store, run_id: str) -> RunRecord:
    """Return a run's record, or refuse if it is not intact."""
    return RunRecord.model_validate(store.record(run_name(run_id), "A run's record").fields)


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
