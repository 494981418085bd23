"""Commands that look into settled months. Each imports what it needs when it runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridsettle.cli.console import MOST_ROWS, LastMonth, OneMonth, SitePath, opened, say, show
from gridsettle.periods import month_range

if TYPE_CHECKING:
    from gridsettle.api import Comparison

Out = Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")]
Account = Annotated[str | None, typer.Option(metavar="ID", help="An account.")]
Version = Annotated[
    int | None, typer.Option(help="An issued version. Default: the latest calculation.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print everything, as JSON.")]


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
    from gridsettle.cli.bills import show_bill

    bill = api.explain(site, month, meter=meter, account=account, version=version)
    if as_json:
        say(bill.to_json())
    else:
        show_bill(bill)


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
    edition: Annotated[
        int | None, typer.Option(help="Also settle with the site's tariffs in this edition.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Settle under other tariffs and show who wins and loses. Billing is not touched."""
    import json

    from gridsettle.analysis.compare import STEPS, compare

    case_count = len(tariffs or ()) + (without is not None) + (edition is not None)
    with opened(site) as workspace:
        months = month_range(month, to)
        # The tariff in force, each case, and each step from averaged to cost-causality charges.
        workspace.tracker.expect(len(months) * (1 + case_count + len(STEPS)))
        comparison = compare(workspace, months, tariffs or (), without, edition)
    if as_json:
        tables = {name: frame.to_dicts() for name, frame in vars(comparison).items()}
        say(json.dumps(tables, indent=2, default=str))
        return
    show("What the meter did", comparison.effects, prose=["compared_with"])
    if case_count:
        _show_cases(comparison)
    show(
        "From averaged to cost-causality charges: the four steps add up to the change",
        comparison.decomposition,
        MOST_ROWS,
    )


def _show_cases(comparison: "Comparison") -> None:
    """Print who wins and who loses in each case, by kind of meter and by account."""
    for (case,), accounts in comparison.by_account.group_by("case", maintain_order=True):
        winners = (accounts["change"] < 0).sum()
        losers = (accounts["change"] > 0).sum()
        title = (
            f"{case}, against the tariff in force: {winners:,} accounts pay less and "
            f"{losers:,} pay more"
        )
        show(title, comparison.by_kind.filter(case=case).drop("case"))
        show("By account", accounts.drop("case"), MOST_ROWS)


def report(
    site: SitePath, month: OneMonth, out: Out, account: Account = None, version: Version = None
) -> None:
    """Write the month's report, or one account's statement, as an HTML file that works offline."""
    from gridsettle import api

    say(f"Wrote {api.report(site, month, out, account=account, version=version)}")


def export(
    site: SitePath,
    out: Out,
    month: Annotated[
        str | None,
        typer.Option(metavar="YYYY-MM", help="The month. A .duckdb file has all by default."),
    ] = None,
    to: LastMonth = None,
    issued: Annotated[
        bool, typer.Option("--issued", help="The ledger's rows, of every version.")
    ] = False,
    version: Annotated[int | None, typer.Option(help="The ledger's rows of one version.")] = None,
    rates: Annotated[
        bool, typer.Option("--rates", help="Loss factors and locational rates per bus.")
    ] = False,
) -> None:
    """Write charge lines with control totals, or bus rates, as .csv, .xlsx or .parquet.

    A name that ends in .duckdb gets all tables, in one file that needs no other.
    """
    from gridsettle import api
    from gridsettle.analysis.export import control_totals, is_database, write_tables

    if rates or month is None or is_database(out):
        written = api.export(site, month, out, to=to, issued=issued, version=version, rates=rates)
    else:
        lines = api.charges(site, month, to, issued=issued, version=version)
        totals = control_totals(lines)
        written = write_tables(out, "charges", lines, totals)
        show("Control totals", totals.filter(component="total").drop("component"))
    say(*(f"Wrote {path}" for path in written))
