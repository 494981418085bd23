"""The queries behind the database's views."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from zoneinfo import ZoneInfo

import polars as pl

from gridsettle import sql
from gridsettle.data_contracts.base import Description
from gridsettle.data_contracts.grid import BULK_NAMES
from gridsettle.periods import Month, Period
from gridsettle.warehouse.catalog import RunRecord

# A file's columns, each with the name of its type.
FileSchema = frozenset[tuple[str, str]]


def view_statement(table: Description) -> str:
    """Return the SQL of a view over other tables, or of one that derives some of its columns."""
    return sql.statement(f"views/{table.name.partition('.')[2]}")


def schema_of(path: Path) -> FileSchema:
    """Return a Parquet file's columns, or none if it cannot be opened."""
    try:
        schema = pl.scan_parquet(path, glob=False).collect_schema()
    except (OSError, pl.exceptions.PolarsError):
        return frozenset()
    return frozenset((name, str(dtype)) for name, dtype in schema.items())


def from_files(paths: Iterable[Path]) -> str:
    """Return the FROM clause that reads some Parquet files of one schema."""
    files = ", ".join(sql.literal(sql.exact_path(path)) for path in paths)
    return f"FROM read_parquet([{files}], hive_partitioning = false)"


def query_of_files(
    table: Description, files: Mapping[FileSchema, Sequence[Path]], failing: Sequence[str]
) -> str:
    """Return the query of a stored table. `failing` has the queries of the months that lack it.

    Older runs' files may have other columns and types. DuckDB would read a whole list of files in
    the types of the first, so each schema has a query of its own.
    """
    queries = [
        f"{_select(table.stored, {name for name, _ in schema})} {from_files(paths)}"
        for schema, paths in files.items()
    ]
    query = " UNION ALL ".join(queries) or f"{_select(table.stored, ())} WHERE false"
    if table.has_derived_columns:
        query = f"WITH stored AS ({query}) {derived_query(table)}"
    return " UNION ALL ".join([f"({query})", *failing])


def derived_query(table: Description) -> str:
    """Return a view's own statement, in its contract's types."""
    return f"{_select(table, table.dtypes)} FROM ({view_statement(table)})"


def damaged_query(table: Description, run: RunRecord) -> str:
    """Return the part of a view for a month whose files are damaged."""
    return _failing_query(table, run, f"See gridsettle audit: {table.name} is damaged")


def pruned_query(table: Description, run: RunRecord) -> str:
    """Return the part of a view for a month that was pruned."""
    remedy = f"Leave it out of the query, or restore it: gridsettle run SITE --month {run.month}"
    return _failing_query(table, run, f"{table.name} was pruned", f". {remedy}")


def _failing_query(table: Description, run: RunRecord, problem: str, remedy: str = "") -> str:
    """Return a month's part of a view that fails when it is read, so no sum misses it unseen."""
    month = Month.parse(run.month)
    period = Period.of(month, ZoneInfo(run.timezone), run.interval_minutes)
    rows = (
        f"SELECT DATE '{month.first_day}' AS month, unnest(range(TIMESTAMPTZ '{period.start}', "
        f"TIMESTAMPTZ '{period.end}', INTERVAL {run.interval_minutes} MINUTES)) AS interval_start"
    )
    # It depends on the row, or DuckDB would raise it for queries of other months too.
    words = sql.literal(f"{problem} in the month from {month.first_day}{remedy}")
    failure = f"error(if(interval_start IS NULL, '', {words}))"
    # A query that leaves the month out by one of these columns works.
    known = ("month", "interval_start") if table.name in BULK_NAMES else ("month",)
    columns = ", ".join(
        column.name if column.name in known else f'{failure}::{column.sql_type} AS "{column.name}"'
        for column in table.columns
    )
    return f"SELECT {columns} FROM ({rows}) WHERE {failure}"


def _select(table: Description, present: Iterable[str]) -> str:
    """Select a table's columns in their types, with nulls for those that are not present."""
    values = {name: f'"{name}"' for name in present}
    return "SELECT " + ", ".join(
        f'{values.get(column.name, "NULL")}::{column.sql_type} AS "{column.name}"'
        for column in table.columns
    )
