"""Commands that look into settled months. Each imports what it needs when it runs."""

from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridsettle.cli.console import LastMonth, OneMonth, SitePath, opened, say, show
from gridsettle.periods import month_range

if TYPE_CHECKING:
    from gridsettle.api import Comparison, Explanation

Out = Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")]
Account = Annotated[str | None, typer.Option(metavar="ID", help="An account.")]
Version = Annotated[
    int | None, typer.Option(help="An issued version. Default: the latest calculation.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print everything, as JSON.")]
MOST_ROWS = 12


def explain(
    site: SitePath,
    month: OneMonth,
    meter: Annotated[str | None, typer.Option(metavar="ID", help="A meter.")] = None,
    account: Account = None,
    version: Version = None,
    as_json: AsJson = False,
) -> None:
    """Take a meter's or an account's bill apart."""
    from gridsettle import api

    bill = api.explain(site, month, meter=meter, account=account, version=version)
    if as_json:
        say(bill.to_json())
    else:
        _show_bill(bill)


def _show_bill(bill: "Explanation") -> None:
    show(
        f"{bill.month}, {bill.status}: {bill.total:,.2f} {bill.currency}. Amount = "
        "quantity x rate.",
        bill.lines,
    )
    show("The peak", bill.peaks)
    located = Decimal(bill.branches["amount"].sum())
    show(
        f"The locational network charges, {located:,.2f}, by branch", bill.branches.head(MOST_ROWS)
    )
    if (rest := bill.branches[MOST_ROWS:]).height:
        say(
            f"  and {rest.height:,} more, adding up to {rest['amount'].sum():,}; --json lists them",
            "",
        )
    show(
        "The readings",
        bill.quality if bill.quality["profile"].count() else bill.quality.drop("profile"),
    )
    show("The tariff", bill.tariffs.drop("tariff_text"))
    show(f"The files behind run {bill.run_id}", bill.source_files)


def compare(
    site: SitePath,
    month: OneMonth,
    tariffs: Annotated[
        list[str] | None,
        typer.Argument(metavar="[TARIFF]...", help="Tariff files, or ids of the site's."),
    ] = None,
    to: LastMonth = None,
    without: Annotated[
        str | None, typer.Option(metavar="METER", help="Also settle as if it had been off.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Settle under other tariffs and show who wins and loses. Billing is not touched."""
    import json

    from gridsettle.analysis.compare import compare

    with opened(site) as workspace:
        found = compare(workspace, month_range(month, to), tariffs or (), without)
    if as_json:
        say(
            json.dumps(
                {name: frame.to_dicts() for name, frame in vars(found).items()},
                indent=2,
                default=str,
            )
        )
    else:
        _show_comparison(found, bool(tariffs or without))


def _show_comparison(found: "Comparison", has_cases: bool) -> None:
    show("What the meter did", found.effects)
    for (case,), accounts in (
        found.by_account.group_by("case", maintain_order=True) if has_cases else ()
    ):
        winners, losers = (accounts["change"] < 0).sum(), (accounts["change"] > 0).sum()
        title = (
            f"{case}, against the tariff in force: {winners:,} accounts pay less and "
            f"{losers:,} pay more"
        )
        show(title, found.by_kind.filter(case=case).drop("case"))
        show("By account", accounts.drop("case"), MOST_ROWS)
    show(
        "From averaged to cost-causality charges: the four steps add up to the change",
        found.decomposition,
        MOST_ROWS,
    )


def report(
    site: SitePath, month: OneMonth, out: Out, account: Account = None, version: Version = None
) -> None:
    """Write the month's report, or one account's statement, as an HTML file that works offline."""
    from gridsettle import api

    say(f"Wrote {api.report(site, month, out, account=account, version=version)}")


def export(
    site: SitePath,
    month: OneMonth,
    out: Out,
    to: LastMonth = None,
    issued: Annotated[
        bool, typer.Option("--issued", help="The ledger's rows, of every version.")
    ] = False,
    version: Annotated[int | None, typer.Option(help="The ledger's rows of one version.")] = None,
    rates: Annotated[
        bool, typer.Option("--rates", help="Loss factors and locational rates per bus.")
    ] = False,
) -> None:
    """Write charge lines with control totals, or bus rates, as .csv, .xlsx or .parquet."""
    from gridsettle import api
    from gridsettle.analysis.export import control_totals, write_tables

    if rates:
        written = api.export(site, month, out, to=to, issued=issued, version=version, rates=True)
    else:
        lines = api.charges(site, month, to, issued=issued, version=version)
        totals = control_totals(lines)
        written = write_tables(out, "charges", lines, totals)
        show("Control totals", totals.filter(component="total").drop("component"))
    say(*(f"Wrote {path}" for path in written))
