"""Build settlement.duckdb beside the old one, and swap it in.

In DuckDB even a reader blocks a writer in another process, so the published file is never
written to. It is derived from the catalog, and can be rebuilt at any time.
"""

import shutil
from collections.abc import Sequence
from pathlib import Path

import duckdb
import polars as pl

from gridsettle import sql
from gridsettle.data_contracts.base import (
    USUAL_DECIMALS,
    Contract,
    Description,
    conform,
    describe,
    require_valid,
)
from gridsettle.data_contracts.billing import (
    Charges,
    Components,
    Issues,
    Ledger,
    Reconciliation,
    component_rows,
)
from gridsettle.data_contracts.planning import OF_THE_LATEST
from gridsettle.data_contracts.published import COPIED, DERIVED, PUBLISHED, VIEWED
from gridsettle.digests import digest
from gridsettle.periods import Month
from gridsettle.warehouse.catalog import CATALOG, Catalog, Issue, RunRecord, catalog_of, read_run
from gridsettle.warehouse.lineage import lineage_tables
from gridsettle.warehouse.store import Store, move_into_place, require_intact

STAMP = "published.json"


def _stamp(store: Store, catalog: Catalog, database: Path) -> str:
    """Hash all that the database was built from, and its size and time, so that an edit shows.

    Views name their files in full, so it also matters where the site is.
    """
    status = database.stat()
    shapes = [describe(contract) for contract in PUBLISHED]
    return digest(
        str(store.root), catalog.model_dump(mode="json"), shapes, status.st_size, status.st_mtime_ns
    )


def is_current(store: Store, catalog: Catalog, database: Path) -> bool:
    """Return whether the database is just as it was published from this catalog."""
    untouched = database.exists() and not _log_of(database).exists()
    return untouched and store.read_json(STAMP) == _stamp(store, catalog, database)


def _log_of(database: Path) -> Path:
    return database.with_name(f"{database.name}.wal")


def publish(store: Store, catalog: Catalog, database: Path) -> None:
    """Make a catalog the site's own, and swap in a database that shows it.

    Call it with the store's lock held.

    Replacing the catalog is the commit. If the process dies after that, the stamp does not match,
    and the next command finishes the job.
    """
    built = store.temporary().with_suffix(".duckdb")
    _build(store, catalog, built, _start_from_published(store, database, built))
    store.write_json(CATALOG, catalog.model_dump(mode="json"))
    # An analyst's read-write session may have left a log, which must not replay on the new file.
    _log_of(database).unlink(missing_ok=True)
    move_into_place(built, database)
    store.write_json(STAMP, _stamp(store, catalog, database))


def _start_from_published(store: Store, database: Path, path: Path) -> Catalog | None:
    """Copy the published database if it is current, and return the catalog that it shows.

    Copying the file is far quicker than loading years of lines.
    """
    held = catalog_of(store)
    if is_current(store, held, database):
        shutil.copyfile(database, path)
        if is_current(store, held, database):
            return held
        path.unlink()
    return None


def _build(store: Store, catalog: Catalog, path: Path, held: Catalog | None) -> None:
    """Bring the database at `path` up to `catalog`. It shows `held` now, or does not exist."""
    runs = {run_id: read_run(store, run_id) for run_id in catalog.runs}
    latest = [runs[run_id] for _, run_id in sorted(catalog.latest.items())]
    decimals = _decimals(catalog, runs)
    if held and _decimals(held, runs) != decimals:
        path.unlink()
        held = None
    kept = set(catalog.latest.values()) & set(held.latest.values() if held else ())
    frames = _new_rows(store, catalog, runs, held, kept)

    with sql.connect(store.scratch) as connection:
        # Named as it will be opened, because views remember the name of their database.
        connection.execute(
            f"ATTACH {sql.literal(str(path))} AS settlement (STORAGE_VERSION 'v1.2.0')"
        )
        connection.execute("USE settlement; BEGIN")
        for contract in COPIED:
            table = describe(contract).with_decimals(decimals)
            if not held or contract not in (Charges, Reconciliation, Ledger):
                _table(connection, table)
            elif contract is not Ledger:
                for run_id in set(held.latest.values()) - kept:
                    connection.execute(f"DELETE FROM {table.name} WHERE run_id = ?", [run_id])
            if frames[contract].height:
                _insert(connection, table, conform(contract, frames[contract]))
        for contract in VIEWED:
            table = describe(contract)
            paths = [store.table_path(sha) for run in latest for sha in run.tables(table.name)]
            _view(connection, table, paths)
        for contract in DERIVED:
            table = describe(contract).with_decimals(decimals)
            typed = ", ".join(
                f'"{column.name}"::{column.sql_type} AS "{column.name}"' for column in table.columns
            )
            query = sql.statement(f"views/{table.name.partition('.')[2]}")
            _create(connection, table, "VIEW", f"AS SELECT {typed} FROM ({query})")
        connection.execute("COMMIT; CHECKPOINT settlement; USE memory; DETACH settlement")


