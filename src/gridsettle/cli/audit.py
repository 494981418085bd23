"""Commands for an auditor. Each imports what it needs when it runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridsettle.cli.console import OneMonth, SitePath, opened, say
from gridsettle.errors import counted
from gridsettle.periods import Month

if TYPE_CHECKING:
    from gridsettle.operations.verify import Verification

MAX_MISMATCHES = 20


def audit(
    site: SitePath,
    head: Annotated[
        str | None,
        typer.Option(metavar="DIGEST", help="A head that `issue` printed. It shows a rollback."),
    ] = None,
    repair: Annotated[
        bool, typer.Option("--repair", help="First make damaged derived files again.")
    ] = False,
) -> None:
    """Check the chain of issues, every stored file's hash and the ledger's sums."""
    from gridsettle.operations.audit import audit_site, repair_derived
    from gridsettle.site.folder import Site

    if repair:
        with opened(site) as workspace:
            repair_derived(workspace)
    found = audit_site(Site.at(site), head)
    for line in (*found.faults, *found.remarks):
        say(line)
    if found.faults:
        say(f"The audit FAILED, with {counted(len(found.faults), 'fault')}.")
        raise typer.Exit(1)
    say(
        f"The site is sound: {counted(found.issue_count, 'issue')} in an unbroken chain, "
        f"{counted(found.file_count, 'file')} as stored, and the ledger adds up."
    )
    if found.head:
        say(f"The ledger's head is {found.head}")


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
            failed = failed or not result.agrees
            say(*_verdict(result))
    raise typer.Exit(int(failed))


def _verdict(result: "Verification") -> list[str]:
    """Say how a version came out, and whether the ledger or the release is behind a difference."""
    label = result.issue.label
    if result.agrees:
        return [f"{label} is verified: all {result.line_count:,} lines agree to the cent."]
    if result.refusal:
        return [
            f"{label} CANNOT be recomputed. The evidence is intact, and this release refuses it.",
            f"  {result.releases}",
            f"  {result.refusal.where}: {result.refusal.problem}",
        ]
    wrong = result.mismatches
    cause = "The evidence is intact, and this release computes otherwise; see docs/upgrading.md."
    if result.ledger_is_off:
        cause = "The ledger does not add up to its own run: a table was altered before the issue."
    change = wrong["recomputed"] - wrong["issued"]
    return [
        f"{label} DIFFERS in {counted(wrong.height, 'line')}. {cause}",
        f"  {result.releases}",
        f"  Those lines were issued as {wrong['issued'].sum():,} and now come to "
        f"{wrong['recomputed'].sum():,}: {change.filter(change > 0).sum():,} more on some, and "
        f"{abs(change.filter(change < 0).sum()):,} less on others.",
        *(
            f"  {row['account_id']} {row['meter_id']} {row['component']}: "
            f"issued {row['issued']}, recomputed {row['recomputed']}"
            for row in wrong.head(MAX_MISMATCHES).iter_rows(named=True)
        ),
    ]
