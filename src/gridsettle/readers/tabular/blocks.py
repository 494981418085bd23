"""A large CSV or Parquet table as blocks of rows, each of which can be read on its own."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from gridsettle.errors import SettlementError
from gridsettle.readers.files import MEGABYTE, InputFile
from gridsettle.readers.tabular import delimited, tables
from gridsettle.readers.tabular.delimited import HeaderScore
from gridsettle.readers.tabular.scope import NeedsWholeFile
from gridsettle.text import marked_encoding

TEXT_BLOCK_BYTES = 8 * MEGABYTE
# A row group is decoded whole, so a file with larger ones is first copied into smaller.
MAX_GROUP_CELLS = 24_000_000
COPIED_GROUP_ROWS = 250_000
MAX_BLOCK_COLUMNS = 100
MAX_LINE_BYTES = MEGABYTE // 2
# How far back a cut looks for a line break that is not within quotes.
MAX_LINES_IN_CELL = 50
# A meter, a time and a value. A block's own usual row may have more cells than the file's.
FEWEST_USUAL_CELLS = 3
# In these, a byte that looks like a line break, a quote or a delimiter always is one.
CUTTABLE_ENCODING = re.compile(r"utf-8|ascii|cp125\d|iso8859-\d+")
SIMPLE_TYPES = (pl.String, pl.Boolean, pl.Datetime, pl.Date, pl.Time)


class Block(NamedTuple):
    """A stretch of a file, of bytes if it is text and else of rows, and its first row's number."""

    start: int
    stop: int
    first_row: int = 1


@dataclass(frozen=True)
class TextSource:
    """A delimited text, of which the first `skipped_bytes` are no cells."""

    file: InputFile
    delimiter: str
    encoding: str
    skipped_bytes: int

    @classmethod
    def of(cls, file: InputFile, score: HeaderScore) -> "TextSource":
        """Find the encoding and the delimiter from the start of a file."""
        encoding = marked_encoding(file.head) or file.layout.encoding or "utf-8"
        if not CUTTABLE_ENCODING.fullmatch(encoding):
            raise NeedsWholeFile(f"it is in {encoding}, and not in UTF-8")
        with file.path.open("rb") as stream:
            text = stream.read(4 * delimited.DELIMITER_CHARACTERS).decode(encoding, "replace")
        unmarked = text.lstrip("\ufeff")
        delimiter, stating = delimited.find_delimiter(_with_unix_line_ends(unmarked), score)
        if not delimiter.isascii():
            raise NeedsWholeFile(f"its delimiter is {delimiter}")
        skipped = text[: len(text) - len(unmarked) + stating]
        return cls(file, delimiter, encoding, len(skipped.encode(encoding)))

    def blocks(self) -> Iterator[Block]:
        """Cut the file at line breaks that seem to be outside quotes. Rows are not yet numbered.

        After a cut within quotes, `read` finds a quote that is not closed.
        """
        size = self.file.path.stat().st_size
        start = self.skipped_bytes
        while start + TEXT_BLOCK_BYTES < size:
            stop = start + _last_record_end(self._bytes(start, start + TEXT_BLOCK_BYTES))
            yield Block(start, stop)
            start = stop
        yield Block(start, size)

    def read(self, block: Block) -> pl.DataFrame:
        """Return a block's trimmed cells, with a row for each record, even if it is blank."""
        raw = self._bytes(block.start, block.stop)
        if block.stop == self.file.path.stat().st_size:
            raw = raw.rstrip(b"\x1a\x00").rstrip(b"\r\n") + b"\n"
        if b"\x00" in raw:
            raise NeedsWholeFile("it holds bytes that are not text")
        is_ascii = raw.isascii()
        if not is_ascii:
            try:
                raw = raw.decode(self.encoding).encode()
            except UnicodeDecodeError:
                raise NeedsWholeFile("it is not UTF-8, or not in the declared encoding") from None
        cells = _split_plainly(raw, self.delimiter)
        if cells is None:
            return tables.trimmed(self._split_carefully(_with_unix_line_ends(raw.decode())))
        has_tabs = self.delimiter != "\t" and b"\t" in raw
        if is_ascii and not has_tabs and not (b" " in raw and _has_outer_spaces(cells)):
            return cells
        return tables.trimmed(cells)

    def _split_carefully(self, text: str) -> pl.DataFrame:
        width = delimited.cells_needed(text, self.delimiter)
        if width > MAX_BLOCK_COLUMNS:
            raise NeedsWholeFile(f"a row has about {MAX_BLOCK_COLUMNS} cells or more")
        try:
            # After a blank line, a block's first is read as any other line of the file.
            cells = delimited.split_cells(
                self.file, "\n" + text, self.delimiter, width, FEWEST_USUAL_CELLS
            ).slice(1)
        except SettlementError as error:
            row = error.where.rpartition(", row ")[2]
            raise StrayQuote(int(row) - 1 if row.isdecimal() else 1) from None
        last_filled = max((int(column.name) for column in cells if column.count()), default=0)
        return cells.select(cells.columns[: last_filled + 1])

    def _bytes(self, start: int, stop: int) -> bytes:
        with self.file.path.open("rb") as stream:
            stream.seek(start)
            return stream.read(stop - start)


class StrayQuote(NeedsWholeFile):
    """A block's quotes do not pair up. The one argument is the row within the block."""


