"""Fill a DuckDB file with the tables and views of a catalog."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import duckdb
import polars as pl

from gridsettle import sql
from gridsettle.data_contracts.base import Contract, Description, conform, describe, require_valid
from gridsettle.data_contracts.billing import (
    Charges,
    Closings,
    Components,
    Issues,
    Ledger,
    Reconciliation,
    component_rows,
)
from gridsettle.data_contracts.lineage import Columns
from gridsettle.data_contracts.planning import OF_THE_LATEST, Studies
from gridsettle.data_contracts.published import DERIVED, VIEWED
from gridsettle.periods import Month
from gridsettle.warehouse.catalog import Catalog, Link, RunRecord
from gridsettle.warehouse.ledger import ledger_of
from gridsettle.warehouse.lineage import column_rows, run_tables, study_tables
from gridsettle.warehouse.store import DamagedTable, Store, notes


@dataclass
class Builder:
    """Builds one database. `runs` has the records of the catalog's runs, by id.

    stands_alone: everything is copied into tables, so that the file needs no store.
    viewed: gathers the stored tables that the views read.
    lacking: gathers those that are damaged for good. They must not stop other months' work.
    """

    store: Store
    catalog: Catalog
    runs: dict[str, RunRecord]
    stands_alone: bool = False
    viewed: list[str] = field(default_factory=list)
    lacking: list[str] = field(default_factory=list)

    def build(self, path: Path, held: Catalog | None = None) -> None:
        """Bring the database at `path` up to date. It shows `held` now, or does not exist."""
        queries = {contract: self._query_of_files(describe(contract)) for contract in VIEWED}
        queries |= {contract: _derived_query(self._described(contract)) for contract in DERIVED}
        if held and held.latest == self.catalog.latest and not self.lacking:
            queries = {}
        held_runs = set(held.latest.values() if held else ())
        new_runs = [run for run in self._latest if run.run_id not in held_runs]
        frames = self._new_rows(new_runs, held)
        with _attached(self.store, path) as connection:
            for contract, frame in frames.items():
                table = self._described(contract)
                if not held or contract not in (Charges, Reconciliation, Ledger):
                    _table(connection, table)
                elif contract is not Ledger:
                    for run_id in held_runs - set(self.catalog.latest.values()):
                        connection.execute(f"DELETE FROM {table.name} WHERE run_id = ?", [run_id])
                if frame.height:
                    _insert(connection, table, conform(contract, frame))
            kind = "TABLE" if self.stands_alone else "VIEW"
            for contract, query in queries.items():
                _create(connection, describe(contract), kind, f"AS {query}")

    @property
    def _latest(self) -> list[RunRecord]:
        return [self.runs[run_id] for _, run_id in sorted(self.catalog.latest.items())]

    def _described(self, contract: type[Contract]) -> Description:
        return describe(contract).with_decimals(self.catalog.decimals)

    def _new_rows(
        self, new_runs: Sequence[RunRecord], held: Catalog | None
    ) -> dict[type[Contract], pl.DataFrame]:
        """Return the rows to insert, for each table that may differ from what `held` gave."""
        catalog = self.catalog
        frames: dict[type[Contract], pl.DataFrame] = {}
        if not held:
            frames |= {Components: component_rows(), Columns: column_rows()}
        if not held or held.runs != catalog.runs:
            frames |= run_tables(catalog, list(self.runs.values()))
        if not held or held.studies != catalog.studies:
            frames |= study_tables(catalog)
        for contract, frame in frames.items():
            require_valid(contract, frame)
        if Studies in frames:
            for contract in OF_THE_LATEST:
                name = describe(contract).name
                hashes = [study.tables[name] for study in catalog.studies[-1:]]
                frames[contract] = self._rows(hashes, name)
        for contract in (Charges, Reconciliation):
            frames[contract] = self._rows_of_runs(describe(contract).name, new_runs)
        frames[Ledger] = ledger_of(self.store, catalog.issues[len(held.issues) if held else 0 :])
        frames[Issues] = _record_rows(catalog.issues)
        frames[Closings] = _record_rows(catalog.closings)
        return frames

    def _rows_of_runs(self, name: str, runs: Sequence[RunRecord]) -> pl.DataFrame:
        """Return a table's rows from several runs, each marked with its run_id."""
        frames = [
            rows.with_columns(run_id=pl.lit(run.run_id))
            for run in runs
            if (rows := self._rows(run.tables(name), f"{name} of {run.month}")).height
        ]
        return pl.concat(frames, how="vertical_relaxed") if frames else pl.DataFrame()

    def _rows(self, hashes: Sequence[str], what: str) -> pl.DataFrame:
        """Read a table, or return no rows if the database must go without it."""
        if hashes and self._are_intact(hashes, what):
            return self.store.get(hashes)
        return pl.DataFrame()

    def _are_intact(self, hashes: Sequence[str], what: str) -> bool:
        """Say whether a table's files are intact, or could be recomputed. Note it if not."""
        for sha256 in hashes:
            try:
                self.store.table(sha256)
            except DamagedTable as damage:
                if self.stands_alone:
                    raise
                notes.warning("The database goes without %s. %s", what, damage)
                self.lacking.append(sha256)
                return False
        return True

    def _query_of_files(self, table: Description) -> str:
        """Return a query of a table's stored files. An older run's may lack a column."""
        by_columns: dict[frozenset[str], list[Path]] = defaultdict(list)
        queries = []
        for run in self._latest:
            hashes = run.tables(table.name)
            paths = [self.store.table_path(sha256) for sha256 in hashes]
            columns = [_stored_columns(path) for path in paths]
            # Hashing every month's files would make each publication as slow as the site is old.
            if self.stands_alone or not all(columns):
                if not self._are_intact(hashes, f"{table.name} of {run.month}"):
                    queries.append(_failing_query(table, Month.parse(run.month)))
                    continue
                # The check may have restored a file.
                columns = [_stored_columns(path) for path in paths]
            self.viewed += hashes
            for path, stored in zip(paths, columns, strict=True):
                by_columns[stored].append(path)
        for stored, alike in by_columns.items():
            files = ", ".join(sql.literal(sql.exact_path(path)) for path in alike)
            source = f"read_parquet([{files}], hive_partitioning = false)"
            queries.append(f"{_select(table, stored)} FROM {source}")
        return " UNION ALL ".join(queries) or f"{_select(table, frozenset())} WHERE false"


