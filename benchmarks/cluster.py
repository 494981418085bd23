"""A site's first run on one and on two single-threaded Dask workers of this machine."""

import os
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from benchmarks.sites import charges_of, first_run, report

# DuckDB has no variable of its own for this, but obeys that of the Slurm scheduler.
ONE_THREAD = dict.fromkeys(
    (
        "POLARS_MAX_THREADS",
        "SLURM_CPUS_ON_NODE",
        "NUMBA_NUM_THREADS",
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
    ),
    "1",
)


def prepare_worker(core):
    """Hold a worker to one core, import what it needs, and return its libraries' threads."""
    import duckdb
    import numba
    import polars as pl
    import pyarrow as pa

    import gridsettle.stages.graph  # noqa: F401

    # Otherwise the threads that write its files would give a lone worker a second core.
    for thread in Path("/proc/self/task").iterdir():
        os.sched_setaffinity(int(thread.name), {core})
    return {
        "polars": pl.thread_pool_size(),
        "DuckDB": duckdb.sql("SELECT current_setting('threads')").fetchall()[0][0],
        "numba": numba.config.NUMBA_NUM_THREADS,
        "Arrow": pa.cpu_count(),
    }


@contextmanager
def scheduler(workers):
    """Start a cluster on loopback with a core for each worker, and yield its address."""
    from distributed import Client, LocalCluster

    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < workers:
        raise SystemExit(f"{workers} workers need as many cores.")
    with mock.patch.dict(os.environ, ONE_THREAD):
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=0,
            host="127.0.0.1",
            scheduler_port=0,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs="ERROR",
        )
    with cluster, Client(cluster, set_as_default=False) as client:
        for address, core in zip(client.nthreads(), cores, strict=False):
            threads = client.run(prepare_worker, core, workers=[address])[address]
            if set(threads.values()) != {1}:
                raise SystemExit(f"A worker is not single-threaded: {threads}.")
        yield cluster.scheduler_address


def on_workers(site):
    """Time both runs. The site must be settled, and both must give the charges that it has."""
    expected = charges_of(site)
    costs = []
    for workers in (1, 2):
        with scheduler(workers) as address:
            costs.append(first_run(site, "--scheduler", address))
        if not charges_of(site).equals(expected):
            raise SystemExit(f"The charges differ on {workers} of Dask's workers.")
    alone, shared = costs
    report(
        "that on two Dask workers, with equal charges",
        f"{shared.seconds:.0f} s; the driver {shared.cpu_seconds:.0f} s of CPU, "
        f"{shared.peak_gb:.1f} GB",
        f"one worker: {alone.seconds:.0f} s",
        f"{alone.seconds / shared.seconds:.2f} times as fast; target 1.6",
    )
