"""Run a month's stages, reusing each result whose fingerprint is already in the store."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, TypeVar

import polars as pl

from gridsettle.data_contracts.base import Contract, conform, describe, violations
from gridsettle.digests import digest
from gridsettle.engine.code_version import code_digest, code_version, library_versions
from gridsettle.engine.deliveries import Inbox, Selection
from gridsettle.engine.snapshot import Snapshot
from gridsettle.errors import SettlementError, first_few
from gridsettle.metering.connections import connections_in
from gridsettle.metering.scada import Tag, tags_in
from gridsettle.periods import Month, Period
from gridsettle.site.study import PRICE_LIST
from gridsettle.site.tariffs import TariffPart, parts_of
from gridsettle.stages.results import Results
from gridsettle.warehouse.catalog import (
    AppliedTariff,
    CheckResult,
    RunRecord,
    Severity,
    StageResult,
)

T = TypeVar("T")


@dataclass(frozen=True)
class Check:
    name: str
    severity: Severity
    description: str
    remedy: str


CONTRACTS = Check(
    "data_contract",
    "run",
    "Every table of the stage meets its pandera contract: types, ranges and keys.",
    "This is a defect in gridsettle. Please report it with this message.",
)


@dataclass(frozen=True)
class Output:
    """Tables under a contract are published; those under a plain name are for later stages.

    A large table comes in parts, no two of which share a value of its first key column.
    `digest` may narrow what later stages depend on, which is otherwise all of it.
    """

    tables: Mapping[type[Contract] | str, pl.DataFrame | Iterable[pl.DataFrame]]
    facts: dict[str, Any] = field(default_factory=dict)
    checks: Mapping[Check, tuple[bool, str]] = field(default_factory=dict)
    digest: str | None = None


@dataclass(frozen=True)
class Stage:
    """`sources` hashes, under labels that users read, each site input that `compute` uses.

    `can_reuse` may turn down a stored result, by its facts, when more is asked for.
    """

    name: str
    description: str
    compute: Callable[["MonthRun"], Output]
    code: tuple[str, ...]
    sources: Callable[["MonthRun"], dict[str, str]] = lambda run: {}
    upstream: tuple[str, ...] = ()
    contracts: tuple[type[Contract], ...] = ()
    own_checks: tuple[Check, ...] = ()
    sources_need_upstream: bool = False
    can_reuse: Callable[["MonthRun", dict[str, Any]], bool] = lambda run, facts: True

    @property
    def checks(self) -> tuple[Check, ...]:
        return (CONTRACTS, *self.own_checks) if self.contracts else self.own_checks


class StageExecutor(Protocol):
    """A place that computes stages into the same store."""

    def finished(self, month: Month) -> list[StageResult]:
        """What it was asked for ahead of this run, once that is done."""

    def compute(self, run: "MonthRun", name: str) -> StageResult | None:
        """None for a stage that is not worth sending."""


@dataclass
class MonthRun:
    """`find_run` gives the run that counts for another month, if there is one.

    A meter that is `switched_off` counts as zero, to see what difference it made.
    """

    stages: Mapping[str, Stage]
    inbox: Inbox
    month: Month
    find_run: Callable[[Month], RunRecord | None]
    wants_usage: bool = False
    executor: StageExecutor | None = None
    switched_off: str | None = None
    uses: dict[Month, RunRecord] = field(default_factory=dict)
    done: dict[str, StageResult] = field(default_factory=dict)
    _consulted: set[str] = field(default_factory=set)
    _memo: dict[object, Any] = field(default_factory=dict)

    @property
    def snapshot(self) -> Snapshot:
        return self.inbox.snapshot

    @cached_property
    def period(self) -> Period:
        return self.snapshot.settings.period(self.month)

    @cached_property
    def results(self) -> Results:
        return Results(self.snapshot.store, self.period, self.passed)

    @cached_property
    def connections(self) -> pl.DataFrame:
        connections = connections_in(self.snapshot.meters, self.period)
        if connections.is_empty():
            raise SettlementError(
                f"No meter is registered in {self.month}.", "Add its meters.", "meters.csv"
            )
        return connections

    @cached_property
    def tags(self) -> list[Tag]:
        records, rules = self.snapshot.scada_tags, self.snapshot.settings.validation
        return [] if records is None else tags_in(records, self.period, rules)

    @cached_property
    def tariff_parts(self) -> list[TariffPart]:
        return parts_of(self.period, self.snapshot.tariffs)

    def deliveries(
        self, inbox: str, months: list[Month] | None = None, kind: str | None = None
    ) -> Selection:
        """Stages reach the inbox only through here, so lineage lists every file they consulted."""
        selection = self.inbox.select(inbox, months or [self.month], kind)
        self._consulted |= {part.file for part in selection.parts}
        return selection

    def earlier(self, month: Month) -> RunRecord | None:
        """Looked up once, so that all stages see the same run."""
        if month not in self.uses and (found := self.find_run(month)):
            self.uses[month] = found
        return self.uses.get(month)

    def once(self, compute: Callable[["MonthRun"], T]) -> T:
        """For what both a stage's sources and its computation need."""
        if compute not in self._memo:
            self._memo[compute] = compute(self)
        result: T = self._memo[compute]
        return result

    def sources(self, name: str) -> dict[str, str]:
        stage, settings = self.stages[name], self.snapshot.settings
        return {
            **stage.sources(self),
            "time zone or interval": digest(settings.timezone, settings.interval_minutes),
            "code": code_digest(stage.code),
        }

    def result(self, name: str) -> StageResult:
        """Whatever its own checks say."""
        if name not in self.done:
            stage = self.stages[name]
            upstream = [self.passed(other).digest for other in stage.upstream]
            sources = self.sources(name)
            fingerprint = digest(name, str(self.month), sources, upstream)
            if not (found := self._stored(stage, fingerprint)):
                self.inbox.progress(f"{self.month} {name.replace('_', ' ')}")
                found = self.executor.compute(self, name) if self.executor else None
            self.done[name] = found or self._store(stage, stage.compute(self), fingerprint, sources)
        return self.done[name]

    def _stored(self, stage: Stage, fingerprint: str) -> StageResult | None:
        store, ahead = (
            self.snapshot.store,
            self.executor.finished(self.month) if self.executor else [],
        )
        stored = next((one for one in ahead if one.fingerprint == fingerprint), None)
        if not stored and (memo := store.read_json(f"memos/{fingerprint}.json")):
            stored = StageResult.model_validate(memo | {"reused": True})
        whole = stored and all(store.table_path(sha256).exists() for sha256 in stored.files)
        return stored if stored and whole and stage.can_reuse(self, stored.facts) else None

    def passed(self, name: str) -> StageResult:
        result = self.result(name)
        for check in result.checks:
            if check.severity == "run" and not check.passed:
                raise SettlementError(
                    f"The check {check.name} failed. {check.detail}", check.remedy, str(self.month)
                )
        return result

    def _store(
        self, stage: Stage, output: Output, fingerprint: str, sources: dict[str, str]
    ) -> StageResult:
        writing: dict[str, list[Future[str]]] = defaultdict(list)
        rows: dict[str, int] = defaultdict(int)
        broken = []
        # A part is written while it is validated, and no more than one waits in memory.
        with ThreadPoolExecutor(1) as writer:
            for key, content in output.tables.items():
                name = key if isinstance(key, str) else describe(key).name
                for frame in [content] if isinstance(content, pl.DataFrame) else content:
                    if not isinstance(key, str):
                        frame = conform(
                            key,
                            frame.with_columns(month=self.month.first_day)
                            if frame.height
                            else frame,
                        )
                    wait(writing[name])
                    writing[name].append(writer.submit(self.snapshot.store.put, frame))
                    if not isinstance(key, str):
                        broken += [f"{name}: {violation}" for violation in violations(key, frame)]
                        rows[name] += frame.height
        tables = {name: [part.result() for part in parts] for name, parts in writing.items()}
        verdicts = {
            CONTRACTS: (not broken, first_few(broken) or f"{sum(rows.values()):,} rows conform."),
            **output.checks,
        }
        result = StageResult(
            name=stage.name,
            fingerprint=fingerprint,
            sources=sources,
            digest=output.digest or digest(tables, output.facts),
            tables=tables,
            rows=rows,
            facts=output.facts,
            checks=[
                CheckResult(
                    name=check.name,
                    severity=check.severity,
                    passed=passed,
                    detail=detail,
                    remedy=check.remedy,
                )
                for check in stage.checks
                for passed, detail in [verdicts[check]]
            ],
        )
        self.snapshot.store.write_json(f"memos/{fingerprint}.json", result.model_dump(mode="json"))
        return result

    def record(self, run_id: str) -> RunRecord:
        """Finishes every stage first, so no record exists of a run that failed a blocking check."""
        stages = {name: self.passed(name) for name in self.stages}
        snapshot, parts = self.snapshot, self.tariff_parts
        return RunRecord(
            run_id=run_id,
            month=str(self.month),
            started_at=snapshot.taken_at,
            timezone=snapshot.settings.timezone,
            interval_minutes=snapshot.settings.interval_minutes,
            currency=snapshot.settings.currency,
            code_version=code_version(),
            libraries=library_versions(),
            files={
                name: file
                for name, file in snapshot.files.items()
                if name in self._consulted
                or name == PRICE_LIST
                or not name.startswith(("inbox/", "planning/"))
            },
            notes={
                name: list(dict.fromkeys(notes))
                for name, notes in snapshot.notes.items()
                if notes and not name.startswith("inbox/")
            },
            tariffs=[
                AppliedTariff(
                    tariff_id=part.tariff.id,
                    applies_from=self.period.instant(part.first),
                    applies_to=self.period.instant(part.stop),
                    path=part.file.name,
                    tariff_text=part.file.text,
                )
                for part in parts
            ],
            uses={str(month): run.run_id for month, run in self.uses.items()},
            stages=stages,
        )


def frame_digest(frame: pl.DataFrame) -> str:
    """By content, whatever the library's memory layout."""
    return digest(frame.write_csv())
