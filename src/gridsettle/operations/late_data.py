"""What arrived and is not billed, because it loses to an older delivery or its month is closed."""

from contextlib import suppress
from pathlib import PurePosixPath
from typing import NamedTuple

from gridsettle.engine.code_version import code_version
from gridsettle.engine.deliveries import Inbox, Part, rank_key
from gridsettle.engine.runner import MonthRun
from gridsettle.engine.snapshot import Snapshot
from gridsettle.engine.stage import frame_digest
from gridsettle.errors import SettlementError, counted
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.site.folder import INBOXES
from gridsettle.stages.graph import STAGES
from gridsettle.stages.metering.outputs import IntervalsOutput
from gridsettle.warehouse.arrivals import arrivals_of
from gridsettle.warehouse.catalog import Closing, RunRecord, read_run
from gridsettle.warehouse.store import DamagedEvidence, Store


def late_losers(store: Store, run: RunRecord) -> list[str]:
    """Name each delivery that lost with other values to an earlier one, and how to make it win."""
    arrivals = arrivals_of(store)
    warnings = []
    for loser, winner, count in run.outranked:
        loser_file = _file_of(loser, run)
        winner_file = _file_of(winner, run)
        loser_arrival = arrivals.get(run.files[loser_file].sha256)
        winner_arrival = arrivals.get(run.files[winner_file].sha256)
        if loser_arrival and winner_arrival and loser_arrival.is_after(winner_arrival):
            warnings.append(
                f"Not used: {counted(count, 'value')} of {loser}, though it arrived after "
                f"{winner}, which has others. {_way_to_win(loser_file, winner_file)}"
            )
    return warnings


def _file_of(part_name: str, run: RunRecord) -> str:
    """Return the delivered file that is, or holds, a part."""
    path = PurePosixPath(part_name)
    return next(str(name) for name in (path, *path.parents) if str(name) in run.files)


def _way_to_win(loser: str, winner: str) -> str:
    if rank_key(loser) > rank_key(winner):
        return "To make it win, give its rows a later update time, in a column updated_at."
    stem = PurePosixPath(winner).name.partition(".")[0]
    better_name = f"{stem}_corrected{PurePosixPath(loser).suffix}"
    return (
        f"To make it win, rename it so that it sorts later, like {better_name}. If the other "
        "file has update times, it needs later ones too."
    )


def parts_holding(inbox: Inbox, month: str) -> list[Part]:
    """Return the parts of all inboxes that hold anything for a month."""
    folders = (path.removeprefix("inbox/") for path in INBOXES)
    return [part for folder in folders for part in inbox.parts(folder) if month in part.months]


def late_deliveries(inbox: Inbox, closing: Closing) -> list[str]:
    """Return the files that hold something for a closed month, on which it does not stand.

    A file that has only grown by other months is not among them.
    """
    month = closing.month
    files = inbox.snapshot.files
    own_hashes = {delivery.sha256 for delivery in closing.deliveries}
    parts = parts_holding(inbox, month)
    own = [part.months[month] for part in parts if files[part.file].sha256 in own_hashes]
    return list(dict.fromkeys(part.file for part in parts if part.months[month] not in own))


def late_changes(
    workspace: Workspace, inbox: Inbox, closing: Closing, with_estimates: bool = False
) -> list[str]:
    """Name what a closed month would use now, and did not. An upgrade is no such change.

    Estimates are costly to work out again, so they count only `with_estimates`, and only if this
    release made them.
    """
    record = read_run(workspace.store, closing.run_id)
    month = Month.parse(closing.month)
    same_code = record.code_version == code_version()
    run = workspace.begin(month, inbox)
    if with_estimates and same_code:
        run.done.update(record.stages)
    # Labels are not compared, since a file may have been renamed or moved.
    used = {digest for stage in record.stages.values() for digest in stage.sources.values()}
    changed = [source for source in _site_sources(run) if source.digest not in used]
    if changed and not same_code:
        # Another release may hash the same inputs otherwise, so this one hashes them too.
        archived = Inbox(Snapshot.of_run(workspace.store, record), workspace.progress)
        used = {source.digest for source in _site_sources(workspace.begin(month, archived))}
        changed = [source for source in changed if source.digest not in used]

    arrived = []
    with suppress(SettlementError):  # a file that cannot be read is the open months' to report
        arrived = late_deliveries(inbox, closing)
    labels = dict.fromkeys(source.label for source in changed)
    others = [label for label in labels if not any(name in label for name in arrived)]
    return [*(f"{name} arrived" for name in arrived), *(f"{label} changed" for label in others)]


class _Source(NamedTuple):
    label: str
    digest: str


def _site_sources(run: MonthRun) -> list[_Source]:
    """Hash what the stages take from the site's files, as far as those still have it.

    A stage that needs the outputs of others for that counts only if the run has those already.
    """
    sources = []
    for name, stage in STAGES.items():
        try:
            if run.done or not stage.sources_need_upstream:
                sources += [_Source(*source) for source in run.sources(name).items()]
            elif stage.output is IntervalsOutput:
                sources.append(_Source("registry", frame_digest(run.inputs.connections)))
        except DamagedEvidence:
            raise
        except SettlementError:  # a closed month's tariff or network may have been cleared away
            continue
    return [source for source in sources if source.label != "code"]
