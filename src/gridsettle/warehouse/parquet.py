"""Write a frame as a compact Parquet file, whose bytes follow from its values and types alone."""

import os
from base64 import b64encode
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import polars as pl

from gridsettle.data_contracts.base import is_coded, with_plain_text

if TYPE_CHECKING:
    import pyarrow as pa

ROW_GROUP_ROWS = 250_000
# Higher levels take twice the time, for a few percent.
ZSTD_LEVEL = 1
# A row group's column is one page, so that zstd sees what neighbouring elements have in common.
PAGE_BYTES = 2**23
FEWEST_ROWS_TO_CODE = 50_000
SHORTEST_MEAN_RUN = 100
OLDER_ROW_GROUP_ROWS = 500_000
LAST_BYTES = b"PAR1"


def write_parquet(table: pl.DataFrame | Iterable[pl.DataFrame], stream: BinaryIO) -> None:
    """Write a table with zstd and statistics. Enum and Categorical columns read back as text.

    It may come in parts. They have the types of the first, and nulls only where that has some.
    """
    import pyarrow as pa
    import pyarrow.parquet as pq

    parts = iter([table] if isinstance(table, pl.DataFrame) else table)
    frame = next(parts)
    with_statistics = [series.name for series in frame if _has_statistics(series)]
    if frame is table and frame.height >= FEWEST_ROWS_TO_CODE:
        frame = pl.DataFrame(map(_runs_as_codes, frame))
    plain = with_plain_text(frame.clear()).to_arrow().schema
    schema = pa.schema(
        pa.field(
            field.name,
            pa.dictionary(pa.int32(), field.type) if is_coded(series.dtype) else field.type,
            # Marking each value as present costs a third of the time.
            nullable=series.has_nulls() or pa.types.is_null(field.type),
        )
        for field, series in zip(plain, frame, strict=True)
    )
    encodings = {series.name: _encoding(series.dtype) for series in frame}
    with pq.ParquetWriter(
        stream,
        schema,
        compression="zstd",
        compression_level=ZSTD_LEVEL,
        use_dictionary=[field.name for field in plain if pa.types.is_large_string(field.type)],
        column_encoding={name: encoding for name, encoding in encodings.items() if encoding},
        write_statistics=with_statistics,
        data_page_size=PAGE_BYTES,
        max_rows_per_page=ROW_GROUP_ROWS,
        write_batch_size=ROW_GROUP_ROWS,
        store_schema=False,
    ) as writer:
        for part in chain([frame], parts):
            for group in part.iter_slices(ROW_GROUP_ROWS):
                columns = [_arrow_column(series) for series in group]
                writer.write_table(pa.Table.from_arrays(columns, schema=schema))
        # Readers take the types from here, so they never learn which text came as codes.
        writer.add_key_value_metadata({"ARROW:schema": b64encode(plain.serialize())})


def write_as_older_releases(frame: pl.DataFrame, stream: BinaryIO) -> None:
    """Write a frame in the encodings of older releases, to mend one of their files."""
    frame.write_parquet(stream, compression="snappy", row_group_size=OLDER_ROW_GROUP_ROWS)


def row_count(*paths: Path) -> int:
    """Return the number of rows in some files of one table, from their footers."""
    return pl.scan_parquet(list(paths), glob=False).select(pl.len()).collect().item()


def is_whole(path: Path) -> bool:
    """Say whether a file is there and ends as Parquet does, which takes far less than a hash."""
    try:
        with path.open("rb", buffering=0) as stream:
            stream.seek(-len(LAST_BYTES), os.SEEK_END)
            return stream.read() == LAST_BYTES
    except OSError:
        return False


def _encoding(dtype: pl.DataType) -> str | None:
    """Return the encoding that suits a type, or None for a dictionary of text or plain values."""
    if dtype.is_integer():
        return "DELTA_BINARY_PACKED"
    # Computed values share their leading bytes. Readings and times repeat as a whole, and zstd
    # finds that in a third of the time that deltas take.
    return "BYTE_STREAM_SPLIT" if dtype == pl.Float32 else None


def _has_statistics(series: pl.Series) -> bool:
    """Say whether a column's range is stored. Labels would take twice the time with it."""
    return series.name.endswith("_id") or not is_coded(series.dtype)


def _runs_as_codes(series: pl.Series) -> pl.Series:
    """Code text that comes in long runs. The bytes are the same, without a look-up for each row."""
    import numpy as np

    if series.dtype != pl.String or series.has_nulls():
        return series
    lengths, texts = series.rle().struct.unnest()
    if lengths.len() * SHORTEST_MEAN_RUN > series.len():
        return series
    run = np.repeat(np.arange(lengths.len(), dtype=np.uint32), lengths.to_numpy())
    return texts.cast(pl.Enum(texts.unique())).gather(run).alias(series.name)


def _arrow_column(series: pl.Series) -> "pa.Array":
    """Return a row group's column. Codes are numbered anew, in the order in which they appear.

    A Categorical's own codes depend on all the text that the process has seen.
    """
    import numpy as np
    import pyarrow as pa

    series = series.rechunk()
    if not is_coded(series.dtype):
        return series.to_arrow()
    lengths, values = series.rle().struct.unnest()
    used = values.drop_nulls().unique(maintain_order=True)
    used_codes = used.to_physical().to_numpy()
    new_codes = np.zeros(int(used_codes.max(initial=0)) + 1, np.int32)
    new_codes[used_codes] = np.arange(used.len())
    run_codes = new_codes[values.to_physical().fill_null(0).to_numpy()]
    codes = pl.Series(np.repeat(run_codes, lengths.to_numpy()))
    if series.has_nulls():
        codes = pl.select(pl.when(series.is_not_null()).then(codes)).to_series()
    labels = used.cast(pl.String)
    return pa.DictionaryArray.from_arrays(codes.to_arrow(), labels.to_arrow(), safe=False)
