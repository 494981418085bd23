"""An open site: what every command starts from."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime

import duckdb

from gridsettle.engine.deliveries import Inbox, Progress
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.runner import MonthRun
from gridsettle.engine.snapshot import take_snapshot
from gridsettle.engine.tracking import UNTRACKED, Tracker
from gridsettle.errors import SettlementError
from gridsettle.operations.recompute import Mender
from gridsettle.operations.restore import lacks_tables, note_recomputed, restore_tables
from gridsettle.periods import Month
from gridsettle.site.folder import Site
from gridsettle.stages.graph import STAGES
from gridsettle.warehouse import database
from gridsettle.warehouse.building import Builder
from gridsettle.warehouse.catalog import (
    CATALOG,
    Catalog,
    RunRecord,
    catalog_of,
    read_run,
)
from gridsettle.warehouse.connections import connect_to
from gridsettle.warehouse.rebuild import current_catalog, require_known_format
from gridsettle.warehouse.sealed import Sealed
from gridsettle.warehouse.stand_in import open_stand_in
from gridsettle.warehouse.store import Store, open_store


def silent(text: str) -> None:
    """Ignore progress that nobody watches."""


@dataclass(frozen=True)
class Workspace:
    """A site with its open store, and whom to tell of progress."""

    site: Site
    store: Store
    progress: Progress = silent
    tracker: Tracker = UNTRACKED

    @property
    def catalog(self) -> Catalog:
        """The catalog, read anew each time, since another command may have changed it."""
        return catalog_of(self.store)

    def require_writable(self) -> None:
        """Refuse a command that would change a site which can only be read."""
        if self.store.is_stand_in:
            raise SettlementError(
                "The site's folder cannot be written to, and this command changes it.",
                "Use a copy that you may write to. Commands that only read work as it is.",
                str(self.site.root),
            )

    def catch_up(self) -> Catalog:
        """Bring the catalog and the database in line with the records. Hold the store's lock.

        They lag if the site has moved or was restored, a file was edited or a command was killed.
        """
        catalog = current_catalog(self.store)
        published = self.site.database
        if published.exists() and not (self.store.root / CATALOG).exists():
            raise _store_is_lost(self.site)
        if not database.is_current(self.store, catalog, published):
            database.require_no_rollback(self.store, catalog, published)
            has_results = not catalog.is_empty or published.exists()
            if has_results and not self.store.is_stand_in:
                self.commit(catalog)
        return catalog

    @contextmanager
    def changing(self) -> Iterator[Catalog]:
        """Keep other commands from changing the site meanwhile, and yield its catalog."""
        self.require_writable()
        with self.store.lock():
            yield self.catch_up()

    def commit(self, catalog: Catalog, record: Sealed | None = None) -> None:
        """Store the record that was added to a catalog while `changing`, and publish it."""
        database.publish(self.store, catalog, self.site.database, record)

    def catalog_with_results(self) -> Catalog:
        """Return the catalog, or refuse if the site has nothing to query or export yet."""
        catalog = self.catalog
        if catalog.is_empty:
            raise SettlementError("Nothing has been settled yet.", "Run `gridsettle run` first.")
        return catalog

    @contextmanager
    def connection(self) -> Iterator[duckdb.DuckDBPyConnection]:
        """Open the published database read-only. A site that cannot renew it gets one aside."""
        catalog = self.catalog_with_results()
        path = self.site.database
        if self.store.is_stand_in and not database.is_current(self.store, catalog, path):
            path = self.store.scratch / path.name
            runs = {run_id: read_run(self.store, run_id) for run_id in catalog.runs}
            Builder(self.store, catalog, runs).build(path)
        with connect_to(self.store, path) as connection:
            yield connection

    def inbox(self, catalog: Catalog | None = None) -> Inbox:
        """Take a snapshot of the site's files as they are now, and return its inbox."""
        return Inbox(take_snapshot(self.site, self.store, catalog), self.progress, self.tracker)

    def require_open(self, month: Month) -> None:
        """Refuse to change a month that is closed."""
        if str(month) in self.catalog.closed:
            raise SettlementError(
                f"{month} is closed.",
                f"To correct it, run `gridsettle reopen SITE --month {month}` first.",
            )

    @contextmanager
    def reading_ahead(self) -> Iterator[None]:
        """Read new meter files on another core meanwhile. The run reports any that is bad."""

        def read() -> None:
            with suppress(SettlementError, OSError):
                self.inbox().parts("meter")

        with ThreadPoolExecutor(1) as pool:
            pool.submit(read)
            yield

    def begin(self, month: Month, inbox: Inbox | None = None) -> MonthRun:
        """Return a run of a month, by default on a new snapshot. Nothing is computed yet."""
        return MonthRun(STAGES, MonthInputs(inbox or self.inbox(), month, self.latest))

    def restore(self, month: Month) -> bool:
        """Give a settled month its pruned tables back, and return whether it lacked any."""
        run = self.settled(month)
        if not lacks_tables(self.store, run):
            return False
        restore_tables(self.store, run, self.progress)
        if not self.store.is_stand_in:
            with self.store.lock():
                self.catch_up()
        return True

    def latest(self, month: Month) -> RunRecord | None:
        """Return a month's latest published run, or None."""
        run_id = self.catalog.latest.get(str(month))
        return read_run(self.store, run_id) if run_id else None

    def settled(self, month: Month) -> RunRecord:
        """Return a month's latest published run, or refuse if there is none."""
        if not (run := self.latest(month)):
            raise SettlementError(
                f"{month} has not been settled.",
                f"Settle it with `gridsettle run SITE --month {month}`.",
            )
        return run

    def publish(self, run: RunRecord) -> RunRecord:
        """Make a run its month's latest, and return the run that then counts.

        That is the one already there if it is the same in all but name, or if it saw the
        site's files later than this one did.
        """
        month = Month.parse(run.month)
        with self.changing() as catalog:
            self.require_open(month)
            if note_recomputed(self.store, run):
                self.commit(catalog)
            current = self.latest(month)
            if current and (
                substance(current) == substance(run)
                or run.started_at < current.started_at < datetime.now(UTC)
            ):
                return current
            self.commit(catalog, catalog.add_run(run))
        return run


