"""Read a large meter table batch by batch, with the result that reading it whole would give.

Each batch goes through the same reader as a small file. What that reader decides for the whole file
passes through a `Scope`. If a batch assumed something that the others belie, all are read again.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import polars as pl

from gridsettle.data_contracts.deliveries import Delivery
from gridsettle.readers.accounts import FileAccount
from gridsettle.readers.files import InputFile
from gridsettle.readers.meter import batches, doubts
from gridsettle.readers.meter.batches import Batch, cut_into_batches
from gridsettle.readers.meter.meter_tables import read_meter_rows
from gridsettle.readers.meter.survey import Mapper, Outline, survey
from gridsettle.readers.tabular import blocks
from gridsettle.readers.tabular.scope import NeedsWholeFile, Scope, Tally
from gridsettle.readers.tabular.series import account_for_titles
from gridsettle.readers.tabular.tables import Table, query_parquet

Kept = TypeVar("Kept")
# Is given the store and a batch's rows, and returns the little that is to be known of them.
Keeper = Callable[[Any, Delivery], Kept]

# Each round settles one more link in a chain of decisions, and none is as long.
MAX_ROUNDS = 6


@dataclass
class _Report(Generic[Kept]):
    """What reading a batch gave. `kept` is None if it has a question."""

    scope: Scope
    notes: list[str]
    account: FileAccount
    kept: Kept | None


def is_large(file: InputFile) -> bool:
    """Return whether a table is worth reading in batches."""
    if file.format == "parquet":
        return query_parquet(file, "ingest/count_parquet_rows").item() > batches.PIECE_ROWS
    return file.format == "text" and file.path.stat().st_size > blocks.TEXT_BLOCK_BYTES


def read_in_batches(file: InputFile, mapper: Mapper, keep: Keeper[Kept]) -> list[Kept]:
    """Return what `keep` makes of each batch, in order of meter, and account for the file.

    It stops at the first batch with a question, which it leaves open in the file's account.
    """
    found = survey(file, mapper)
    all_batches = cut_into_batches(file, found, mapper)
    last_row = found.meters.select(pl.col("last").max()).item()
    told = Scope(is_batch=True, samples=found.samples, last_row=last_row)
    work = partial(_read_batch, file, found.outline)
    for _ in range(MAX_ROUNDS):
        reports = []
        opening = None
        for report in mapper(partial(work, told, keep), all_batches):
            if report.account.is_open:
                _adopt(file, report)
                return []
            opening = _joined_openings(opening, report.scope)
            reports.append(report)
        signs = frozenset(sign for report in reports for sign in report.scope.found)
        assumed = {pair for report in reports for pair in report.scope.assumed}
        if all(answer == (sign in signs) for sign, answer in assumed):
            break
        told = replace(told, known=signs)
    else:
        raise NeedsWholeFile("its parts are not written alike")

    _require_agreement(reports)
    speaker = reports[0]
    if totals := _totals(reports):
        # Only a batch that knows the counts of all can word the notes.
        speaker = work(replace(told, totals=totals), None, None, all_batches[-1])
    _adopt(file, speaker)
    if opening is not None:
        doubts.question_rising(file, opening)
    return [report.kept for report in reports]


def _read_batch(
    file: InputFile,
    outline: Outline,
    told: Scope,
    keep: Keeper[Kept] | None,
    store: object,
    batch: Batch,
) -> _Report[Kept]:
    file = replace(file, notes=[], account=FileAccount())
    scope = Scope(True, told.samples, told.last_row, told.known, told.totals)
    cells = batch.cells(outline)
    table = Table(file, outline.headers, cells, outline.delimiter, outline.titles, scope=scope)
    account_for_titles(table)
    delivered = read_meter_rows(replace(table, asks_later=True))
    del cells, table
    kept = keep(store, delivered) if keep and not file.account.is_open else None
    return _Report(replace(scope, samples={}), file.notes, file.account, kept)


def _joined_openings(opening: pl.DataFrame | None, scope: Scope) -> pl.DataFrame | None:
    """Take a batch's first readings out of its scope, and return the file's first so far."""
    own = scope.opening
    scope.opening = None
    if own is None or opening is None:
        return own
    return doubts.opening_readings(pl.concat([opening, own]))


def _require_agreement(reports: list[_Report[Kept]]) -> None:
    answers = {answer for report in reports for answer in report.scope.answers}
    for subject, count in sorted(Counter(subject for subject, _ in answers).items()):
        if count > 1:
            raise NeedsWholeFile(f"its meters differ in {subject}")
    first = reports[0].account.entries
    for report in reports:
        if differing := set(first) ^ set(report.account.entries):
            name = min(entry.name for entry in differing)
            raise NeedsWholeFile(f"its meters differ in what '{name}' holds")


def _totals(reports: list[_Report[Kept]]) -> dict[str, Tally]:
    totals: dict[str, Tally] = {}
    for report in reports:
        for subject, tally in report.scope.tallies.items():
            totals[subject] = totals[subject].plus(tally) if subject in totals else tally
    return totals


def _adopt(file: InputFile, report: _Report[Kept]) -> None:
    """Make a batch's notes and account those of the file."""
    file.notes.extend(report.notes)
    file.account.entries += report.account.entries
    file.account.asked += report.account.asked
    file.account.unknown |= report.account.unknown
