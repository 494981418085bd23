"""Publish settlement.duckdb: build it beside the old one, and swap it in.

In DuckDB even a reader blocks a writer in another process, so the published file is never
written to. It is derived from the records, and can be rebuilt at any time.
"""

import shutil
from functools import cache
from pathlib import Path

import duckdb
from pydantic import BaseModel

from gridsettle.data_contracts.base import describe
from gridsettle.data_contracts.billing import component_rows
from gridsettle.data_contracts.published import DERIVED, PUBLISHED
from gridsettle.digests import digest
from gridsettle.errors import first_few
from gridsettle.warehouse.building import Builder
from gridsettle.warehouse.catalog import Catalog, RunRecord, catalog_of, read_run
from gridsettle.warehouse.connections import connect_to, keep_track_of, tables_in_use
from gridsettle.warehouse.lineage import column_rows
from gridsettle.warehouse.pruning import Pruning
from gridsettle.warehouse.sealed import Sealed
from gridsettle.warehouse.store import DamagedEvidence, Store, move_into_place
from gridsettle.warehouse.views import view_statement

STAMP = "published.json"


class _Stamp(BaseModel):
    """What the published database was built from.

    viewed: the tables that its views read.
    lacking: the damaged tables that it had to go without.
    pruning: the digest of what was pruned then.
    """

    digest: str = ""
    viewed: list[str] = []
    lacking: list[str] = []
    pruning: str = ""

    @classmethod
    def of(cls, store: Store) -> "_Stamp":
        sealed = store.read(STAMP)
        return cls.model_validate(sealed.fields["stamp"]) if sealed else cls()


@cache
def _definitions_digest() -> str:
    """Hash what this release puts into every database, whatever the site."""
    shapes = [describe(contract) for contract in PUBLISHED]
    deriving = [*map(describe, DERIVED), *(table for table in shapes if table.has_derived_columns)]
    views = [view_statement(table) for table in deriving]
    return digest(shapes, views, component_rows().rows(), column_rows().rows())


def _state(store: Store, catalog: Catalog, database: Path) -> str:
    """Hash all that the database was built from, and its size and time, so that an edit shows.

    Views name their files in full, so it also matters where the site is.
    """
    status = database.stat()
    built_from = (str(store.origin), catalog.sealed().digest, _definitions_digest())
    return digest(built_from, status.st_size, status.st_mtime_ns)


def is_current(store: Store, catalog: Catalog, database: Path) -> bool:
    """Return whether the database is just as it would be published from this catalog now."""
    return _has_current_pruning(store) and _shows(store, catalog, database)


def _has_current_pruning(store: Store) -> bool:
    return _Stamp.of(store).pruning == Pruning.of(store).digest


def _shows(store: Store, catalog: Catalog, database: Path) -> bool:
    """Return whether it is, but for anything that was pruned or restored since."""
    if not database.exists() or _log_of(database).exists():
        return False
    stamp = _Stamp.of(store)
    still_lacking = all(store.fault_of(store.table_path(sha256)) for sha256 in stamp.lacking)
    return still_lacking and stamp.digest == _state(store, catalog, database)


def _log_of(database: Path) -> Path:
    return database.with_name(f"{database.name}.wal")


def require_no_rollback(store: Store, catalog: Catalog, database: Path) -> None:
    """Refuse a store that lacks an issue which the database shows, before that is rebuilt."""
    try:
        with connect_to(store, database) as connection:
            query = "SELECT strftime(month, '%Y-%m'), version, run_id FROM billing.issues"
            shown = connection.execute(query).fetchall()
    except (FileNotFoundError, duckdb.Error):  # then it is no witness
        return
    recorded = {(issue.month, issue.version, issue.run_id) for issue in catalog.issues}
    if lost := [f"{row[0]} version {row[1]}" for row in shown if row not in recorded]:
        raise DamagedEvidence(
            f"It shows {first_few(lost)} as issued, and the store has no record of that.",
            "Restore the store folder from a newer backup. If the store is right, move this file "
            "away, and it is rebuilt.",
            str(database),
        )


def publish(store: Store, catalog: Catalog, database: Path, record: Sealed | None = None) -> None:
    """Swap in a database that shows a catalog. Call it with the store's lock held.

    `record` is a new record that the catalog already lists. Writing it is the commit: if the
    process dies after that, the next command finishes the job.
    """
    runs = {
        run_id: RunRecord.model_validate(record.fields)
        if record and record.digest == entry.digest
        else read_run(store, run_id)
        for run_id, entry in catalog.runs.items()
    }
    built = store.temporary().with_suffix(".duckdb")
    builder = Builder(store, catalog, runs)
    held = _start_from_published(store, catalog, database, built)
    builder.build(built, held, keeps_views=_has_current_pruning(store))
    if record:
        store.write(record)
    store.write(catalog.sealed())
    keep_track_of(store, database, _Stamp.of(store).viewed)
    # An analyst's read-write session may have left a log, which must not replay on the new file.
    _log_of(database).unlink(missing_ok=True)
    move_into_place(built, database)
    state = _state(store, catalog, database)
    stamp = _Stamp(
        digest=state, viewed=builder.viewed, lacking=builder.lacking, pruning=builder.pruning.digest
    )
    store.write(Sealed.of(STAMP, {"stamp": stamp.model_dump()}))
    tables_in_use(store)


def _start_from_published(
    store: Store, catalog: Catalog, database: Path, path: Path
) -> Catalog | None:
    """Copy the published database if it can be built on, and return the catalog that it shows.

    Copying the file is far quicker than loading years of lines.
    """
    held = catalog_of(store)
    is_alike = held.decimals == catalog.decimals and not _Stamp.of(store).lacking
    if is_alike and _shows(store, held, database):
        shutil.copyfile(database, path)
        if _shows(store, held, database):
            return held
        path.unlink()
    return None
