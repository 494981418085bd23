"""The first look at a large meter table: where each meter's rows are, and what its columns hold."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from gridsettle.readers.files import InputFile
from gridsettle.readers.meter.day_rows import find_day_columns
from gridsettle.readers.tabular import contents, delimited, tables
from gridsettle.readers.tabular.blocks import Block, ParquetSource, Source, StrayQuote, TextSource
from gridsettle.readers.tabular.headers import find_roles, header_score
from gridsettle.readers.tabular.leftovers import MAX_SERIES
from gridsettle.readers.tabular.scope import NeedsWholeFile
from gridsettle.readers.tabular.tables import ROW, Table

# Yields `work(store, piece)` for each piece in order, here or on a cluster.
Mapper = Callable[[Callable[[Any, Any], Any], Iterable[Any]], Iterator[Any]]

# So many cells of a Parquet file are read at once, if its row groups allow.
STRETCH_CELLS = 8_000_000
# No decision about a column needs more of its distinct cells.
SAMPLE_DISTINCT = MAX_SERIES + 1
# The meters of so many blocks' rows wait before they are added up.
PENDING_METERS = 2_000_000
MAX_ROWS = 2**32 - 2


@dataclass(frozen=True)
class Outline:
    """What all rows of a large table share. `first_row` is the first that is below the header."""

    source: Source
    headers: list[str]
    titles: Sequence[str]
    first_row: int
    meter_column: int

    @property
    def delimiter(self) -> str | None:
        """The delimiter, if the table is text."""
        return self.source.delimiter if isinstance(self.source, TextSource) else None

    def meter_keys(self, cells: pl.DataFrame) -> pl.Series:
        """Return each row's meter as text, which is empty if it has none."""
        return cells[str(self.meter_column)].cast(pl.String).fill_null("").alias("meter")

    def cells(self, block: Block) -> pl.DataFrame:
        """Return a block's rows of the table, as `Table.cells` has them."""
        return self.rows_of(block, self.source.read(block))

    def rows_of(self, block: Block, trimmed: pl.DataFrame) -> pl.DataFrame:
        """Number a block's trimmed cells, and drop the titles, headers and blank rows."""
        cells = trimmed.with_row_index(ROW, block.first_row)
        if all(column.has_nulls() for column in trimmed):
            cells = tables.without_blank_rows(cells)
        if self.delimiter is None:
            return cells
        if block.first_row < self.first_row:
            cells = cells.filter(pl.col(ROW) >= self.first_row)
        width = max(len(self.headers), trimmed.width)
        headers = self.headers + [""] * (width - len(self.headers))
        return tables.without_headers(widened(cells, width), headers)


@dataclass(frozen=True)
class Survey:
    """What one pass over a table shows.

    blocks: in the order of the file, with their rows numbered.
    meters: in order of `meter`, the count of its `rows`, and the numbers of the `first` and `last`.
    samples: as in `Scope`.
    """

    outline: Outline
    blocks: list[Block]
    meters: pl.DataFrame
    samples: dict[int, pl.Series]


class _Seen(NamedTuple):
    """What a stretch of the table shows. Rows count from its `first_row`."""

    records: int
    meters: pl.DataFrame
    distinct: dict[int, pl.Series]


def widened(cells: pl.DataFrame, width: int) -> pl.DataFrame:
    """Add blank columns of text to numbered cells, up to a width."""
    missing = range(cells.width - 1, width)
    return cells.with_columns(pl.lit(None, pl.String).alias(str(index)) for index in missing)


def stretches(source: Source, blocks: Iterable[Block]) -> list[Block]:
    """Join neighbouring row groups, since each reading of Parquet first parses all its index."""
    if isinstance(source, TextSource):
        return list(blocks)
    joined: list[Block] = []
    for block in blocks:
        follows = joined and joined[-1].stop == block.start
        if follows and (block.stop - joined[-1].start) * len(source.schema) <= STRETCH_CELLS:
            joined[-1] = joined[-1]._replace(stop=block.stop)
        else:
            joined.append(block)
    return joined


def survey(file: InputFile, mapper: Mapper) -> Survey:
    """Find a table's header, and pass once over its rows."""
    source: Source
    if file.format == "parquet":
        source = ParquetSource.of(file)
    else:
        source = TextSource.of(file, partial(header_score, file))
    head = _head(file, source)
    meter_column = _meter_column(head)
    outline = Outline(source, head.headers, head.titles, head.rows[0], meter_column)
    first_rows = head.cells.head(contents.SAMPLE_ROWS)
    samples = {index: first_rows[str(index)] for index in range(len(head.headers))}
    full = {index for index, cells in samples.items() if cells.n_unique() >= SAMPLE_DISTINCT}

    blocks = list(source.blocks())
    pieces = stretches(source, blocks)
    seen_all = mapper(partial(_look_at, outline, frozenset(full)), pieces)
    meters: list[pl.DataFrame] = []
    numbered = []
    records = 0
    for piece in pieces:
        try:
            seen = next(seen_all)
        except StrayQuote as stray:
            raise _stray_quote(records + stray.args[0]) from None
        if records + seen.records > MAX_ROWS:
            raise NeedsWholeFile(f"it has more than {MAX_ROWS:,} rows")
        meters.append(seen.meters.with_columns(pl.col("first", "last") + records))
        if sum(frame.height for frame in meters[1:]) > PENDING_METERS:
            meters = [_added_up(meters)]
        _add_to_samples(samples, full, seen.distinct)
        numbered.append(piece._replace(first_row=records + 1))
        records += seen.records

    if isinstance(source, ParquetSource):
        return Survey(outline, blocks, _checked(_added_up(meters)), samples)
    # The last column stays blank, as in a text that is read whole.
    width = max(samples) + 2
    samples[width - 1] = pl.Series([None], dtype=pl.String)
    outline = replace(outline, headers=head.headers + [""] * (width - len(head.headers)))
    return Survey(outline, numbered, _checked(_added_up(meters)), samples)


