"""The ledger's lines, read from the files that the records of issues name."""

from collections.abc import Sequence

import polars as pl

from gridsettle.data_contracts.base import conform
from gridsettle.data_contracts.billing import Ledger
from gridsettle.periods import Month
from gridsettle.warehouse.catalog import Issue
from gridsettle.warehouse.store import RESTORE, DamagedEvidence, Store


def lines_of(store: Store, issue: Issue) -> pl.DataFrame:
    """Return the lines that an issue added. Refuse if they are not what its record says."""
    path = store.evidence(store.table_path(issue.lines), f"The ledger's file of {issue.label}")
    lines = pl.read_parquet(path, glob=False)
    first_day = Month.parse(issue.month).first_day
    own = lines.filter(month=first_day, version=issue.version, run_id=issue.run_id)
    total = lines["amount"].sum()
    if (own.height, lines.height, total) != (issue.line_count, issue.line_count, issue.total):
        raise DamagedEvidence(
            f"The record of {issue.label} has been altered. It gives {issue.line_count:,} lines "
            f"that add up to {issue.total:,}, and this file has {own.height:,} of that version, "
            f"and a total of {total:,}.",
            RESTORE,
            store.shown(path),
        )
    return lines


def ledger_of(store: Store, issues: Sequence[Issue]) -> pl.DataFrame:
    """Return the lines that these issues added, as rows of billing.ledger."""
    frames = [lines_of(store, issue) for issue in issues] or [pl.DataFrame()]
    return conform(Ledger, pl.concat(frames, how="vertical_relaxed"))