@contextmanager
def _attached(store: Store, path: Path) -> Iterator[duckdb.DuckDBPyConnection]:
    """Open a database file, to be changed in one transaction."""
    with sql.connect(store.scratch) as connection:
        # Named as it will be opened, because views remember the name of their database.
        connection.execute(
            f"ATTACH {sql.literal(str(path))} AS settlement (STORAGE_VERSION 'v1.2.0')"
        )
        try:
            connection.execute("USE settlement; BEGIN")
            yield connection
            connection.execute("COMMIT; CHECKPOINT settlement; USE memory; DETACH settlement")
        except BaseException:
            for clearing_up in ("ROLLBACK", "USE memory; DETACH settlement"):
                with suppress(duckdb.Error):
                    connection.execute(clearing_up)
            raise


def _stored_columns(path: Path) -> frozenset[str]:
    """Return the names of a Parquet file's columns, or none if it cannot be opened."""
    try:
        return frozenset(pl.scan_parquet(path, glob=False).collect_schema())
    except (OSError, pl.exceptions.PolarsError):
        return frozenset()


def _select(table: Description, stored: frozenset[str]) -> str:
    """Select a table's columns, with nulls for those that are not stored."""
    return "SELECT " + ", ".join(
        f'"{column.name}"'
        if column.name in stored
        else f'NULL::{column.sql_type} AS "{column.name}"'
        for column in table.columns
    )


def _failing_query(table: Description, month: Month) -> str:
    """Return a month's part of a view that fails when it is read, so no sum misses it unseen."""
    # It names the row's month, or DuckDB would raise it for queries of other months too.
    words = sql.literal(f"See gridsettle audit: {table.name} is damaged in the month from ")
    failure = f"error({words} || month)"
    columns = ", ".join(
        "month" if column.name == "month" else f'{failure}::{column.sql_type} AS "{column.name}"'
        for column in table.columns
    )
    source = f"(VALUES (DATE '{month.first_day}')) AS lacking(month)"
    return f"SELECT {columns} FROM {source} WHERE {failure}"


def _derived_query(table: Description) -> str:
    """Return the query of a view over other tables, in its contract's types."""
    typed = ", ".join(
        f'"{column.name}"::{column.sql_type} AS "{column.name}"' for column in table.columns
    )
    query = sql.statement(f"views/{table.name.partition('.')[2]}")
    return f"SELECT {typed} FROM ({query})"


def _record_rows(records: Sequence[Link]) -> pl.DataFrame:
    """Return a row for each record of a chain."""
    rows = [
        record.model_dump(exclude={"run_digests", "deliveries"})
        | {"month": Month.parse(record.month).first_day}
        for record in records
    ]
    return pl.DataFrame(rows, infer_schema_length=None)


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
