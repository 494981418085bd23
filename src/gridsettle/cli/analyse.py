"""Commands that look into settled months. Each imports what it needs when it runs."""

from pathlib import Path
from typing import Annotated

import typer

from gridsettle.cli.console import AsJson, LastMonth, OneMonth, SitePath, say, show

Out = Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")]
Account = Annotated[str | None, typer.Option(metavar="ID", help="An account.")]
Version = Annotated[
    int | None, typer.Option(help="An issued version. Default: the latest calculation.")
]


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
