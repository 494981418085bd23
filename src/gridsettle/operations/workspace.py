"""An open site: what every command starts from."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import import_module

from gridsettle.engine.deliveries import Inbox, Progress
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.runner import MonthRun
from gridsettle.engine.snapshot import take_snapshot
from gridsettle.engine.tracking import UNTRACKED, Tracker
from gridsettle.errors import SettlementError
from gridsettle.periods import Month
from gridsettle.site.folder import Site
from gridsettle.stages.graph import STAGES
from gridsettle.warehouse import database
from gridsettle.warehouse.catalog import (
    CATALOG,
    Catalog,
    RunRecord,
    catalog_of,
    read_catalog,
    read_run,
    write_run,
)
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

    def inbox(self) -> Inbox:
        """Take a snapshot of the site's files as they are now, and return its inbox."""
        return Inbox(take_snapshot(self.site, self.store), self.progress, self.tracker)

    @contextmanager
    def reading_ahead(self) -> Iterator[None]:
        """Read new meter files on another core meanwhile. The run reports any that is bad."""

        def read() -> None:
            with suppress(SettlementError, OSError):
                self.inbox().parts("meter")

        with ThreadPoolExecutor(1) as pool:
            reading = pool.submit(read)
            yield
            if not reading.done():  # new readings need power flows, so the wait loads their code
                import_module("gridsettle.grid.compiled.runner")

    def begin(self, month: Month, inbox: Inbox | None = None) -> MonthRun:
        """Return a run of a month, by default on a new snapshot. Nothing is computed yet."""
        return MonthRun(STAGES, MonthInputs(inbox or self.inbox(), month, self.latest))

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
        with self.store.lock():
            catalog = self.catalog
            current = self.latest(Month.parse(run.month))
            if current and (
                _substance(current) == _substance(run)
                or run.started_at < current.started_at < datetime.now(UTC)
            ):
                return current
            write_run(self.store, run)
            catalog.runs.append(run.run_id)
            catalog.latest[run.month] = run.run_id
            database.publish(self.store, catalog, self.site.database)
        return run


def _substance(run: RunRecord) -> object:
    """Return what must differ for a run to be worth publishing over another."""
    return run.files, {
        name: (stage.fingerprint, stage.tables) for name, stage in run.stages.items()
    }


def require_readable(site: Site) -> None:
    """Refuse a site whose catalog is lost, or is of a newer format."""
    if read_catalog(site.store) is None and site.database.exists():
        raise SettlementError(
            f"There is a {site.database.name}, but store/{CATALOG} is missing.",
            "Restore the store folder from a backup. To start afresh, delete "
            f"{site.database.name}.",
            str(site.root),
        )


@contextmanager
def open_workspace(
    site: Site, progress: Progress = silent, tracker: Tracker = UNTRACKED
) -> Iterator[Workspace]:
    """Open a site meanwhile.

    It is republished first if it has moved, its database was edited or a run was cut short.
    """
    require_readable(site)
    with open_store(site.store) as store:
        with store.lock():
            catalog = catalog_of(store)
            if (catalog.runs or catalog.studies) and not database.is_current(
                store, catalog, site.database
            ):
                database.publish(store, catalog, site.database)
        yield Workspace(site, store, progress, tracker)
