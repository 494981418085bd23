"""Commands of the monthly routine. Each imports what it needs when it runs."""

from typing import TYPE_CHECKING, Annotated

import typer

from gridsettle.cli.console import Scheduler, SitePath, opened, progress, say, show
from gridsettle.cli.terminal import can_draw
from gridsettle.errors import SettlementError, counted, first_few
from gridsettle.periods import Month

if TYPE_CHECKING:
    from gridsettle.operations.status import MonthStatus
    from gridsettle.operations.workspace import Workspace

DryRun = Annotated[bool, typer.Option("--dry-run", help="List the work, and do none of it.")]


def status(site: SitePath) -> None:
    """Say of each month whether it is missing, a draft, stale (and why), issued or closed."""
    import polars as pl

    from gridsettle.operations.status import statuses

    with opened(site) as workspace:
        rows = [(str(each.month), each.state, _detail(each)) for each in statuses(workspace)]
    if not rows:
        say("There are no readings yet.")
    elif can_draw():
        show("", pl.DataFrame(rows, ["month", "state", "detail"], orient="row"), prose=["detail"])
    else:
        say(*(f"{month}  {state:<8}{detail}".rstrip() for month, state, detail in rows))


def _detail(status: "MonthStatus") -> str:
    """Return why a month is in its state, and what would stand in the way of issuing it."""
    if status.state == "issued":
        return f"version {status.version}"
    if status.state == "closed":
        late = f"; late, and not billed: {first_few(status.reasons)}" if status.reasons else ""
        pruned = "; grid intervals pruned" if status.pruned else ""
        return f"version {status.version}{pruned}{late}"
    notes = [first_few(status.reasons)] if status.reasons else []
    if status.version:
        correction = ", which the draft corrects" if status.unissued else ""
        notes.append(f"issued as version {status.version}{correction}")
    if status.run and status.state == "draft":
        notes += [f"failed {check.name}" for check in status.run.failed_checks]
        notes += [f"published without {name}" for name in status.run.failed_stages]
        if status.run.quarantined:
            notes.append("unresolved quarantine")
    return "; ".join(notes)


def backfill(site: SitePath, dry_run: DryRun = False, scheduler: Scheduler = None) -> None:
    """Rerun stale stages, and months whose run failed. It goes on past a month that fails."""
    from gridsettle.operations.status import statuses

    with opened(site) as workspace:
        months = statuses(workspace)
        due = {
            status.month: status for status in months if status.state == "stale" or status.failed
        }
        for status in months:
            if status.month not in due:
                _tell_of_late_data(workspace, status)
        if not due:
            say("Nothing is stale.")
        elif dry_run:
            for status in due.values():
                work = f"would rerun at most: {', '.join(status.stale_stages)}"
                say(
                    f"{status.month}: {first_few(status.reasons)}",
                    f"  {'would try it again' if status.failed else work}",
                )
        elif refusals := _settle_due(workspace, due, scheduler):
            raise _all_failures(refusals, due)


def _tell_of_late_data(workspace: "Workspace", status: "MonthStatus") -> None:
    """Name what has arrived for a month that needs no rerun, and is not billed."""
    from gridsettle.operations.late_data import late_losers

    if status.state == "closed":
        if status.reasons:
            say(too_late(status.month, status.reasons))
    elif status.run:
        for warning in late_losers(workspace.store, status.run):
            say(f"{status.month}: {warning}")


def too_late(month: Month, reasons: list[str]) -> str:
    """Say what came for a month after it was closed, and what to do about it."""
    return f"{month} is closed, so this is not billed: {first_few(reasons)}. To bill it, `reopen`."


def _settle_due(
    workspace: "Workspace", due: dict[Month, "MonthStatus"], scheduler: str | None
) -> dict[Month, SettlementError]:
    """Settle the stale and failed months, and return the refusals of those that could not be."""
    from gridsettle.operations.status import statuses
    from gridsettle.operations.summary import warnings_of
    from gridsettle.pipelines.launch import settle
    from gridsettle.warehouse.store import DamagedEvidence

    refusals = {}

    def still_due(month: Month) -> bool:
        """A month that rested on an earlier one is fresh if that month's peak did not move."""
        if month == min(due) or due[month].failed:
            return True
        return statuses(workspace, [month])[0].state == "stale"

    def on_refusal(month: Month, refusal: SettlementError) -> None:
        if isinstance(refusal, DamagedEvidence):
            raise refusal
        refusals[month] = refusal
        progress(f"{month} cannot be settled; going on")

    for month in settle(
        workspace, list(due), still_due, scheduler=scheduler, on_refusal=on_refusal
    ):
        run = workspace.settled(month)
        reran = [name for name, stage in run.stages.items() if not stage.reused]
        if due[month].failed:
            say(f"{month}: settled")
        else:
            say(f"{month}: reran {', '.join(reran) or 'nothing; stored results served'}")
        for line in warnings_of(workspace.store, run):
            say(f"  {line}")
    return refusals


def _all_failures(
    refusals: dict[Month, SettlementError], due: dict[Month, "MonthStatus"]
) -> SettlementError:
    """Return one refusal that names every month that failed, each with its own remedy."""
    failures = [f"{month} still cannot be settled. {error}" for month, error in refusals.items()]
    issued = [month for month in refusals if due[month].version and not due[month].unissued]
    if issued:
        failures.append(
            f"If the files of {first_few(issued)} were cleared away on purpose, `gridsettle close` "
            "lets an issued month stand on the store's copies."
        )
    problem = f"{counted(len(refusals), 'month')} failed: {', '.join(map(str, refusals))}."
    return SettlementError(problem, "\n".join(failures))


def prune(
    site: SitePath,
    dry_run: DryRun = False,
    intervals: Annotated[
        bool,
        typer.Option(
            "--intervals",
            help="Also delete the grid's interval tables of closed months. `run` restores them.",
        ),
    ] = False,
) -> None:
    """Delete superseded drafts from the store. What an issued version needs is always kept."""
    from gridsettle.operations.prune import prune_store

    with opened(site) as workspace:
        pruned = prune_store(workspace, dry_run, intervals)
    say(
        f"{'Would delete' if dry_run else 'Deleted'} {counted(pruned.runs, 'superseded run')}: "
        f"{pruned.files:,} files, {pruned.size_bytes / 2**20:,.1f} MB."
    )
    if pruned.months:
        say(
            f"That includes the grid's interval tables of {first_few(pruned.months)}. "
            "`gridsettle run` restores a month's."
        )
    for month, reason in pruned.kept.items():
        say(f"Kept the interval tables of {month}: {reason}")
    if pruned.in_use:
        say(f"Kept {counted(pruned.in_use, 'file')} for connections that are still open.")
