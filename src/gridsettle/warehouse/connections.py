"""Connections to the published database: our own, and those that outlive a publication."""

import os
import shutil
import sys
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import duckdb

from gridsettle.warehouse.store import Store


@contextmanager
def connect_to(store: Store, database: Path) -> Iterator[duckdb.DuckDBPyConnection]:
    """Open a database read-only, as it is on disk now.

    Within a process DuckDB hands out whatever it has open under a path, even after the file was
    replaced. So it is opened under a path of its own, in a folder that keeps its name.
    """
    folder = store.temporary()
    folder.mkdir()
    path = folder / database.name
    try:
        path.hardlink_to(database)
        connection = duckdb.connect(path, read_only=True)
    except (OSError, duckdb.IOException):  # on another file system, or open for writing
        path.unlink(missing_ok=True)
        shutil.copyfile(database, path)
        connection = duckdb.connect(path, read_only=True)
    try:
        yield connection
    finally:
        connection.close()
        shutil.rmtree(folder)


def keep_track_of(store: Store, database: Path, viewed: Sequence[str]) -> None:
    """Keep a link to a database that is about to be replaced, with the tables behind its views."""
    name = f"replaced/{uuid.uuid4().hex}"
    with suppress(OSError):  # there is none yet, or the file system has no links
        (store.root / f"{name}.duckdb").hardlink_to(database)
    store.remember(f"{name}.json", list(viewed))


def tables_in_use(store: Store) -> set[str]:
    """Return the tables that connections to replaced databases may still read.

    The databases that nobody has open any more are forgotten. Call it with the lock held.
    """
    in_use = set()
    for path in sorted((store.root / "replaced").iterdir()):
        database = path.with_suffix(".duckdb")
        if not database.exists() or not _is_open(database):
            path.unlink()
        elif path.suffix == ".json":
            in_use |= set(store.recall(f"replaced/{path.name}") or ())
    return in_use


def _is_open(path: Path) -> bool:
    """Say whether any process has a file open.

    Neither sign is enough alone. A process loses its lock when it closes any other handle on the
    file, and only the processes of one user and machine show their handles.
    """
    wanted = path.stat()
    for folder in (Path("/dev/fd"), *Path("/proc").glob("[0-9]*/fd")):
        with suppress(OSError):
            if any(_leads_to(handle, wanted) for handle in folder.iterdir()):
                return True
    return _is_locked(path)


def _leads_to(handle: Path, wanted: os.stat_result) -> bool:
    try:
        return os.path.samestat(handle.stat(), wanted)
    except OSError:
        return False


def _is_locked(path: Path) -> bool:
    """Say whether another process holds the lock that DuckDB takes on a database."""
    if sys.platform == "win32":  # there an open database cannot be replaced at all
        return False
    import fcntl

    try:
        with path.open("r+b") as stream:
            fcntl.lockf(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return True
    return False