def _stray_quote(row: int) -> NeedsWholeFile:
    return NeedsWholeFile(f"a quotation mark is not closed or is out of place, near row {row}")


def _head(file: InputFile, source: Source) -> Table:
    """Return the start of the table, with the rows by which columns are judged."""
    if isinstance(source, ParquetSource):
        frames = _first_cells(source, contents.SAMPLE_ROWS)
        return Table(file, source.schema.names(), pl.concat(frames))
    wanted_rows = contents.SAMPLE_ROWS + delimited.MAX_TITLE_ROWS
    while True:
        cells = pl.concat(_first_cells(source, wanted_rows), how="diagonal")
        head = tables.below_header(file, cells, partial(header_score, file), source.delimiter)
        # Repeated headers do not count.
        if head.cells.height >= contents.SAMPLE_ROWS or cells.height < wanted_rows:
            return head
        wanted_rows *= 2


def _first_cells(source: Source, wanted_rows: int) -> Iterator[pl.DataFrame]:
    """Yield the first blocks' tidy cells, until there are enough rows."""
    records = 0
    for block in source.blocks():
        try:
            trimmed = source.read(block)
        except StrayQuote as stray:
            raise _stray_quote(records + stray.args[0]) from None
        cells = tables.without_blank_rows(trimmed.with_row_index(ROW, records + 1))
        yield cells
        records += trimmed.height
        wanted_rows -= cells.height
        if wanted_rows <= 0:
            return


def _meter_column(head: Table) -> int:
    """Return the column by which the table is cut, unless its layout rules batches out."""
    layout = head.file.layout
    if head.cells.is_empty():
        raise NeedsWholeFile("it has no rows")
    if layout.where:
        raise NeedsWholeFile("site.toml selects its rows with `where`")
    if find_day_columns(head):
        raise NeedsWholeFile("it has a column for each interval of the day")
    column = find_roles(head).columns.get("meter_id")
    if column is None or layout.meter_id:
        raise NeedsWholeFile("no column is known to be the meter_id")
    dtype = head.column(column).dtype
    if dtype != pl.String and not dtype.is_integer():
        raise NeedsWholeFile(f"its meters are of the type {dtype}, and not text")
    return column


def _look_at(outline: Outline, full: frozenset[int], _store: object, block: Block) -> _Seen:
    """Count a stretch's meters, and list the distinct cells of columns whose sample is not full."""
    if isinstance(outline.source, ParquetSource):
        wanted = {*range(len(outline.headers))} - full | {outline.meter_column}
        trimmed = outline.source.read(block, sorted(wanted))
        cells = trimmed.with_row_index(ROW, 1)
    else:
        trimmed = outline.source.read(block)
        # Rows are not numbered yet. Titles do no harm here, and the first block's are dropped.
        is_first = block.start == outline.source.skipped_bytes
        cells = (outline if is_first else replace(outline, first_row=1)).rows_of(block, trimmed)
    distinct = {
        int(column.name): _first_distinct(column, int(column.name) == outline.meter_column)
        for column in cells.drop(ROW)
        if int(column.name) not in full
    }
    meters = _meters_in(outline.meter_keys(cells), cells[ROW])
    return _Seen(trimmed.height, meters, distinct)


def _first_distinct(cells: pl.Series, come_in_runs: bool) -> pl.Series:
    """Return a column's first distinct cells. Of a run, only the first need be looked up."""
    if come_in_runs:
        cells = cells.rle().struct["value"].alias(cells.name)
    return cells.unique(maintain_order=True).head(SAMPLE_DISTINCT)


def _meters_in(keys: pl.Series, rows: pl.Series) -> pl.DataFrame:
    """Return a row like those of `Survey.meters` for each run of one meter."""
    runs = keys.rle().struct.unnest()
    ends = runs["len"].cum_sum()
    spans = {"first": rows.gather(ends - runs["len"]), "last": rows.gather(ends - 1)}
    return _added_up([pl.DataFrame({"meter": runs["value"], "rows": runs["len"], **spans})])


def _added_up(meters: list[pl.DataFrame]) -> pl.DataFrame:
    totals = (pl.col("rows").sum(), pl.col("first").min(), pl.col("last").max())
    return pl.concat(meters).group_by("meter").agg(totals)


def _add_to_samples(
    samples: dict[int, pl.Series], full: set[int], distinct: dict[int, pl.Series]
) -> None:
    for index, cells in distinct.items():
        if index in full:
            continue
        # A column that comes only now was blank until here.
        sample = samples.get(index, pl.Series([None], dtype=cells.dtype))
        is_new = pl.concat([sample, cells]).is_first_distinct().tail(cells.len())
        samples[index] = pl.concat([sample, cells.filter(is_new)], rechunk=True)
        if samples[index].n_unique() >= SAMPLE_DISTINCT:
            full.add(index)


def _checked(meters: pl.DataFrame) -> pl.DataFrame:
    """Sort the meters, and make sure that no two of them are spellings of one."""
    ids = meters["meter"]
    respelt = ids.filter(ids.str.starts_with('="') | (ids.str.normalize("NFC") != ids))
    if respelt.len():
        raise NeedsWholeFile(f"its meter {respelt.min()!s} is not written plainly")
    return meters.sort("meter")
