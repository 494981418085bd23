"""DuckDB statements, one to a file, and the connection that runs them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from importlib.resources import files
from pathlib import Path

import duckdb
import polars as pl


@cache
def statement(name: str) -> str:
    return (files("gridsettle.sql") / f"{name}.sql").read_text(encoding="utf-8")


@lru_cache(maxsize=2)
def _engine(scratch: Path) -> duckdb.DuckDBPyConnection:
    """Start DuckDB for a command. That takes longer than most statements on a small site."""
    return duckdb.connect(
        config={
            "autoinstall_known_extensions": False,
            "enable_external_file_cache": False,
            "temp_directory": str(scratch / "spill"),
        }
    )


@contextmanager
def connect(scratch: Path) -> Iterator[duckdb.DuckDBPyConnection]:
    """Open a connection that never fetches an extension, and spills into `scratch`.

    Its temporary tables and variables are its own. Anything else is shared with the command's
    other connections.
    """
    engine = _engine(scratch)  # held, since its connections end with it
    with engine.cursor() as connection:
        connection.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")
        yield connection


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
