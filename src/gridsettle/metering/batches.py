"""Cut meters into ranges of id, and find the stored files that hold each range."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl

from gridsettle.data_contracts.deliveries import READINGS, Schema
from gridsettle.grid.arrays import Floats
from gridsettle.metering.findings import AnyPiece, scan_pieces

# A batch has at most about this many intervals of meters, and this many delivered readings.
BATCH_INTERVALS = 1_500_000
BATCH_READINGS = 2_000_000
# Every id is from the first of these up to the second.
BEFORE_ALL = ""
AFTER_ALL = "\U0010ffff"
METER = pl.col("meter_id")
ROW_GROUPS = {"piece": pl.Int64, "lowest": pl.String, "highest": pl.String, "rows": pl.Int64}


@dataclass(frozen=True)
class MeterRange:
    """The meters with ids from `first` up to `stop`, which is excluded."""

    first: str = BEFORE_ALL
    stop: str = AFTER_ALL

    def rows_of(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Return its rows of a frame in order of meter_id. Rows without an id are in the first."""
        ids = frame["meter_id"]
        first = 0 if self.first == BEFORE_ALL else ids.search_sorted(self.first, "left")
        return frame[first : ids.search_sorted(self.stop, "left")]

    def among(self, meter_ids: pl.Series) -> pl.Series:
        """Return those of some sorted ids that are in the range."""
        return self.rows_of(meter_ids.to_frame("meter_id")).to_series()


@dataclass(frozen=True)
class StoredRange:
    """A range of meters, and the stored files that may have rows of it."""

    meters: MeterRange
    pieces: Sequence[AnyPiece]

    def scan(self, schema: Schema = READINGS) -> pl.LazyFrame:
        """Open the range's rows, each with its file_rank."""
        ends = pl.lit(self.meters.first), pl.lit(self.meters.stop)
        return scan_pieces(self.pieces, schema).filter(METER.is_between(*ends, "left"))

    def scan_only(self, meter_ids: pl.Series) -> pl.LazyFrame:
        """Open the readings of some of the range's meters."""
        return self.scan().filter(METER.is_in(meter_ids.implode()))


@dataclass(frozen=True)
class PieceIndex:
    """Which meters some stored files hold. Their footers are read once, and no values."""

    pieces: Sequence[AnyPiece]

    @cached_property
    def _groups(self) -> pl.DataFrame:
        """Each row group's piece, its lowest and highest meter_id, and its number of rows."""
        groups = [
            (number, *group)
            for number, piece in enumerate(self.pieces)
            for group in _row_groups(piece.path)
        ]
        return pl.DataFrame(groups, ROW_GROUPS, orient="row")

    def within(self, meters: MeterRange) -> StoredRange:
        """Return a range with the files that may hold it."""
        overlapping = self._groups.filter(
            pl.col("highest") >= pl.lit(meters.first), pl.col("lowest") < pl.lit(meters.stop)
        )
        numbers = overlapping["piece"].unique(maintain_order=True)
        return StoredRange(meters, [self.pieces[number] for number in numbers])

    def cut(self, meter_ids: pl.Series, most_meters: int, most_rows: int) -> list[StoredRange]:
        """Cut all ids into ranges with about so many of these meters, and of stored rows, at most.

        The files' own bounds count too, so that meters which nobody registered are also cut.
        """
        ids = pl.concat([meter_ids, self._groups["lowest"]]).sort()
        ids = ids.filter(ids.ne_missing(ids.shift()))
        share = np.maximum(1 / max(most_meters, 1), self._rows_by_meter(ids) / most_rows)
        batch = (share.cumsum() - share).astype(np.int64)
        edges = ids.gather(np.flatnonzero(np.diff(batch)) + 1)
        return [
            self.within(MeterRange(*ends)) for ends in pairwise([BEFORE_ALL, *edges, AFTER_ALL])
        ]

    def cut_readings(self, meter_ids: pl.Series, intervals: int) -> list[StoredRange]:
        """Cut into batches for a period of so many intervals."""
        return self.cut(meter_ids, BATCH_INTERVALS // intervals, BATCH_READINGS)

    def _rows_by_meter(self, ids: pl.Series) -> Floats:
        """Estimate the rows of each of these sorted ids: a row group's are shared evenly."""
        first = ids.search_sorted(self._groups["lowest"], "left").to_numpy()
        stop = ids.search_sorted(self._groups["highest"], "right").to_numpy()
        rows_each = self._groups["rows"].to_numpy() / (stop - first)
        changes = np.zeros(ids.len() + 1)
        np.add.at(changes, first, rows_each)
        np.subtract.at(changes, stop, rows_each)
        return changes.cumsum()[:-1]


def _row_groups(path: Path) -> Iterator[tuple[str, str, int]]:
    """Yield the lowest and highest meter_id, and the rows, of each of a file's row groups."""
    import pyarrow.parquet as pq  # `status` seldom needs it

    with path.open("rb") as stream:
        footer = pq.read_metadata(stream)
    column = footer.schema.names.index("meter_id")
    for group in map(footer.row_group, range(footer.num_row_groups)):
        known = group.column(column).statistics
        if known is not None and known.has_min_max:
            yield known.min, known.max, group.num_rows
        elif group.num_rows:
            yield BEFORE_ALL, AFTER_ALL, group.num_rows
