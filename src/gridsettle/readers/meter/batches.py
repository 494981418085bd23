"""Cut a large meter table into batches, each with all rows of a range of meters."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from gridsettle.readers.files import InputFile
from gridsettle.readers.meter.survey import Mapper, Outline, Survey, stretches
from gridsettle.readers.tabular.blocks import Block, TextSource
from gridsettle.readers.tabular.scope import NeedsWholeFile

# A stored piece takes whole meters until it has this many rows.
PIECE_ROWS = 1_250_000
# A batch's pieces are written side by side.
PIECES_IN_BATCH = 2
# A table with more columns than this gets batches of fewer rows.
NARROW_COLUMNS = 7
MAX_METER_ROWS = 5_000_000
# If the batches would together read the file more often than this, it is first sorted to disk.
MAX_PASSES = 2.5
TEXT_BLOCKS_SORTED_TOGETHER = 10
# Runs of one meter that are this long on average are moved whole, and shorter ones row by row.
MIN_SLICE_ROWS = 500


class Spilled(NamedTuple):
    """Rows that wait in a scratch file."""

    path: Path
    start_byte: int
    stop_byte: int

    def read(self) -> pl.DataFrame:
        """Return the rows."""
        with self.path.open("rb") as stream:
            stream.seek(self.start_byte)
            return pl.read_ipc(io.BytesIO(stream.read(self.stop_byte - self.start_byte)))


def spill(path: Path, rows: pl.DataFrame) -> Spilled:
    """Append rows to a scratch file."""
    packed = io.BytesIO()
    rows.rechunk().write_ipc(packed, compression="lz4", compat_level=pl.CompatLevel.oldest())
    with path.open("ab") as stream:
        start_byte = stream.tell()
        stream.write(packed.getbuffer())
        return Spilled(path, start_byte, stream.tell())


@dataclass(frozen=True)
class Batch:
    """A range of meters, how many rows name one of them, and the places of those in order."""

    first_meter: str
    last_meter: str
    named_rows: int
    places: Sequence[Block | Spilled]

    def cells(self, outline: Outline) -> pl.DataFrame:
        """Return the rows in order of meter, and each meter's in the order of the file."""
        cells = pl.concat(self._parts(outline), rechunk=False)
        if cells[str(outline.meter_column)].count() != self.named_rows:
            raise NeedsWholeFile("its rows differ from one reading to the next")
        return in_order_of(outline.meter_keys(cells), cells).rechunk()

    def _parts(self, outline: Outline) -> Iterator[pl.DataFrame]:
        for place in self.places:
            if isinstance(place, Spilled):
                yield place.read()
                continue
            cells = outline.cells(place)
            keys = outline.meter_keys(cells)
            runs = keys.rle().struct.unnest()
            is_wanted = (runs["value"] >= self.first_meter) & (runs["value"] <= self.last_meter)
            wanted = np.repeat(is_wanted.to_numpy(), runs["len"].to_numpy())
            yield cells if is_wanted.all() else cells.filter(wanted)


def in_order_of(keys: pl.Series, rows: pl.DataFrame) -> pl.DataFrame:
    """Sort rows by a text, with blanks first. Those with the same text keep their order."""
    runs = keys.rle().struct.unnest()
    texts = runs["value"].fill_null("")
    if texts.is_sorted():
        return rows
    # Numbers sort many times faster than text.
    ranks = texts.cast(pl.Enum(texts.unique().sort())).to_physical().to_numpy()
    lengths = runs["len"].to_numpy()
    if len(ranks) * MIN_SLICE_ROWS > rows.height:
        return rows[np.argsort(np.repeat(ranks, lengths), kind="stable")]
    order = np.argsort(ranks, kind="stable")
    ends = lengths.cumsum()
    # Runs that stay neighbours are copied as one.
    neighbours = np.split(order, np.flatnonzero(np.diff(order) != 1) + 1)
    return pl.concat(rows[ends[run[0]] - lengths[run[0]] : ends[run[-1]]] for run in neighbours)


