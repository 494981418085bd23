"""The command that asks "what if?". It imports what it needs when it runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridsettle.cli.console import (
    MOST_ROWS,
    AsJson,
    LastMonth,
    OneMonth,
    SitePath,
    opened,
    say,
    show,
)
from gridsettle.periods import month_range

if TYPE_CHECKING:
    from gridsettle.api import Comparison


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
    additions: Annotated[
        Path | None,
        typer.Option(
            "--with", metavar="FILE", help="Also settle with the new meters of this file."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="With --with: write its cases and their plot as HTML."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show who wins and loses under other tariffs or with new meters. Billing is not touched."""
    import json

    from gridsettle.cli.additions import show_additions
    from gridsettle.report.sweep_page import compare_and_plot

    with opened(site) as workspace:
        months = month_range(month, to)
        comparison = compare_and_plot(
            workspace, months, tariffs or (), without, edition, additions, out
        )
    if as_json:
        tables = {name: frame.to_dicts() for name, frame in vars(comparison).items()}
        say(json.dumps(tables, indent=2, default=str))
        return
    show("What the meter did", comparison.effects, prose=["compared_with"])
    show_additions(comparison.additions)
    # A sweep has too many cases to list the accounts of each.
    added = comparison.additions.drop_nulls("status")["case"].to_list()
    is_sweep = len(added) > 1
    if tariffs or without is not None or edition is not None or additions:
        _show_cases(comparison, added if is_sweep else [])
    show(
        "From averaged to cost-causality charges: the four steps add up to the change",
        comparison.decomposition,
        MOST_ROWS,
    )
    if out:
        say(f"Wrote {out}")
    elif is_sweep:
        say("For a plot of the sweep, add --out FILE.html.")


def _show_cases(comparison: "Comparison", left_out: list[str]) -> None:
    """Print who wins and who loses in each case, by kind and class of meter and by account."""
    for (case,), accounts in comparison.by_account.group_by("case", maintain_order=True):
        if case in left_out:
            continue
        winners = (accounts["change"] < 0).sum()
        losers = (accounts["change"] > 0).sum()
        title = (
            f"{case}, against the tariff in force: {winners:,} accounts pay less and "
            f"{losers:,} pay more"
        )
        show(title, comparison.by_kind.filter(case=case).drop("case"))
        if (classes := comparison.by_class.filter(case=case)).height > 1:
            show("By class", classes.drop("case"), MOST_ROWS)
        show("By account", accounts.drop("case"), MOST_ROWS)
