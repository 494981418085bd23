"""DuckDB statements, one to a file, and the connection that runs them."""

import re
from functools import cache
from importlib.resources import files
from pathlib import Path

import duckdb
import polars as pl


@cache
def statement(name: str) -> str:
    return (files("gridsettle.sql") / f"{name}.sql").read_text(encoding="utf-8")


def connect(scratch: Path) -> duckdb.DuckDBPyConnection:
    """An in-memory database that never fetches an extension, and spills into `scratch`."""
    connection = duckdb.connect(
        config={"autoinstall_known_extensions": False, "temp_directory": str(scratch / "spill")}
    )
    connection.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")
    return connection


def run(connection: duckdb.DuckDBPyConnection, name: str, **parameters: object) -> None:
    connection.execute(statement(name), parameters or None)


def fetch(connection: duckdb.DuckDBPyConnection, name: str, **parameters: object) -> pl.DataFrame:
    return connection.sql(statement(name), params=parameters or None).pl()


def literal(text: str) -> str:
    """For the statements that take no parameters: comments, views and ATTACH."""
    return "'" + text.replace("'", "''") + "'"


def exact_path(path: Path) -> str:
    """DuckDB reads a path as a glob pattern."""
    return re.sub(r"([*?[])", r"[\1]", str(path))