def cuts(counts: pl.Series, piece_rows: int) -> list[int]:
    """Return at which meters pieces start, and last the number of meters.

    `counts` has each meter's rows. A piece takes meters until it has `piece_rows`.
    """
    ends = counts.cast(pl.Int64).cum_sum().to_numpy()
    starts = [0]
    while starts[-1] < len(ends):
        before = ends[starts[-1] - 1] if starts[-1] else 0
        starts.append(min(int(np.searchsorted(ends, before + piece_rows)) + 1, len(ends)))
    return starts


def cut_into_batches(file: InputFile, survey: Survey, mapper: Mapper) -> list[Batch]:
    """Return the batches in order of meter. The cut follows from the meters' counts alone."""
    meters = survey.meters
    if (meters["rows"] > MAX_METER_ROWS).any():
        raise NeedsWholeFile(f"over {MAX_METER_ROWS:,} of its rows have one meter, or none")
    columns = max(len(survey.outline.headers), NARROW_COLUMNS)
    piece_starts = cuts(meters["rows"], PIECE_ROWS * NARROW_COLUMNS // columns)
    starts = [*piece_starts[:-1:PIECES_IN_BATCH], meters.height]
    ranges = [meters[start:stop] for start, stop in pairwise(starts)]

    places = _places_of(file, survey, ranges, mapper)
    return [
        Batch(
            batch["meter"][0],
            batch["meter"][-1],
            int(batch.filter(pl.col("meter") != "")["rows"].sum()),
            own_places,
        )
        for batch, own_places in zip(ranges, places, strict=True)
    ]


def _places_of(
    file: InputFile, survey: Survey, ranges: list[pl.DataFrame], mapper: Mapper
) -> Sequence[Sequence[Block | Spilled]]:
    """Return where the rows of each range of meters are read from."""
    first_rows = np.array([block.first_row for block in survey.blocks])
    holding = [_blocks_holding(meters, first_rows) for meters in ranges]
    if sum(map(len, holding)) > MAX_PASSES * len(survey.blocks):
        bounds = pl.Series([meters["meter"][0] for meters in ranges[1:]], dtype=pl.String)
        return _sorted_to_disk(file, survey, bounds, mapper)
    blocks = ([survey.blocks[index] for index in indices] for indices in holding)
    return [stretches(survey.outline.source, wanted) for wanted in blocks]


def _blocks_holding(meters: pl.DataFrame, first_rows: np.ndarray) -> list[int]:
    """Return the blocks between the first and the last row of any of these meters."""
    changes = np.zeros(len(first_rows) + 1, int)
    np.add.at(changes, np.searchsorted(first_rows, meters["first"].to_numpy(), "right") - 1, 1)
    np.add.at(changes, np.searchsorted(first_rows, meters["last"].to_numpy(), "right"), -1)
    return np.flatnonzero(changes.cumsum()).tolist()


def _sorted_to_disk(
    file: InputFile, survey: Survey, bounds: pl.Series, mapper: Mapper
) -> list[list[Spilled]]:
    """Return where each batch's rows were spilled. `bounds` has the later batches' first meters."""
    source = survey.outline.source
    blocks = stretches(source, survey.blocks)
    together = TEXT_BLOCKS_SORTED_TOGETHER if isinstance(source, TextSource) else 1
    groups = [blocks[start : start + together] for start in range(0, len(blocks), together)]
    places: list[list[Spilled]] = [[] for _ in range(bounds.len() + 1)]
    for spilled in mapper(partial(_spill_by_batch, file, survey.outline, bounds), groups):
        for batch, place in spilled.items():
            places[batch].append(place)
    return places


def _spill_by_batch(
    file: InputFile, outline: Outline, bounds: pl.Series, _store: object, blocks: list[Block]
) -> dict[int, Spilled]:
    cells = pl.concat(map(outline.cells, blocks), rechunk=True)
    batches = bounds.search_sorted(outline.meter_keys(cells), side="right").alias("batch")
    parts = cells.with_columns(batches).partition_by("batch", as_dict=True, include_key=False)
    path = file.scratch_path()
    return {batch: spill(path, rows) for (batch,), rows in parts.items()}
