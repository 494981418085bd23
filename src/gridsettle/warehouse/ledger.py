"""The ledger's lines, read from the files that the records of issues name."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl

from gridsettle.data_contracts.base import describe
from gridsettle.data_contracts.billing import Ledger
from gridsettle.periods import Month
from gridsettle.warehouse.catalog import Issue
from gridsettle.warehouse.store import RESTORE, DamagedEvidence, Store


def file_of(store: Store, issue: Issue) -> Path:
    """Return the file of an issue's lines. Refuse if they are not what its record says."""
    path = store.evidence(store.table_path(issue.lines), f"The ledger's file of {issue.label}")
    is_own = (
        (pl.col("month") == Month.parse(issue.month).first_day)
        & (pl.col("version") == issue.version)
        & (pl.col("run_id") == issue.run_id)
    )
    sums = pl.scan_parquet(path, glob=False).select(is_own.sum(), pl.len(), pl.col("amount").sum())
    own_count, line_count, total = sums.collect(engine="streaming").row(0)
    if (own_count, line_count, total) != (issue.line_count, issue.line_count, issue.total):
        raise DamagedEvidence(
            f"The record of {issue.label} has been altered. It gives {issue.line_count:,} lines "
            f"that add up to {issue.total:,}, and this file has {own_count:,} of that version, "
            f"and a total of {total:,}.",
            RESTORE,
            store.shown(path),
        )
    return path


def scan_ledger(store: Store, issues: Sequence[Issue]) -> pl.LazyFrame:
    """Check the lines that these issues added, and return a scan of them."""
    dtypes = describe(Ledger).dtypes
    scans = [pl.scan_parquet(file_of(store, issue), glob=False).select(*dtypes) for issue in issues]
    return pl.concat(scans, how="vertical_relaxed") if scans else pl.LazyFrame(schema=dtypes)


def ledger_of(store: Store, issues: Sequence[Issue]) -> pl.DataFrame:
    """Return the lines that these issues added, as rows of billing.ledger."""
    return scan_ledger(store, issues).collect()
