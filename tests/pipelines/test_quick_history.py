import sqlite3
from contextlib import closing

import sqlalchemy as sa

from gridsettle.pipelines.quick_history import kept_open


def write_as_dagster_does(path):
    """Add a row over a connection of its own, and return how that waited for the disk."""
    engine = sa.create_engine(f"sqlite:///{path}", poolclass=sa.NullPool)
    with engine.begin() as connection:
        connection.execute(sa.text("INSERT INTO events VALUES (1)"))
        return connection.execute(sa.text("PRAGMA synchronous")).scalar()


def test_only_the_sites_own_history_is_kept_open_and_only_meanwhile(tmp_path):
    own, other = tmp_path / "home/runs.db", tmp_path / "team.db"
    own.parent.mkdir()
    for path in (own, other):
        with closing(sqlite3.connect(path)) as connection:
            connection.executescript("PRAGMA journal_mode = WAL; CREATE TABLE events (number)")
    usual = write_as_dagster_does(other)
    with kept_open(own.parent):
        assert write_as_dagster_does(own) < usual == write_as_dagster_does(other)
        assert [path.name for path in tmp_path.rglob("*-wal")] == ["runs.db-wal"]
    assert not list(tmp_path.rglob("*-wal"))
    assert write_as_dagster_does(own) == usual
    with closing(sqlite3.connect(own)) as connection:
        assert connection.execute("SELECT count(*) FROM events").fetchall() == [(2,)]
