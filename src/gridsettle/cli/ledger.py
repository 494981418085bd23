"""Commands that issue and close months. Each imports what it needs when it runs."""

from typing import TYPE_CHECKING, Annotated

import typer

from gridsettle.cli.console import MOST_ROWS, LastMonth, OneMonth, SitePath, opened, say, show
from gridsettle.errors import SettlementError, counted, first_few
from gridsettle.periods import Month, month_range

if TYPE_CHECKING:
    from gridsettle.operations.issue import Approval
    from gridsettle.operations.review import Review
    from gridsettle.operations.workspace import Workspace

By = Annotated[str | None, typer.Option(metavar="NAME", help="Who does it, for the record.")]


def issue(
    site: SitePath,
    month: OneMonth,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show each account's change, and issue nothing.")
    ] = False,
    expect: Annotated[
        str | None, typer.Option(metavar="RUN_ID", help="Issue this run, or else nothing.")
    ] = None,
    by: By = None,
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
    from gridsettle.operations.issue import Approval

    approval = Approval(_reasons_by_check(override or []), override_quarantine, expect, by)
    with opened(site) as workspace:
        act = _preview if dry_run else _issue
        act(workspace, Month.parse(month), approval)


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


def _preview(workspace: "Workspace", month: Month, approval: "Approval") -> None:
    """Show what `issue` would do, and then refuse whatever it would refuse."""
    from gridsettle.operations.issue import require_fit, review_month

    review = review_month(workspace, month, approval)
    if review.adds_nothing:
        say(f"The ledger already agrees with {month}. Nothing would be added.", *review.remarks)
        return
    run_id = review.run.run_id
    lines = counted(review.line_count, "line")
    show(f"Version {review.version} of {month} would add {lines}:", review.accounts, keys=2)
    say(*review.gross_amounts(), *_reasons(review), f"This is run {run_id}.")
    require_fit(workspace, review.run, approval)
    say(f"Nothing was issued. To issue just this, add --expect {run_id}")


def _issue(workspace: "Workspace", month: Month, approval: "Approval") -> None:
    from gridsettle.operations.issue import issue_month
    from gridsettle.warehouse.chain import head_of

    review, issued = issue_month(workspace, month, approval)
    if not issued:
        say(f"The ledger already agrees with {month}. Nothing was added.", *review.remarks)
    else:
        issued_as = f"Issued {month} as version {issued.version}: "
        lines = counted(issued.line_count, "line")
        if issued.version == 1:
            say(f"{issued_as}{lines}, adding up to {issued.total:,}.")
        else:
            say(f"{issued_as}{lines}.")
            show("The largest changes", review.accounts.head(MOST_ROWS), keys=2)
        say(*review.gross_amounts(), *_reasons(review))
        if issued.overrides:
            say(f"Overridden: {issued.overrides}")
    head = issued.digest if issued else head_of(workspace.catalog.issues)
    say(f"Keep the ledger's head elsewhere, for `audit --head`: {head}")


def _reasons(review: "Review") -> list[str]:
    changed = [f"What changed: {review.what_changed}"] if review.what_changed else []
    return [*changed, *review.remarks]


def close(
    site: SitePath,
    month: OneMonth,
    to: LastMonth = None,
    tidy: Annotated[
        bool, typer.Option("--tidy", help="Delete the inbox's files that only closed months need.")
    ] = False,
    by: By = None,
) -> None:
    """Close an issued month. Upgrades, late data and an emptied inbox then leave it alone."""
    from gridsettle.operations.closing import close_month, tidy_inbox

    with opened(site) as workspace:
        for each_month in month_range(month, to):
            was_open = close_month(workspace, each_month, by)
            say(f"Closed {each_month}." if was_open else f"{each_month} is closed already.")
        if tidy:
            tidied = tidy_inbox(workspace)
            removed = counted(len(tidied.removed), "file")
            say(f"Removed {removed} from the inbox. The store has a copy of each.")
            for name, reason in tidied.kept.items():
                say(f"  Kept {name}: {reason}.")


def reopen(site: SitePath, month: OneMonth, by: By = None) -> None:
    """Reopen a closed month to correct it. Its deliveries are put back into the inbox."""
    from gridsettle.operations.closing import reopen_month

    with opened(site) as workspace:
        restored = reopen_month(workspace, Month.parse(month), by)
    say(f"Reopened {month}.")
    if restored:
        say(f"Put back {first_few(restored)}.")
