"""Commands of the monthly routine. Each imports what it needs when it runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridsettle.cli.console import OneMonth, Scheduler, SitePath, complain, opened, say, show
from gridsettle.cli.terminal import can_draw
from gridsettle.errors import SettlementError, counted, first_few
from gridsettle.periods import Month

if TYPE_CHECKING:
    from gridsettle.operations.status import MonthStatus
    from gridsettle.operations.workspace import Workspace

DryRun = Annotated[bool, typer.Option("--dry-run", help="List the work, and do none of it.")]
MAX_MISMATCHES = 20


def status(site: SitePath) -> None:
    """Say of each month whether it is missing, a draft, stale (and why) or issued."""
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
    """Rerun stale stages, and months whose run failed. It can be interrupted and run again."""
    from gridsettle.operations.status import statuses

    with opened(site) as workspace:
        due = {
            status.month: status
            for status in statuses(workspace)
            if status.state == "stale" or status.failed
        }
        if not due:
            say("Nothing is stale.")
        elif dry_run:
            for status in due.values():
                work = f"would rerun at most: {', '.join(status.stale_stages)}"
                say(
                    f"{status.month}: {first_few(status.reasons)}",
                    f"  {'would try it again' if status.failed else work}",
                )
        elif not _settle_due(workspace, due, scheduler):
            raise typer.Exit(1)


def _settle_due(
    workspace: "Workspace", due: dict[Month, "MonthStatus"], scheduler: str | None
) -> bool:
    """Settle the stale and failed months, and return whether none was refused."""
    from gridsettle.operations.status import statuses
    from gridsettle.operations.summary import warnings_of
    from gridsettle.pipelines.launch import settle

    refused = []

    def still_due(month: Month) -> bool:
        """A month that rested on an earlier one is fresh if that month's peak did not move."""
        if month == min(due) or due[month].failed:
            return True
        return statuses(workspace, [month])[0].state == "stale"

    def on_refusal(month: Month, refusal: SettlementError) -> None:
        """A month that still lacks its files must not hold up the corrections of others."""
        if not due[month].failed:
            raise refusal
        refused.append(month)
        complain(f"{month} still cannot be settled. {refusal}")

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
    return not refused


def issue(
    site: SitePath,
    month: OneMonth,
    override_quarantine: Annotated[
        str | None,
        typer.Option(
            metavar="REASON", help="Issue despite unresolved quarantine. The reason is recorded."
        ),
    ] = None,
    override: Annotated[
        list[str] | None,
        typer.Option(
            metavar="CHECK=REASON",
            help="Issue although this check failed. The reason is recorded.",
        ),
    ] = None,
) -> None:
    """Freeze a month into billing.ledger. Issuing it again appends only the differences."""
    from gridsettle.operations.issue import issue_month

    overrides = _reasons_by_check(override or [])
    with opened(site) as workspace:
        issued = issue_month(workspace, Month.parse(month), override_quarantine, overrides)
    if not issued:
        say(f"The ledger already agrees with {month}. Nothing was added.")
        return
    say(
        f"Issued {month} as version {issued.version}: {counted(issued.line_count, 'line')}, "
        f"adding up to {issued.total:,}."
    )
    if issued.what_changed:
        say(f"What changed: {issued.what_changed}")
    if issued.overrides:
        say(f"Overridden: {issued.overrides}")


def _reasons_by_check(overrides: list[str]) -> dict[str, str]:
    """Split each CHECK=REASON at its first equals sign."""
    reasons = {}
    for override in overrides:
        check, _, reason = override.partition("=")
        name = check.strip()
        if name in reasons:
            raise SettlementError(f"{name} is overridden twice.", "Give one reason for it.")
        reasons[name] = reason
    return reasons


def verify(
    site: SitePath,
    month: OneMonth,
    version: Annotated[int | None, typer.Option(help="Default: every issued version.")] = None,
    restore_to: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER", help="Also write that version's input files, or the last one's."
        ),
    ] = None,
) -> None:
    """Recompute an issued month from its archived inputs, and compare to the cent."""
    from gridsettle.operations.verify import issued_versions, restore_inputs, verify_month

    failed = False
    with opened(site) as workspace:
        if restore_to:
            restore_inputs(
                workspace, issued_versions(workspace, Month.parse(month), version)[-1], restore_to
            )
            say(f"Wrote the archived inputs to {restore_to}.")
        for result in verify_month(workspace, Month.parse(month), version):
            name = f"{month} version {result.issue.version}"
            wrong = result.mismatches
            if wrong.is_empty():
                say(f"{name} is verified: all {result.lines.height:,} lines agree to the cent.")
                continue
            failed = True
            say(
                f"{name} DIFFERS in {counted(wrong.height, 'line')}.",
                f"  Issued by {result.issued_by}, recomputed by {result.recomputed_by}.",
            )
            for account, meter, component, issued, again in wrong.head(MAX_MISMATCHES).rows():
                say(f"  {account} {meter} {component}: issued {issued}, recomputed {again}")
    raise typer.Exit(int(failed))


def prune(site: SitePath, dry_run: DryRun = False) -> None:
    """Delete superseded drafts from the store. What an issued version needs is always kept."""
    from gridsettle.operations.prune import prune_store

    with opened(site) as workspace:
        pruned = prune_store(workspace, dry_run)
    say(
        f"{'Would delete' if dry_run else 'Deleted'} {counted(pruned.runs, 'superseded run')}: "
        f"{pruned.files:,} files, {pruned.size_bytes / 2**20:,.1f} MB."
    )
