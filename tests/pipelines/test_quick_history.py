import sqlite3
from contextlib import closing

import dagster as dg
import pytest
import sqlalchemy as sa

from gridsettle.pipelines.quick_history import kept_open


@pytest.fixture
def home(tmp_path):
    (tmp_path / "home").mkdir()
    return tmp_path / "home"


def events_in(folder):
    """Return the event storage of a Dagster instance, with a table for the test."""
    storage = dg.DagsterInstance.from_config(str(folder)).event_log_storage
    with storage.index_connection() as connection:
        connection.execute(sa.text("CREATE TABLE numbers (number)"))
    return storage


def write(storage):
    """Add a row, and return how that waited for the disk."""
    with storage.index_connection() as connection:
        connection.execute(sa.text("INSERT INTO numbers VALUES (1)"))
        return connection.execute(sa.text("PRAGMA synchronous")).scalar()


def elsewhere(storage, statement):
    with closing(sqlite3.connect(storage.path_for_shard("index"))) as connection, connection:
        return connection.execute(statement).fetchall()


def test_only_the_sites_own_history_is_kept_open_and_only_meanwhile(tmp_path, home):
    own = events_in(home)
    other = events_in(tmp_path)
    usual = write(other)
    with kept_open(home):
        assert write(own) < usual == write(other)
        assert list(tmp_path.rglob("*-wal")) == [home / "history/runs/index.db-wal"]
    assert not list(tmp_path.rglob("*-wal"))
    assert write(own) == usual
    assert elsewhere(own, "SELECT count(*) FROM numbers") == [(2,)]


def test_a_query_that_was_left_half_read_does_not_hide_what_the_daemon_writes(home):
    storage = events_in(home)
    elsewhere(storage, "INSERT INTO numbers VALUES (1), (2), (3)")
    with kept_open(home):
        with storage.index_connection() as connection:
            half_read = connection.execute(sa.text("SELECT * FROM numbers"))
            assert half_read.fetchone() == (1,)
        elsewhere(storage, "INSERT INTO numbers VALUES (4)")
        write(storage)
        with storage.index_connection() as connection:
            assert connection.execute(sa.text("SELECT count(*) FROM numbers")).scalar() == 5
