"""Commands of the monthly routine. Each imports what it needs when it runs."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridsettle.cli.console import OneMonth, Scheduler, SitePath, opened, say
from gridsettle.errors import SettlementError, first_few
from gridsettle.periods import Month

if TYPE_CHECKING:
    from gridsettle.operations.status import MonthStatus

DryRun = Annotated[bool, typer.Option("--dry-run", help="List the work, and do none of it.")]
MAX_MISMATCHES = 20


def status(site: SitePath) -> None:
    """Say of each month whether it is missing, a draft, stale (and why) or issued."""
    from gridsettle.operations.status import statuses

    with opened(site) as workspace:
        lines = [
            f"{one.month}  {one.state:<8}{_detail(one)}".rstrip() for one in statuses(workspace)
        ]
    say(*lines or ["There are no readings yet."])


def _detail(one: "MonthStatus") -> str:
    if one.state == "issued":
        return f"version {one.version}"
    notes = [first_few(one.reasons)] if one.reasons else []
    if one.version:
        notes.append(
            f"issued as version {one.version}"
            + (", which the draft corrects" if one.unissued else "")
        )
    if one.run and one.state == "draft":
        notes += [f"failed {check.name}" for check in one.run.failed_checks]
        notes += [f"published without {name}" for name in one.run.failed_stages]
        notes += ["unresolved quarantine"] if one.run.quarantined else []
    return "; ".join(notes)


def backfill(site: SitePath, dry_run: DryRun = False, scheduler: Scheduler = None) -> None:
    """Rerun stale stages, and months whose run failed. It can be interrupted and run again."""
    from gridsettle.operations.status import statuses
    from gridsettle.operations.summary import warnings_of

    with opened(site) as workspace:
        due = {
            found.month: found
            for found in statuses(workspace)
            if found.state == "stale" or found.failed
        }
        if not due:
            say("Nothing is stale.")
            return
        if dry_run:
            for found in due.values():
                work = f"would rerun at most: {', '.join(found.stale_stages)}"
                say(
                    f"{found.month}: {first_few(found.reasons)}",
                    f"  {'would try it again' if found.failed else work}",
                )
            return

        from gridsettle.pipelines.launch import settle

        def still_due(month: Month) -> bool:
            """One that rested on an earlier month is fresh if that month's peak did not move."""
            if month == min(due) or due[month].failed:
                return True
            return statuses(workspace, [month])[0].state == "stale"

        unsettled = []

        def on_refusal(month: Month, refusal: SettlementError) -> None:
            """A month that still lacks its files must not hold up the corrections of others."""
            if not due[month].failed:
                raise refusal
            unsettled.append(month)
            print(f"{month} still cannot be settled. {refusal}", file=sys.stderr, flush=True)

        months = settle(workspace, list(due), still_due, scheduler=scheduler, on_refusal=on_refusal)
        for month in months:
            run = workspace.settled(month)
            reran = [name for name, stage in run.stages.items() if not stage.reused]
            if due[month].failed:
                say(f"{month}: settled")
            else:
                say(f"{month}: reran {', '.join(reran) or 'nothing; stored results served'}")
            for line in warnings_of(workspace.store, run):
                say(f"  {line}")
    raise typer.Exit(int(bool(unsettled)))


def issue(
    site: SitePath,
    month: OneMonth,
    override_quarantine: Annotated[
        str | None,
        typer.Option(
            metavar="REASON", help="Issue despite unresolved quarantine. The reason is recorded."
        ),
    ] = None,
) -> None:
    """Freeze a month into billing.ledger. Issuing it again appends only the differences."""
    from gridsettle.operations.issue import issue_month

    with opened(site) as workspace:
        issued = issue_month(workspace, Month.parse(month), override_quarantine)
    if not issued:
        say(f"The ledger already agrees with {month}. Nothing was added.")
        return
    say(
        f"Issued {month} as version {issued.version}: {issued.line_count:,} lines, adding up to "
        f"{issued.total:,.2f}."
    )
    if issued.what_changed:
        say(f"What changed: {issued.what_changed}")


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
        for found in verify_month(workspace, Month.parse(month), version):
            name, wrong = f"{month} version {found.issue.version}", found.mismatches
            if wrong.is_empty():
                say(f"{name} is verified: all {found.lines.height:,} lines agree to the cent.")
                continue
            failed = True
            say(
                f"{name} DIFFERS in {wrong.height:,} lines.",
                f"  Issued by {found.issued_by}, recomputed by {found.recomputed_by}.",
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
        f"{'Would delete' if dry_run else 'Deleted'} {pruned.runs:,} superseded runs: "
        f"{pruned.files:,} files, {pruned.size_bytes / 2**20:,.1f} MB."
    )
