"""Validate what a stage computed, and write it to the store."""

from collections import defaultdict
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass

import polars as pl

from gridsettle.data_contracts.base import conform, describe, violations
from gridsettle.digests import digest
from gridsettle.engine.stage import CONTRACTS, Computed, Stage, StageOutput
from gridsettle.errors import first_few
from gridsettle.periods import Month
from gridsettle.warehouse.catalog import CheckResult, StageResult
from gridsettle.warehouse.store import Store


@dataclass(frozen=True)
class _Written:
    """By table name: the hashes of its files and, if it is published, its number of rows."""

    files: dict[str, list[str]]
    rows: dict[str, int]
    violations: list[str]


def store_result(
    store: Store,
    month: Month,
    stage: Stage[StageOutput],
    computed: Computed[StageOutput],
    fingerprint: str,
    sources: dict[str, str],
) -> StageResult:
    """Write a stage's tables, and then the memo by which later runs find them."""
    written = _write_tables(store, month, computed)
    conforming = f"{sum(written.rows.values()):,} rows conform."
    verdicts = {
        CONTRACTS: (not written.violations, first_few(written.violations) or conforming),
        **computed.checks,
    }
    checks = []
    for check in stage.checks:
        passed, detail = verdicts[check]
        checks.append(
            CheckResult(
                name=check.name,
                severity=check.severity,
                passed=passed,
                detail=detail,
                remedy=check.remedy,
            )
        )
    result = StageResult(
        name=stage.name,
        fingerprint=fingerprint,
        sources=sources,
        digest=computed.digest or digest(written.files, computed.facts),
        tables=written.files,
        rows=written.rows,
        facts=computed.facts,
        checks=checks,
    )
    store.remember(f"memos/{fingerprint}.json", result.model_dump(mode="json"))
    return result


def _write_tables(store: Store, month: Month, computed: Computed[StageOutput]) -> _Written:
    writing: dict[str, list[Future[str]]] = defaultdict(list)
    rows: dict[str, int] = defaultdict(int)
    broken = []
    # A part is written while it is validated, and no more than one waits in memory.
    with ThreadPoolExecutor(1) as writer:
        for key, content in computed.tables.items():
            name = key if isinstance(key, str) else describe(key).name
            contract = None if isinstance(key, str) else key
            for frame in [content] if isinstance(content, pl.DataFrame) else content:
                if contract:
                    dated = frame.with_columns(month=month.first_day) if frame.height else frame
                    frame = conform(contract, dated)
                wait(writing[name])
                writing[name].append(writer.submit(store.put, frame))
                if contract:
                    broken += [f"{name}: {found}" for found in violations(contract, frame)]
                    rows[name] += frame.height
    files = {name: [part.result() for part in parts] for name, parts in writing.items()}
    return _Written(files, rows, broken)