def _decimals(catalog: Catalog, runs: dict[str, RunRecord]) -> int:
    """Return the decimals that hold every amount of a catalog's runs."""
    known = (runs[run_id].decimals for run_id in catalog.runs if run_id in runs)
    return max(known, default=USUAL_DECIMALS)


def _new_rows(
    store: Store, catalog: Catalog, runs: dict[str, RunRecord], held: Catalog | None, kept: set[str]
) -> dict[type[Contract], pl.DataFrame]:
    """Return the rows to insert in each table. `kept` names the runs that are there already."""
    frames = lineage_tables(catalog, list(runs.values()))
    frames[Components] = component_rows()
    for contract, frame in frames.items():
        require_valid(contract, frame)
    new_runs = [runs[run_id] for _, run_id in sorted(catalog.latest.items()) if run_id not in kept]
    for contract in (Charges, Reconciliation):
        frames[contract] = _rows_of_runs(store, contract, new_runs)
    for contract in OF_THE_LATEST:
        frames[contract] = (
            catalog.studies[-1].table(store, contract) if catalog.studies else pl.DataFrame()
        )
    issues_held = len(held.issues) if held else 0
    frames[Ledger] = ledger_of(store, catalog.issues[issues_held:])
    frames[Issues] = pl.DataFrame(
        [
            issue.model_dump() | {"month": Month.parse(issue.month).first_day}
            for issue in catalog.issues
        ],
        infer_schema_length=None,
    )
    return frames


def ledger_of(store: Store, issues: Sequence[Issue]) -> pl.DataFrame:
    """Return the ledger's lines of these issues, once their files are found intact."""
    for issue in issues:
        require_intact(store.table_path(issue.lines))
    frames = [store.get([issue.lines]) for issue in issues]
    return conform(Ledger, pl.concat(frames or [pl.DataFrame()], how="vertical_relaxed"))


def _rows_of_runs(
    store: Store, contract: type[Contract], runs: Sequence[RunRecord]
) -> pl.DataFrame:
    """Return a table's rows from several runs, each marked with its run_id."""
    name = describe(contract).name
    frames = [
        store.get([sha]).with_columns(run_id=pl.lit(run.run_id))
        for run in runs
        for sha in run.tables(name)
    ]
    return pl.concat(frames, how="vertical_relaxed") if frames else pl.DataFrame()


def _table(connection: duckdb.DuckDBPyConnection, table: Description) -> None:
    """Create an empty table, in place of any that is there."""
    columns = ", ".join(
        f'"{column.name}" {column.sql_type}{"" if column.nullable else " NOT NULL"}'
        for column in table.columns
    )
    _create(connection, table, "TABLE", f"({columns})")


def _insert(connection: duckdb.DuckDBPyConnection, table: Description, frame: pl.DataFrame) -> None:
    connection.register("staged", frame.to_arrow())
    connection.execute(f"INSERT INTO {table.name} SELECT * FROM staged")
    connection.unregister("staged")


def _view(connection: duckdb.DuckDBPyConnection, table: Description, paths: Sequence[Path]) -> None:
    """Create a view of stored files. Those of older runs may lack a column, which is then null."""
    by_columns: dict[frozenset[str], list[Path]] = {}
    for path in paths:
        stored = frozenset(pl.scan_parquet(path, glob=False).collect_schema())
        by_columns.setdefault(stored, []).append(path)

    def select(stored: frozenset[str]) -> str:
        return "SELECT " + ", ".join(
            f'"{column.name}"'
            if column.name in stored
            else f'NULL::{column.sql_type} AS "{column.name}"'
            for column in table.columns
        )

    queries = []
    for stored, alike in by_columns.items():
        files = ", ".join(sql.literal(sql.exact_path(path)) for path in alike)
        queries.append(f"{select(stored)} FROM read_parquet([{files}], hive_partitioning = false)")
    query = " UNION ALL ".join(queries) or f"{select(frozenset())} WHERE false"
    _create(connection, table, "VIEW", f"AS {query}")


def _create(
    connection: duckdb.DuckDBPyConnection, table: Description, kind: str, body: str
) -> None:
    """Create a TABLE or a VIEW, with its schema and the meanings of its columns."""
    statements = [
        f"CREATE SCHEMA IF NOT EXISTS {table.name.partition('.')[0]}",
        f"CREATE OR REPLACE {kind} {table.name} {body}",
        f"COMMENT ON {kind} {table.name} IS {sql.literal(table.meaning)}",
        *(
            f'COMMENT ON COLUMN {table.name}."{column.name}" IS {sql.literal(column.meaning)}'
            for column in table.columns
        ),
    ]
    connection.execute(";\n".join(statements))
