"""Keep Dagster's SQLite files open during a run.

Dagster connects anew for each of a month's 200 events. As the last connection closes, SQLite folds
its log into the file and waits for the disk, which was a fifth of a small month.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from sqlalchemy import event
from sqlalchemy.pool import Pool


@contextmanager
def kept_open(home: Path) -> Iterator[None]:
    """Meanwhile hold an idle connection to each database in `home` that Dagster connects to.

    A power cut may then lose the last events, but cannot damage the files. Bills are not in them.
    """
    held: set[Path] = set()
    real_home = home.resolve()

    def on_connect(connection: object, record: object) -> None:
        if not isinstance(connection, sqlite3.Connection):
            return
        (_, _, file_name), *_ = connection.execute("PRAGMA database_list").fetchall()
        path = Path(file_name)
        if not path.is_relative_to(real_home):
            return
        if connection.execute("PRAGMA journal_mode").fetchall() != [("wal",)]:
            return
        connection.execute("PRAGMA synchronous = NORMAL")
        if path not in held:
            held.add(path)
            idle = stack.enter_context(closing(sqlite3.connect(path, check_same_thread=False)))
            # A connection joins the log with its first read.
            idle.execute("PRAGMA schema_version").fetchall()

    with ExitStack() as stack:
        event.listen(Pool, "connect", on_connect)
        stack.callback(event.remove, Pool, "connect", on_connect)
        yield
