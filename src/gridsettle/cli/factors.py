"""The command that publishes loss factors and rates. It imports what it needs when it runs."""

from pathlib import Path
from typing import Annotated

import typer

from gridsettle.cli.console import LastMonth, OneMonth, SitePath, opened, say, show
from gridsettle.periods import month_range

MOST_RATE_ROWS = 60


def factors(
    site: SitePath,
    month: OneMonth,
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE", help="The table, like rates/2025.csv. Its statement goes beside it."
        ),
    ],
    to: LastMonth = None,
    method: Annotated[
        str, typer.Option(metavar="NAME", help="allocated, marginal or substitution.")
    ] = "allocated",
    cap: Annotated[
        float | None,
        typer.Option(metavar="FACTOR", help="The highest marginal factor, like 1.1."),
    ] = None,
    large_kw: Annotated[
        float, typer.Option(metavar="KW", help="A meter that withdraws this has its own figures.")
    ] = 5000,
    large_injection_kw: Annotated[
        float, typer.Option(metavar="KW", help="So has one that injects this.")
    ] = 500,
    meter: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="So has this one. May be repeated.")
    ] = None,
    tariff: Annotated[
        str | None,
        typer.Option(
            "--tariff", metavar="TARIFF", help="A file or an id whose methods replace those billed."
        ),
    ] = None,
) -> None:
    """Average settled months into loss factors and network rates, for a tariff to bill on."""
    from dataclasses import asdict

    from gridsettle.analysis.rate_files import place_for_table
    from gridsettle.pipelines import launch
    from gridsettle.stages.rates.choices import Choices

    choices = Choices(method, cap, large_kw, large_injection_kw, tuple(meter or ()))
    with opened(site) as workspace:
        runs = [workspace.settled(each_month) for each_month in month_range(month, to)]
        path = place_for_table(workspace, out)
        config = {"month": month, "to": to, "out": str(path), "tariff": tariff}
        found = launch.factors(workspace, asdict(choices) | config | {"meters": meter or []})
    table = found.table.drop("mvarh", "hours")
    show(
        f"Loss factors ({method}) and rates in {runs[0].currency}. Injection is negative energy.",
        table.select(column.name for column in table if column.count()),
        MOST_RATE_ROWS,
        keys=3,
    )
    say(*found.notes, *(f"Wrote {written}" for written in found.paths))