def _with_unix_line_ends(text: str) -> str:
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _last_record_end(raw: bytes) -> int:
    """Return the length up to the last line break before which the quotes pair up.

    If none is near, a quote stands in mid-cell, and the last line break will do.
    """
    last_end = raw.rfind(b"\n") + 1
    if not last_end:
        raise NeedsWholeFile("its lines are very long, or do not end with a line feed")
    quotes = raw.count(b'"', 0, last_end) if b'"' in raw else 0
    end = last_end
    for _ in range(MAX_LINES_IN_CELL):
        if quotes % 2 == 0:
            return end or last_end
        earlier_end = raw.rfind(b"\n", 0, end - 1) + 1
        quotes -= raw.count(b'"', earlier_end, end)
        end = earlier_end
    return last_end


def _split_plainly(raw: bytes, delimiter: str) -> pl.DataFrame | None:
    """Split lines at every delimiter, which is several times quicker than minding the quotes.

    Return None unless each line fits under the first, and any quotes stand around whole cells.
    """
    width = raw.count(delimiter.encode(), 0, raw.find(b"\n")) + 1
    starts = range(0, len(raw), MAX_LINE_BYTES)
    has_long_line = any(raw.find(b"\n", start, start + MAX_LINE_BYTES) < 0 for start in starts)
    if not 1 < width < MAX_BLOCK_COLUMNS or has_long_line or raw.startswith(b"\xef\xbb\xbf"):
        return None
    codes = np.frombuffer(raw, np.uint8)
    if b"\r" in raw and ((codes[:-1] == ord("\r")) & (codes[1:] != ord("\n"))).any():
        return None
    try:
        cells = pl.read_csv(
            raw,
            has_header=False,
            separator=delimiter,
            quote_char=None,
            schema={str(index): pl.String for index in range(width)},
        )
    except (pl.exceptions.PolarsError, OSError):  # the latter if its first bytes are an archive's
        return None
    if cells.height != np.count_nonzero(codes == ord("\n")):
        return None
    return _unquoted(cells, int(np.count_nonzero(codes == ord('"')))) if b'"' in raw else cells


def _has_outer_spaces(cells: pl.DataFrame) -> bool:
    text = pl.all().str
    return any(cells.select((text.starts_with(" ") | text.ends_with(" ")).any()).row(0))


def _unquoted(cells: pl.DataFrame, quotes: int) -> pl.DataFrame | None:
    """Take the quotes from around cells. Return None unless that accounts for all `quotes`."""
    text = pl.all().str
    is_quoted = text.starts_with('"') & text.ends_with('"') & (text.len_bytes() > 1)
    counts = cells.select(is_quoted.sum()).row(0, named=True)
    if 2 * sum(counts.values()) != quotes:
        return None
    quoted = pl.col([name for name in counts if counts[name]])
    return cells.with_columns(quoted.str.strip_chars('"').replace("", None))


@dataclass(frozen=True)
class ParquetSource:
    """A Parquet file. `schema` has the types in which it is read whole, by another library."""

    path: Path
    schema: pl.Schema

    @classmethod
    def of(cls, file: InputFile) -> "ParquetSource":
        """Open a file, or a copy of it if its row groups are too large."""
        import pyarrow as pa

        schema = tables.query_parquet(file, "ingest/read_parquet_table", rows=0).schema
        for name, dtype in schema.items():
            if not (dtype.is_numeric() or dtype in SIMPLE_TYPES):
                raise NeedsWholeFile(f"its column '{name}' is of the type {dtype}")
        source = cls(file.path, schema)
        try:
            if max(source._group_rows()) * len(schema) > MAX_GROUP_CELLS:
                return replace(source, path=_in_small_groups(file))
        except (pa.ArrowException, OSError) as error:
            if getattr(error, "errno", None):  # such as a full disk
                raise
            raise NeedsWholeFile("it seems to be damaged") from None
        return source

    def _group_rows(self) -> list[int]:
        import pyarrow.parquet as pq

        metadata = pq.read_metadata(self.path)
        return [metadata.row_group(index).num_rows for index in range(metadata.num_row_groups)]

    def blocks(self) -> Iterator[Block]:
        """Yield a block for each row group."""
        start = 0
        for rows in filter(None, self._group_rows()):
            yield Block(start, start + rows, first_row=start + 1)
            start += rows

    def read(self, block: Block, columns: Sequence[int] | None = None) -> pl.DataFrame:
        """Return the cells of a block, or of some of its columns. Text is trimmed."""
        names = self.schema.names()
        wanted = {
            str(index): pl.nth(index).cast(self.schema[names[index]])
            for index in (range(len(names)) if columns is None else columns)
        }
        try:
            rows = pl.scan_parquet(self.path, glob=False, hive_partitioning=False)
            cells = rows.slice(block.start, block.stop - block.start).select(**wanted).collect()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            raise NeedsWholeFile("it seems to be damaged") from None
        return tables.trimmed(cells)


def _in_small_groups(file: InputFile) -> Path:
    """Copy a Parquet file into small row groups, a few pages at a time."""
    import pyarrow.parquet as pq

    path = file.scratch_path()
    with (
        pq.ParquetFile(file.path, buffer_size=MEGABYTE, pre_buffer=False) as original,
        pq.ParquetWriter(path, original.schema_arrow, compression="zstd") as copy,
    ):
        for rows in original.iter_batches(COPIED_GROUP_ROWS):
            copy.write_batch(rows)
    return path


Source = TextSource | ParquetSource
