"""The work that any first run of a month must do, each step bare and with no code of gridsettle's.

It leaves out all that only gridsettle's code does here: reading the network, every check and sum,
the power flows, the methods and the database. So it is a lower bound, and no run could quite reach
it.
"""

import hashlib
import os
import resource
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

CORES = len(os.sched_getaffinity(0))
GROUP_ROWS = 250_000
START_UP = """
import gc, os
gc.disable()
import dagster, duckdb, numba, pandera.polars, polars, pyarrow.parquet, scipy.sparse.linalg
dagster.materialize([dagster.asset(name="nothing")(lambda: None)])
os._exit(0)
"""


class Seconds(NamedTuple):
    wall: float
    cpu: float


def timed(work):
    """Return how long some work takes, in this process and any that it starts."""

    def cpu_seconds():
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    cpu_before = cpu_seconds()
    started = time.perf_counter()
    work()
    return Seconds(time.perf_counter() - started, cpu_seconds() - cpu_before)


def start_up():
    """Import the libraries, and make a Dagster run of one empty asset that is not recorded."""
    subprocess.run([sys.executable, "-c", START_UP], capture_output=True, check=True)


def keep_copy(source, target):
    """Copy a delivery and hash it, as the evidence for a bill."""
    hasher = hashlib.sha256()
    with source.open("rb") as stream, target.open("wb") as copy:
        while block := stream.read(2**20):
            hasher.update(block)
            copy.write(block)
        os.fsync(copy.fileno())


def parse(path):
    """Read each value of a delivery, and no more: times stay text, and nothing is grouped.

    DuckDB's hourly sum is no floor, since a file that is in order needs no hash table.
    """
    rows = pl.scan_csv(path) if path.suffix == ".csv" else pl.scan_parquet(path)
    totals = (pl.col(pl.String).str.len_bytes().sum(), pl.exclude(pl.String).to_physical().sum())
    rows.select(totals).collect(engine="streaming")


def read_coded(path):
    """Return a Parquet file's table as it is quickest to write: with codes, and few nullables."""
    table = pq.read_table(path, read_dictionary=_texts(pq.read_schema(path)))
    fields = (field.with_nullable(table[field.name].null_count > 0) for field in table.schema)
    return pa.Table.from_arrays(table.columns, schema=pa.schema(fields))


def _texts(schema):
    is_text = (pa.types.is_large_string, pa.types.is_dictionary)
    return [field.name for field in schema if any(test(field.type) for test in is_text)]


def write_tables(tables, folder):
    """Write tables on all cores as the quickest zstd Parquet, without statistics or a hash."""

    def write(number, table):
        singles = [field.name for field in table.schema if field.type == pa.float32()]
        pq.write_table(
            table,
            folder / f"{number}.parquet",
            compression="zstd",
            compression_level=1,
            use_dictionary=_texts(table.schema),
            use_byte_stream_split=singles,
            write_statistics=False,
            row_group_size=GROUP_ROWS,
            max_rows_per_page=GROUP_ROWS,
            write_batch_size=GROUP_ROWS,
            data_page_size=2**23,
        )

    with ThreadPoolExecutor(CORES) as pool:
        list(pool.map(write, range(len(tables)), tables))