def substance(run: RunRecord) -> object:
    """Return what must differ for a run to be worth publishing over another."""
    return run.files, {
        name: (stage.fingerprint, stage.tables) for name, stage in run.stages.items()
    }


def require_readable(site: Site) -> None:
    """Refuse a site whose store is lost, or is of a newer format."""
    has_catalog = require_known_format(site.store) is not None
    has_records = any(site.store.glob("runs/*.json")) or any(site.store.glob("studies/*.json"))
    if site.database.exists() and not (has_catalog or has_records):
        raise _store_is_lost(site)


def _store_is_lost(site: Site) -> SettlementError:
    return SettlementError(
        f"There is a {site.database.name}, but store/{CATALOG} is missing.",
        f"Restore the store folder from a backup. To start afresh, delete {site.database.name}.",
        str(site.root),
    )


def _can_write(site: Site) -> bool:
    folders = (site.root, site.store, site.store / "work")
    return all(os.access(folder, os.W_OK) for folder in folders if folder.exists())


@contextmanager
def open_workspace(
    site: Site, progress: Progress = silent, tracker: Tracker = UNTRACKED, read_only: bool = False
) -> Iterator[Workspace]:
    """Open a site meanwhile. It is only read if `read_only` says so, or it cannot be written to."""
    require_readable(site)
    is_writable = not read_only and _can_write(site)
    with open_store(site.store) if is_writable else open_stand_in(site.store) as store:
        store.mend = Mender(store, progress)
        workspace = Workspace(site, store, progress, tracker)
        with store.lock():
            workspace.catch_up()
        yield workspace
