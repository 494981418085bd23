"""What a month costs with no code of gridsettle's: the libraries, and a Dagster run of nothing.

    python benchmarks/empty_month.py [--graph FILE --home FOLDER --month YYYY-MM] [--simbench]

It imports what any month needs. With `--graph` it then materialises empty assets and checks, on
the instance in `--home`. That file lists each asset's name, `deps` and `checks`. `--simbench`
imports that too. It takes a command's main short cuts, so that it is a lower bound.
"""

import argparse
import gc
import importlib
import json
import os
import sys
from functools import cache
from pathlib import Path

LIBRARIES = (
    "duckdb",
    "polars",
    "pyarrow.parquet",
    "pandera.polars",
    "scipy.sparse.csgraph",
    "scipy.sparse.linalg",
    "typer",
    "dagster",
    "dagster._core.storage.sqlite_storage",
)
QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def keep_connections():
    """Have Dagster keep one connection to each of its files, and never wait for the disk."""
    import sqlalchemy as sa
    from dagster._core.storage.event_log.sqlite import sqlite_event_log
    from dagster._core.storage.runs.sqlite import sqlite_run_storage

    @cache
    def engine_of(url):
        engine = sa.create_engine(url, poolclass=sa.pool.QueuePool)
        engine.dispose = lambda: None
        sa.event.listen(engine, "connect", lambda file, _: file.execute("PRAGMA synchronous = OFF"))
        return engine

    for module in (sqlite_event_log, sqlite_run_storage):
        module.create_engine = lambda url, **options: engine_of(url)


def materialise(graph, home, month):
    """Make one Dagster run of assets that do nothing, and whose checks all pass."""
    import dagster as dg

    months = dg.MonthlyPartitionsDefinition("2016-01", fmt="%Y-%m")

    def empty_asset(name, deps, checks):
        specs = [dg.AssetCheckSpec(check, asset=name, partitions_def=months) for check in checks]

        @dg.asset(name=name, deps=deps, partitions_def=months, check_specs=specs)
        def nothing():
            results = [dg.AssetCheckResult(check_name=check, passed=True) for check in checks]
            yield dg.MaterializeResult(check_results=results)

        return nothing

    assets = [empty_asset(**asset) for asset in graph]
    job = dg.Definitions(assets, jobs=[dg.define_asset_job("month")]).resolve_job_def("month")
    home.mkdir(exist_ok=True)
    (home / "dagster.yaml").write_text("telemetry: {enabled: false}\n")
    job.execute_in_process(QUIET, dg.DagsterInstance.from_config(str(home)), month)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--graph", type=Path)
    parser.add_argument("--home", type=Path)
    parser.add_argument("--month", default="2016-01")
    parser.add_argument("--simbench", action="store_true")
    arguments = parser.parse_args()
    gc.disable()
    sys.modules["hypothesis"] = None
    os.environ["OPENBLAS_THREAD_TIMEOUT"] = "20"
    for library in LIBRARIES:
        importlib.import_module(library)
    if arguments.simbench:
        importlib.import_module("simbench")
    if arguments.graph:
        keep_connections()
        materialise(json.loads(arguments.graph.read_text()), arguments.home, arguments.month)
    os._exit(0)


if __name__ == "__main__":
    main()
