"""Close a month on the store's copies of its files, reopen it, and tidy the inbox."""

import shutil
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import polars as pl

from gridsettle.digests import file_digest
from gridsettle.engine.closed_files import closed_files, spare_name
from gridsettle.engine.deliveries import Inbox, Part
from gridsettle.engine.snapshot import Snapshot
from gridsettle.errors import SettlementError, first_few
from gridsettle.operations.issue import named
from gridsettle.operations.late_data import late_changes, late_deliveries, parts_holding
from gridsettle.operations.status import unissued_lines
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.stages.metering.months import SPILL_HOURS
from gridsettle.warehouse.catalog import Catalog, ClosedDelivery, Closing, RunRecord, runs_behind
from gridsettle.warehouse.chain import append
from gridsettle.warehouse.store import move_into_place


@dataclass(frozen=True)
class Tidied:
    """The files that left the inbox, and those of closed months that stay, with the reason."""

    removed: list[str]
    kept: dict[str, str]


def close_month(workspace: Workspace, month: Month, by: str | None = None) -> bool:
    """Close an issued month, and return whether it was open.

    It may be stale by an upgrade, or because its files have left the inbox, but by nothing else.
    """
    store = workspace.store
    with workspace.changing() as catalog:
        if str(month) in catalog.closed:
            return False
        run = workspace.settled(month)
        if not catalog.issues_of(month) or not unissued_lines(workspace, run).is_empty():
            raise SettlementError(
                f"{month} has a draft that has not been issued.", "Issue it, and then close it."
            )
        run.require_inputs_intact(store)
        closing = Closing(
            month=str(month),
            run_id=run.run_id,
            run_digests=catalog.digests_of(runs_behind(store, [run.run_id])),
            recorded_at=datetime.now(UTC),
            recorded_by=named(by),
            deliveries=_own_deliveries(workspace, run),
        )
        record = append(catalog.closings, closing)
        once_closed = workspace.inbox(catalog)
        if late := late_changes(workspace, once_closed, closing, with_estimates=True):
            raise SettlementError(
                f"{month} is stale: {first_few(late)}.",
                "Run `gridsettle backfill`, issue any correction, and then close it.",
            )
        workspace.commit(catalog, record)
    return True


def _own_deliveries(workspace: Workspace, run: RunRecord) -> list[ClosedDelivery]:
    """Return the run's deliveries that hold anything for its month.

    Each will also count for a neighbouring month into which it only spills. More than that it must
    not, or a file that was withdrawn would go on billing an open month.
    """
    inbox = Inbox(Snapshot.of_run(workspace.store, run), workspace.progress)
    month = Month.parse(run.month)
    months_of: dict[str, set[Month]] = {}
    for part in parts_holding(inbox, run.month):
        neighbours = [month.plus(-1), month.plus(1)]
        spills = [other for other in neighbours if _only_spills(inbox, part, other, month)]
        months_of.setdefault(part.file, {month}).update(spills)
    return [
        inbox.snapshot.delivery(name, [str(served) for served in sorted(months)])
        for name, months in months_of.items()
    ]


def _only_spills(inbox: Inbox, part: Part, other: Month, own: Month) -> bool:
    """Say whether a part has rows in the month `other`, and all within about a day of `own`."""
    kinds = part.months.get(str(other), {})
    period = inbox.snapshot.settings.period(own)
    margin = timedelta(hours=SPILL_HOURS)
    for kind in kinds:
        start = pl.col("interval_start")
        # One price may hold for months. A long reading counts as part of every month it touches.
        minutes = pl.col("minutes").fill_null(0) if kind == "prices" else 0
        is_further = start + pl.duration(minutes=minutes) > period.end + margin
        if other < own:
            is_further = start < period.start - margin
        rows = pl.scan_parquet(inbox.intact_pieces(part, str(other), kind), glob=False)
        if rows.select(is_further.any()).collect().item():
            return False
    return bool(kinds)


def reopen_month(workspace: Workspace, month: Month, by: str | None = None) -> list[str]:
    """Reopen a month. Return the names of its deliveries that were put back into the inbox."""
    store = workspace.store
    with workspace.changing() as catalog:
        if not (closing := catalog.closed.get(str(month))):
            raise SettlementError(f"{month} is not closed.", "See `gridsettle status`.")
        restored = []
        for delivery in _gone_from_the_inbox(workspace, closing):
            is_taken = (workspace.site.root / delivery.name).exists()
            name = spare_name(delivery) if is_taken else delivery.name
            target = workspace.site.place_for(name)
            # Its name marks it as unfinished, so no command reads half of it.
            partial = target.with_name(f"{target.name}.part")
            shutil.copyfile(store.input(delivery.sha256, delivery.name), partial)
            move_into_place(partial, target)
            restored.append(name)
        reopening = Closing(
            month=closing.month,
            run_id=closing.run_id,
            reopens=True,
            recorded_at=datetime.now(UTC),
            recorded_by=named(by),
        )
        workspace.commit(catalog, append(catalog.closings, reopening))
    return restored


def _gone_from_the_inbox(workspace: Workspace, closing: Closing) -> list[ClosedDelivery]:
    """Return a closed month's deliveries for which the inbox has no file, and no later version."""
    inbox = workspace.inbox()
    present = {name: file for name, file in inbox.snapshot.files.items() if not file.closed}
    gone = [file.closed for file in closed_files(Catalog(closings=[closing]), present).values()]
    holding = {part.file for part in parts_holding(inbox, closing.month)} & present.keys()
    return [
        delivery
        for delivery in gone
        if delivery and not (delivery.name in holding and _replaces(inbox, delivery, closing))
    ]


def _replaces(inbox: Inbox, delivery: ClosedDelivery, closing: Closing) -> bool:
    """Say whether the file that now has a delivery's name is a version of it for the month.

    It is not if it is the next month's file, and only spills into this one.
    """
    month = Month.parse(closing.month)
    parts = [part for part in inbox.read(delivery.name) if closing.month in part.months]
    return not all(_only_spills(inbox, part, month, month.plus(1)) for part in parts)


def tidy_inbox(workspace: Workspace) -> Tidied:
    """Delete the deliveries that only closed months need. The store has a copy of each."""
    with workspace.changing() as catalog:
        inbox = workspace.inbox()
        files = inbox.snapshot.files
        closings = catalog.closed.values()
        late = {name for closing in closings for name in late_deliveries(inbox, closing)}
        stood_on = {delivery.sha256 for closing in closings for delivery in closing.deliveries}
        removed = []
        kept = dict.fromkeys(sorted(late), "it came too late for a closed month")
        for name in inbox.snapshot.under("inbox"):
            sha256 = files[name].sha256
            if files[name].closed or name in late or sha256 not in stood_on:
                continue
            path = workspace.site.root / name
            if needing := _open_months_in(inbox, name, catalog):
                kept[name] = f"{first_few(needing)} may need it"
            elif file_digest(path) == sha256:
                workspace.store.input(sha256, name)
                path.unlink()
                removed.append(name)
    return Tidied(removed, kept)


def _open_months_in(inbox: Inbox, name: str, catalog: Catalog) -> list[str]:
    """Return the open months that a file has anything for.

    A spill into the month before the site's first does not count, since that is never closed.
    """
    first = Month.parse(min(catalog.latest))
    before = first.plus(-1)
    months = set()
    for part in inbox.read(name):
        never_settled = {str(before)} if _only_spills(inbox, part, before, first) else set()
        months |= part.months.keys() - catalog.closed.keys() - never_settled
    return sorted(months)
