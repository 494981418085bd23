"""The energy of a piece, from the files of metering.intervals.

Those are in order of meter, which may have nothing to do with the network. If the pieces would
have to read them many times over, the energy is stored once more, piece by piece.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl
from numpy.lib.stride_tricks import sliding_window_view

from gridsettle.engine.pieces import PieceExecutor
from gridsettle.grid.arrays import Floats, Indices
from gridsettle.metering.connections import active
from gridsettle.periods import Period
from gridsettle.stages.grid.cutting import blocks_between
from gridsettle.stages.metering.outputs import ConnectionEnergy
from gridsettle.warehouse.parquet import row_count
from gridsettle.warehouse.store import Store

UNITS = ("kwh", "kvarh")
# The files may be read so many times over before a second copy is the cheaper.
MOST_READINGS = 8
HELD = (pl.col("stop") - pl.col("first")).cast(pl.Int64)
# Where a connection's rows begin in the whole of metering.intervals.
FIRST_ROW = (HELD.cum_sum() - HELD).alias("first_row")


@dataclass(frozen=True, eq=False)
class IntervalFiles:
    """The hashes of the files of metering.intervals, and the row at which each begins."""

    hashes: list[str]
    first_rows: Indices

    @classmethod
    def of(cls, store: Store, hashes: list[str], connections: pl.DataFrame) -> "IntervalFiles":
        """Count the files' rows. They are hashed only if the counts are not as they must be."""
        try:
            rows = [row_count(store.table_path(sha256)) for sha256 in hashes]
        except (OSError, pl.exceptions.PolarsError):
            rows = []
        if not rows or sum(rows) != connections.select(HELD.sum()).item():
            rows = [row_count(store.table(sha256)) for sha256 in hashes]
        return cls(hashes, np.cumsum([0, *rows[:-1]]))

    def file_of(self, connections: pl.DataFrame) -> Indices:
        """Return the place of each connection's file, by its first_row."""
        return np.searchsorted(self.first_rows, connections["first_row"].to_numpy(), "right") - 1

    def read(self, store: Store, connections: pl.DataFrame, intervals: slice) -> Floats:
        """Return kWh and kvarh, as 2 by connections by intervals. It is zero where none holds."""
        width = intervals.stop - intervals.start
        energy = np.empty((len(UNITS), connections.height, width))
        file_of = self.file_of(connections)
        # Where each connection's first interval of the block is, or would be, in the table.
        starts = (connections["first_row"] - connections["first"]).to_numpy() + intervals.start
        for file in np.unique(file_of):
            own = np.flatnonzero(file_of == file)
            rows = store.get([self.hashes[file]], UNITS)
            # A connection that holds in none of the block may take any values, to be cleared below.
            places = np.clip(starts[own] - self.first_rows[file], -width, rows.height) + width
            for matrix, values in zip(energy, rows, strict=True):
                matrix[own] = sliding_window_view(np.pad(values.to_numpy(), width), width)[places]
        spans = _within(connections, intervals)
        partial = np.flatnonzero(spans.select(width > HELD).to_series())
        energy[:, partial] = np.where(active(spans[partial], width), energy[:, partial], 0)
        return energy


def _within(connections: pl.DataFrame, intervals: slice) -> pl.DataFrame:
    """Return connections with their `first` and `stop` counted within a block."""
    edges = pl.col("first", "stop").clip(intervals.start, intervals.stop) - intervals.start
    return connections.with_columns(edges)


def block_energy(
    connections: pl.DataFrame, month: Period, intervals: slice, energy: Floats
) -> ConnectionEnergy:
    """Describe a block's kWh and kvarh as those of a period of its own."""
    period = replace(month, start=month.instant(intervals.start), end=month.instant(intervals.stop))
    return ConnectionEnergy(_within(connections, intervals), period, *energy)


def is_scattered(files: IntervalFiles, placed: pl.DataFrame, edges: Sequence[list[int]]) -> bool:
    """Say whether the pieces would read the files too often. `placed` has each one's section."""
    needed = placed.select("section", file=pl.Series(files.file_of(placed))).unique()
    readings = sum(len(edges[section]) - 1 for section in needed["section"])
    return readings > MOST_READINGS * len(files.hashes)


def regroup(
    store: Store,
    executor: PieceExecutor,
    files: IntervalFiles,
    placed: pl.DataFrame,
    edges: Sequence[list[int]],
) -> list[list[str]]:
    """Store the energy of each piece, and return the hashes by section and block.

    The files are read once, and their values wait in scratch files meanwhile.
    """
    waiting = [[store.temporary() for _ in blocks_between(own)] for own in edges]
    month = slice(0, edges[0][-1])
    by_file = placed.with_columns(file=pl.Series(files.file_of(placed)))
    for connections in by_file.partition_by("file"):
        energy = files.read(store, connections, month).transpose(1, 0, 2)
        section_of = connections["section"].to_numpy()
        for section in np.unique(section_of):
            own = energy[section_of == section]
            for path, block in zip(waiting[section], blocks_between(edges[section]), strict=True):
                with path.open("ab") as stream:
                    stream.write(np.ascontiguousarray(own[:, :, block]).data)
    pieces = [
        (path, block.stop - block.start)
        for paths, own_edges in zip(waiting, edges, strict=True)
        for path, block in zip(paths, blocks_between(own_edges), strict=True)
    ]
    hashes = {}
    for (path, _), sha256 in zip(pieces, executor.map(_store_energy, pieces), strict=True):
        hashes[path] = sha256
        path.unlink()
    return [[hashes[path] for path in paths] for paths in waiting]


def _store_energy(store: Store, waiting: tuple[Path, int]) -> str:
    path, width = waiting
    energy = np.fromfile(path).reshape(-1, len(UNITS), width)
    return store.put(pl.DataFrame({unit: energy[:, at].ravel() for at, unit in enumerate(UNITS)}))


def regrouped_energy(store: Store, hashes: Sequence[str], connection_count: int) -> Floats:
    """Read consecutive blocks that `regroup` stored, as 2 by connections by intervals."""
    blocks = [
        np.stack(
            [values.to_numpy().reshape(connection_count, -1) for values in store.get([sha256])]
        )
        for sha256 in hashes
    ]
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=2)
