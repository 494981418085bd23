"""Validate the parts of a stage's table, and write each to the store as a file."""

from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass

import polars as pl

from gridsettle.data_contracts.base import Contract, conform, describe, violations
from gridsettle.periods import Month
from gridsettle.warehouse.store import Store

# A published table's contract, or the name of one that only later stages read.
TableKey = type[Contract] | str
# Writing a part takes twice as long as making and validating it.
WRITERS = 2


@dataclass(frozen=True)
class WrittenParts:
    """Parts of one table: their hashes, their rows in all, and how they break the contract."""

    hashes: tuple[str, ...] = ()
    rows: int = 0
    violations: tuple[str, ...] = ()

    @classmethod
    def joined(cls, written: Iterable["WrittenParts"]) -> "WrittenParts":
        """Return the parts that several pieces wrote, in their order."""
        pieces = list(written)
        return cls(
            tuple(sha256 for piece in pieces for sha256 in piece.hashes),
            sum(piece.rows for piece in pieces),
            tuple(violation for piece in pieces for violation in piece.violations),
        )


def table_name(key: TableKey) -> str:
    """Return the name under which a table is stored."""
    return key if isinstance(key, str) else describe(key).name


def write_parts(
    store: Store, month: Month, key: TableKey, frames: Iterable[pl.DataFrame]
) -> WrittenParts:
    """Store each frame as a file. Under a contract it is also given its month, and validated."""
    contract = None if isinstance(key, str) else key
    writing: list[Future[str]] = []
    rows = 0
    broken = []
    # A part is written while it is validated, and no more than one waits for a writer.
    with ThreadPoolExecutor(WRITERS) as writers:
        for frame in frames:
            if contract:
                dated = frame.with_columns(month=month.first_day) if frame.height else frame
                frame = conform(contract, dated)
            if len(writing) >= WRITERS:
                wait([writing[-WRITERS]])
            writing.append(writers.submit(store.put, frame))
            rows += frame.height
            if contract:
                broken += [f"{table_name(key)}: {found}" for found in violations(contract, frame)]
    return WrittenParts(tuple(part.result() for part in writing), rows, tuple(broken))
