"""Validate what a stage computed, and write it to the store."""

import polars as pl

from gridsettle.digests import digest
from gridsettle.engine.stage import CONTRACTS, Computed, Stage, StageOutput
from gridsettle.engine.table_parts import TableKey, WrittenParts, table_name, write_parts
from gridsettle.errors import first_few
from gridsettle.periods import Month
from gridsettle.warehouse.catalog import CheckResult, StageResult
from gridsettle.warehouse.store import Store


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
    files = {table_name(key): list(parts.hashes) for key, parts in written.items()}
    published = {key: parts for key, parts in written.items() if not isinstance(key, str)}
    whole = WrittenParts.joined(published.values())
    conforming = f"{whole.rows:,} rows conform."
    verdicts = {
        CONTRACTS: (not whole.violations, first_few(whole.violations) or conforming),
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
        digest=computed.digest or digest(files, computed.facts),
        tables=files,
        rows={table_name(key): parts.rows for key, parts in published.items()},
        facts=computed.facts,
        checks=checks,
    )
    store.remember(f"memos/{fingerprint}.json", result.model_dump(mode="json"))
    return result


def _write_tables(
    store: Store, month: Month, computed: Computed[StageOutput]
) -> dict[TableKey, WrittenParts]:
    """Write the tables that the stage has not written itself. One without any part is left out."""
    written = {}
    for key, content in computed.tables.items():
        if not isinstance(content, WrittenParts):
            frames = [content] if isinstance(content, pl.DataFrame) else content
            content = write_parts(store, month, key, frames)
        if content.hashes:
            written[key] = content
    return written
