"""Validate a site by settling it in a stand-in for its store."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from gridsettle.billing.carry_over import carry_over_warnings
from gridsettle.engine.deliveries import Inbox, Progress
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.runner import MonthRun
from gridsettle.engine.snapshot import Snapshot
from gridsettle.engine.tracking import UNTRACKED, Tracker
from gridsettle.errors import SettlementError
from gridsettle.metering.shapes import Shapes
from gridsettle.operations.summary import warnings_of
from gridsettle.operations.workspace import open_workspace
from gridsettle.periods import Month
from gridsettle.site.folder import Site
from gridsettle.stages.graph import STAGES
from gridsettle.stages.metering.months import SPILL_HOURS, hours_with_readings, months_with_readings
from gridsettle.warehouse.catalog import RunRecord


@dataclass(frozen=True)
class Finding:
    """Something that `check` has to tell."""

    text: str
    is_error: bool = False


def check_site(
    site: Site, months: list[Month] | None, progress: Progress, tracker: Tracker = UNTRACKED
) -> Iterator[Finding]:
    """Yield what is found in every file, and then in a trial of each month.

    Files come first, so that one pass names all that cannot be read. Without `months`, every month
    with readings is tried.
    """
    with open_workspace(site, progress, tracker, read_only=True) as workspace:
        store = workspace.store
        inbox = workspace.inbox()
        if errors := list(dict.fromkeys(_file_errors(inbox))):
            yield from errors
            return
        yield from _readable_files(inbox.snapshot)
        snapshot = inbox.snapshot
        of_tariffs = carry_over_warnings(snapshot.tariffs, snapshot.settings.zone, snapshot.money)
        yield from map(Finding, of_tariffs)
        wanted = months or months_with_readings(inbox)
        if not wanted:
            yield Finding("There are no readings yet in inbox/meter.")
        tracker.expect(len(wanted))
        closed = list(map(Month.parse, workspace.catalog.closed))
        trials = {month: workspace.settled(month) for month in closed}
        for month in wanted:
            if month in closed:
                tracker.month_ended()
                yield Finding(f"{month} is closed, and was not checked.")
                continue
            if not months and _only_spill(inbox, month):
                tracker.month_ended()
                yield Finding(f"{month} has no more than a day of readings, and was not checked.")
                continue
            try:
                run = _trial(inbox, month, trials)
            except SettlementError as error:
                tracker.month_ended()
                yield Finding(f"{month} cannot be settled. {error}", is_error=True)
            else:
                warnings = [line for line in warnings_of(store, run) if line not in of_tariffs]
                yield Finding("\n  ".join([f"{month} can be settled.", *warnings]))


def _trial(inbox: Inbox, month: Month, done: dict[Month, RunRecord]) -> RunRecord:
    """Settle a month once, with any earlier months that a year's peak window needs."""
    if month not in done:
        inputs = MonthInputs(inbox, month, lambda earlier: _trial(inbox, earlier, done))
        done[month] = MonthRun(STAGES, inputs).record(f"trial-{month}")
    return done[month]


def _file_errors(inbox: Inbox) -> Iterator[Finding]:
    """Yield an error for each file that cannot be read."""
    snapshot = inbox.snapshot
    readers: list[Callable[[], object]] = [
        *(
            partial(getattr, snapshot, name)
            for name in ("tariffs", "meters", "register", "scada_tags")
        ),
        partial(_own_shapes, snapshot),
        *(partial(snapshot.network, name) for name in snapshot.network_names.values()),
        *(partial(inbox.read, name) for name in snapshot.under("inbox")),
    ]
    for read in readers:
        try:
            read()
        except SettlementError as error:
            yield Finding(str(error), is_error=True)


def _own_shapes(snapshot: Snapshot) -> list[str]:
    """Read profiles/, unless no meter has a profile: then the folder may hold anything."""
    if not snapshot.meters["profile"].count():
        return []
    return list(Shapes(snapshot.settings, lambda: snapshot.profiles).own)


def _readable_files(snapshot: Snapshot) -> Iterator[Finding]:
    """Count the files that can be read. One in profiles/ is an error only where it is needed."""
    unreadable = snapshot.profiles.unreadable if snapshot.meters["profile"].count() else ()
    for error in unreadable:
        yield Finding(f"This stops a month only if a meter needs a shape from profiles/. {error}")
    others = "other " if unreadable else ""
    yield Finding(f"All {len(snapshot.files) - len(unreadable):,} {others}files can be read.")


def _only_spill(inbox: Inbox, month: Month) -> bool:
    """Return whether a month's readings are only the edge of another month's files."""
    hours = hours_with_readings(inbox, month)
    return hours is not None and hours <= SPILL_HOURS and len(inbox.months("meter")) > 1
