"""Keep Dagster's connections to its SQLite files for the length of a run.

For each of a month's 600 reads and writes, Dagster makes a new SQLAlchemy engine, which connects
and compiles the statement anew. As the last connection closes, SQLite folds its log into the file
and waits for the disk. All that took longer than settling a small month.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from weakref import WeakSet

import sqlalchemy as sa
from dagster._core.storage.event_log.sqlite import sqlite_event_log
from dagster._core.storage.runs.sqlite import sqlite_run_storage
from dagster._core.storage.schedules.sqlite import sqlite_schedule_storage

# No setting gives these an engine, so their name for `create_engine` is replaced.
STORAGE_MODULES = (sqlite_event_log, sqlite_run_storage, sqlite_schedule_storage)


@contextmanager
def kept_open(home: Path) -> Iterator[None]:
    """Meanwhile give Dagster one lasting engine for each database in `home`.

    A power cut may then lose the last events, but cannot damage the files. Bills are not in them.
    """
    real_home = home.resolve()
    engines: dict[str, sa.engine.Engine] = {}

    def engine_for(url: str, **options: Any) -> sa.engine.Engine:
        if url not in engines:
            if not Path(url.removeprefix("sqlite:///")).resolve().is_relative_to(real_home):
                return sa.create_engine(url, **options)
            engines[url] = _lasting_engine(url, options.get("connect_args", {}))
        return engines[url]

    usual = [vars(module)["create_engine"] for module in STORAGE_MODULES]
    for module in STORAGE_MODULES:
        vars(module)["create_engine"] = engine_for
    try:
        yield
    finally:
        for module, create_engine in zip(STORAGE_MODULES, usual, strict=True):
            vars(module)["create_engine"] = create_engine
        for engine in engines.values():
            engine.pool.dispose()


def _lasting_engine(url: str, connect_args: dict[str, Any]) -> sa.engine.Engine:
    """Return an engine that keeps its connections, also when Dagster disposes of it."""
    engine = sa.create_engine(
        url, poolclass=sa.pool.QueuePool, connect_args=connect_args | {"check_same_thread": False}
    )
    engine.dispose = lambda close=True: None  # type: ignore[method-assign]
    sa.event.listen(engine, "connect", _wait_less_for_the_disk)
    sa.event.listen(engine, "before_cursor_execute", _note_cursor)
    sa.event.listen(engine, "checkin", _close_cursors)
    return engine


def _wait_less_for_the_disk(connection: sqlite3.Connection, record: object) -> None:
    # Dagster turns the log on too, but only after it has made a new file's tables.
    if connection.execute("PRAGMA journal_mode = WAL").fetchall() == [("wal",)]:
        connection.execute("PRAGMA synchronous = NORMAL")


def _note_cursor(connection: sa.engine.Connection, cursor: sqlite3.Cursor, *rest: object) -> None:
    connection.info.setdefault("cursors", WeakSet()).add(cursor)


def _close_cursors(connection: sqlite3.Connection | None, record: Any) -> None:
    """End any query that was not read to its end. It would hide what other processes write."""
    for cursor in record.info.pop("cursors", []):
        if connection:
            cursor.close()
