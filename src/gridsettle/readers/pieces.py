"""Store what a delivered file holds, as pieces of each month.

Meter data is stored in order of meter, and a large month in several pieces of whole meters. The
rows of a file of several months are cut anew for each, so that a month keeps its pieces when the
file grows.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import NamedTuple, Protocol

import polars as pl

from gridsettle.data_contracts.deliveries import Delivery
from gridsettle.periods import Month
from gridsettle.readers.files import InputFile
from gridsettle.readers.meter import batches
from gridsettle.readers.meter.batches import Spilled, cuts, in_order_of, spill
from gridsettle.readers.months import by_month, no_times, timed_by_month, timeless_rejects

# The hashes of a file's stored pieces, by month and kind.
Stored = dict[str, dict[str, list[str]]]

# Rows of one month and kind that are less of a batch than this wait for those of the next.
OWN_PIECES_SHARE = 0.75


class TableStore(Protocol):
    """Where pieces are kept."""

    def put(self, frame: pl.DataFrame) -> str:
        """Store a table, and return its hash."""


class _Part(NamedTuple):
    """What a batch holds of one month and kind: stored pieces, or else rows that wait."""

    hashes: list[str]
    spilled: list[Spilled]


class KeptBatch(NamedTuple):
    """What a batch holds by month and kind, and its rejects without a time."""

    timed: dict[tuple[Month, str], _Part]
    timeless: list[Spilled]

    def part(self, month: Month, kind: str) -> _Part:
        """Return one month and kind. A reject without a time belongs to every month."""
        timed = self.timed.get((month, kind), _Part([], []))
        return _Part([], timed.spilled + self.timeless) if kind == "rejects" else timed


def store_whole(file: InputFile, store: TableStore, delivered: Delivery, by_meter: bool) -> Stored:
    """Store all that a file holds."""
    stored: Stored = {}
    for month, kinds in by_month(file, delivered).items():
        stored[str(month)] = {
            kind: _put_all(store, _cut(_by_meter(rows))) if by_meter else [store.put(rows)]
            for kind, rows in kinds.items()
        }
    return stored


def keep_batch(file: InputFile, store: TableStore, delivered: Delivery) -> KeptBatch:
    """Store the bulk of a batch, and spill the rest."""
    enough_rows = OWN_PIECES_SHARE * sum(rows.height for rows in delivered.values())
    path = file.scratch_path()
    timed = {}
    for month, kinds in timed_by_month(file, delivered).items():
        for kind, rows in kinds.items():
            if kind != "rejects" and rows.height >= enough_rows:
                timed[month, kind] = _Part(_put_all(store, _cut(_by_meter(rows))), [])
            else:
                timed[month, kind] = _Part([], [spill(path, rows)])
    timeless = timeless_rejects(delivered)
    return KeptBatch(timed, [spill(path, timeless)] if timeless.height else [])


def store_batches(file: InputFile, store: TableStore, kept: list[KeptBatch]) -> Stored:
    """Store what the batches spilled, and return all their pieces."""
    keys = {key for batch in kept for key in batch.timed}
    if timeless := [spilled for batch in kept for spilled in batch.timeless]:
        if not keys:
            firsts = (spilled.read().bottom_k(1, by="source_row") for spilled in timeless)
            raise no_times(file, pl.concat(firsts).sort("source_row"))
        keys |= {(month, "rejects") for month, _ in keys}
    stored: Stored = {}
    for month, kind in sorted(keys):
        pieces = _pieces_of(store, [batch.part(month, kind) for batch in kept])
        stored.setdefault(str(month), {})[kind] = list(pieces)
    return stored


def _pieces_of(store: TableStore, parts: list[_Part]) -> Iterator[str]:
    """Yield the hashes of one month and kind in order of meter, storing the rows that wait."""
    waiting: list[pl.DataFrame] = []
    for part in parts:
        if part.spilled:
            waiting.append(_by_meter(pl.concat(spilled.read() for spilled in part.spilled)))
        if waiting and (part.hashes or sum(map(len, waiting)) >= batches.PIECE_ROWS):
            pieces = _cut(pl.concat(waiting))
            may_grow = not part.hashes and pieces[-1].height < batches.PIECE_ROWS
            waiting = [pieces.pop()] if may_grow else []
            yield from _put_all(store, pieces)
        yield from part.hashes
    if waiting:
        yield store.put(pl.concat(waiting))


def _by_meter(rows: pl.DataFrame) -> pl.DataFrame:
    return in_order_of(rows["meter_id"], rows)


def _cut(rows: pl.DataFrame) -> list[pl.DataFrame]:
    """Cut rows that are in order of meter into pieces of whole meters."""
    if rows.height <= batches.PIECE_ROWS:
        return [rows]
    counts = rows["meter_id"].rle().struct["len"]
    first_rows = [0, *counts.cum_sum()]
    bounds = pairwise(cuts(counts, batches.PIECE_ROWS))
    return [rows[first_rows[start] : first_rows[stop]] for start, stop in bounds]


def _put_all(store: TableStore, pieces: list[pl.DataFrame]) -> list[str]:
    """Store pieces side by side, since each is encoded on one thread."""
    with ThreadPoolExecutor(batches.PIECES_IN_BATCH) as writers:
        return list(writers.map(store.put, pieces))
