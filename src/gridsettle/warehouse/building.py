"""Fill a DuckDB file with the tables and views of a catalog."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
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
    OwnerRevenue,
    Reconciliation,
    component_rows,
)
from gridsettle.data_contracts.lineage import Columns
from gridsettle.data_contracts.planning import OF_THE_LATEST, Studies
from gridsettle.data_contracts.published import COPIED, DERIVED, VIEWED
from gridsettle.data_contracts.rates import Rates, RateTables
from gridsettle.periods import Month
from gridsettle.warehouse.catalog import Catalog, Link, RunRecord
from gridsettle.warehouse.ledger import file_of
from gridsettle.warehouse.lineage import column_rows, rate_table_lineage, run_tables, study_tables
from gridsettle.warehouse.parquet import is_whole
from gridsettle.warehouse.pruning import Pruning
from gridsettle.warehouse.store import DamagedTable, Store, notes
from gridsettle.warehouse.views import (
    FileSchema,
    damaged_query,
    derived_query,
    from_files,
    pruned_query,
    query_of_files,
    schema_of,
)


@dataclass(frozen=True)
class _Change:
    """A change to a table that is too large to fill anew.

    added: queries of the new rows, which DuckDB reads from the store's files.
    superseded_runs: the runs whose rows go.
    """

    added: Sequence[str]
    superseded_runs: Sequence[str] = ()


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

    def build(self, path: Path, held: Catalog | None = None, keeps_views: bool = False) -> None:
        """Bring the database at `path` up to date. It shows `held` now, or does not exist.

        `keeps_views` says that nothing was pruned or restored since.
        """
        queries = {contract: self._query_of_files(describe(contract)) for contract in VIEWED}
        if not held:  # these name no file, so they never change
            queries |= {contract: derived_query(self._described(contract)) for contract in DERIVED}
        if held and held.latest == self.catalog.latest and keeps_views and not self.lacking:
            queries = {}
        new_rows = self._new_rows(held)
        with _attached(self.store, path) as connection:
            for contract, rows in new_rows.items():
                table = self._described(contract)
                if not held or isinstance(rows, pl.DataFrame):
                    _table(connection, table)
                if not isinstance(rows, pl.DataFrame):
                    _change(connection, table, rows)
                elif rows.height:
                    _insert(connection, table, conform(contract, rows))
            kind = "TABLE" if self.stands_alone else "VIEW"
            for contract, query in queries.items():
                _create(connection, describe(contract), kind, f"AS {query}")

    @cached_property
    def pruning(self) -> Pruning:
        """Which tables the views go without."""
        return Pruning.of(self.store)

    @property
    def _latest(self) -> list[RunRecord]:
        return [self.runs[run_id] for _, run_id in sorted(self.catalog.latest.items())]

    def _described(self, contract: type[Contract]) -> Description:
        return describe(contract).with_decimals(self.catalog.decimals)

    def _new_rows(self, held: Catalog | None) -> dict[type[Contract], pl.DataFrame | _Change]:
        """Return all the rows, or a change, of each copied table that may differ from `held`'s."""
        catalog = self.catalog
        rows: dict[type[Contract], pl.DataFrame | _Change] = {**self._lineage_rows(held)}
        if Studies in rows:
            rows |= {contract: self._study_rows(contract) for contract in OF_THE_LATEST}
        if RateTables in rows:
            rows[Rates] = self._rate_rows()
        for contract in (Charges, Reconciliation, OwnerRevenue):
            rows[contract] = self._change_of_runs(describe(contract).name, held)
        new_issues = catalog.issues[len(held.issues) if held else 0 :]
        rows[Ledger] = _Change([from_files([file_of(self.store, issue)]) for issue in new_issues])
        rows[Issues] = _record_rows(catalog.issues)
        rows[Closings] = _record_rows(catalog.closings)
        return {contract: rows[contract] for contract in COPIED if not held or contract in rows}

    def _lineage_rows(self, held: Catalog | None) -> dict[type[Contract], pl.DataFrame]:
        """Return the validated tables that describe the release, runs, studies and rates."""
        catalog = self.catalog
        frames: dict[type[Contract], pl.DataFrame] = {}
        if not held:
            frames |= {Components: component_rows(), Columns: column_rows()}
        if not held or held.runs != catalog.runs:
            frames |= run_tables(catalog, list(self.runs.values()))
        if not held or held.studies != catalog.studies:
            frames |= study_tables(catalog)
        if not held or held.rate_tables != catalog.rate_tables:
            frames |= rate_table_lineage(catalog)
        for contract, frame in frames.items():
            require_valid(contract, frame)
        return frames

    def _study_rows(self, contract: type[Contract]) -> pl.DataFrame:
        """Read a table of the latest study, or no rows if the database must go without it."""
        name = describe(contract).name
        hashes = [study.tables[name] for study in self.catalog.studies[-1:]]
        if hashes and self._are_intact(hashes, name):
            return self.store.get(hashes)
        return pl.DataFrame()

    def _rate_rows(self) -> pl.DataFrame:
        """Read the rows of every table of factors and rates that is intact."""
        hashes = [
            table.rows
            for table in self.catalog.rate_tables
            if self._are_intact([table.rows], f"the rates of {table.path}")
        ]
        return self.store.get(hashes) if hashes else pl.DataFrame()

    def _change_of_runs(self, name: str, held: Catalog | None) -> _Change:
        """Return the change that gives a table the latest runs' rows, each with its run_id."""
        held_runs = set(held.latest.values() if held else ())
        added = []
        for run in self._latest:
            hashes = run.tables(name)
            is_new = bool(hashes) and run.run_id not in held_runs
            if is_new and self._are_intact(hashes, f"{name} of {run.month}"):
                source = from_files(map(self.store.table_path, hashes))
                added.append(f"SELECT *, {sql.literal(run.run_id)} AS run_id {source}")
        return _Change(added, sorted(held_runs - set(self.catalog.latest.values())))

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
        """Return a query of a table's stored files."""
        by_schema: dict[FileSchema, list[Path]] = defaultdict(list)
        failing = []
        for run in self._latest:
            for stage in run.stages.values():
                if table.name not in stage.tables:
                    continue
                hashes = self.pruning.files_of(stage.tables[table.name])
                if not hashes:
                    failing.append(pruned_query(table, run))
                elif schema := self._schema_of(hashes, f"{table.name} of {run.month}"):
                    self.viewed += hashes
                    by_schema[schema] += map(self.store.table_path, hashes)
                else:
                    failing.append(damaged_query(table, run))
        return query_of_files(table, by_schema, failing)

    def _schema_of(self, hashes: Sequence[str], what: str) -> FileSchema:
        """Return the schema that a stage's files of one table share, or none if one is damaged."""
        paths = [self.store.table_path(sha256) for sha256 in hashes]
        # Hashing every month's files would make each publication as slow as the site is old.
        if not self.stands_alone and all(map(is_whole, paths)) and (schema := schema_of(paths[0])):
            return schema
        return schema_of(paths[0]) if self._are_intact(hashes, what) else frozenset()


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


def _change(connection: duckdb.DuckDBPyConnection, table: Description, change: _Change) -> None:
    for run_id in change.superseded_runs:
        connection.execute(f"DELETE FROM {table.name} WHERE run_id = ?", [run_id])
    for query in change.added:
        connection.execute(f"INSERT INTO {table.name} BY NAME {query}")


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
