"""Commands that make, check and settle a site. Each imports what it needs when it runs."""

import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from gridsettle.cli.console import (
    LastMonth,
    OneMonth,
    Scheduler,
    SitePath,
    opened,
    progress,
    say,
)
from gridsettle.errors import SettlementError
from gridsettle.periods import Month, month_range


def demo(
    site: SitePath,
    grid: Annotated[
        str | None,
        typer.Option(
            metavar="SIMBENCH_CODE",
            help="A SimBench grid, such as 1-MV-rural--2-sw. Default: a small feeder.",
        ),
    ] = None,
) -> None:
    """Write an example site and settle its first month."""
    from gridsettle.demo.sites import FIRST_MONTH, write_demo

    say(write_demo(site, grid, progress))
    settle_months(site, [FIRST_MONTH])


def init(
    site: SitePath,
    network: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A model to copy in, and to draft meters.csv and costs.csv from: a file, a zip, "
            "a folder, or an OpenDSS master in its folder.",
        ),
    ] = None,
    declare: Annotated[
        list[str] | None,
        typer.Option(
            metavar="'KEY = VALUE'",
            help="A setting that the model needs in site.toml, if gridsettle asks for one.",
        ),
    ] = None,
) -> None:
    """Write a new site: empty with commented templates, or around a network model."""
    from gridsettle.operations.init import init_from_network, init_site

    if network is not None:
        say(
            *init_from_network(site, network.expanduser(), declare or ()),
            "Set the time zone and currency in site.toml, and put readings and prices in inbox/. "
            "Then run `gridsettle check`.",
        )
        return
    if declare:
        raise SettlementError("--declare is about a model.", "Give --network too.")
    init_site(site)
    say(
        f"Wrote {site}. Set the time zone and currency in site.toml; fill in the "
        "network, costs.csv",
        "and meters.csv; put readings and prices in inbox/. Then run `gridsettle check`.",
    )


def check(
    site: SitePath,
    month: Annotated[
        str | None, typer.Option(metavar="YYYY-MM", help="Default: every month with readings.")
    ] = None,
    to: LastMonth = None,
) -> None:
    """Validate the inputs with a trial settlement. Changes nothing."""
    from gridsettle.operations.check import check_site
    from gridsettle.site.folder import Site

    first = month or to
    failed = False
    for finding in check_site(Site.at(site), month_range(first, to) if first else None, progress):
        print(finding.text, file=sys.stderr if finding.is_error else sys.stdout, flush=True)
        failed |= finding.is_error
    raise typer.Exit(int(failed))


def run(
    site: SitePath,
    month: OneMonth,
    to: LastMonth = None,
    usage: Annotated[
        bool, typer.Option("--usage", help="Compute the usage tables, however large the grid.")
    ] = False,
    scheduler: Scheduler = None,
) -> None:
    """Settle months, and publish them in settlement.duckdb."""
    settle_months(site, month_range(month, to), usage, scheduler)


def settle_months(
    path: Path, months: Sequence[Month], usage: bool = False, scheduler: str | None = None
) -> None:
    from gridsettle.operations.summary import summary_of

    with opened(path) as workspace:
        with (
            nullcontext()
            if scheduler or workspace.site.settings().dask.scheduler
            else workspace.reading_ahead()
        ):
            from gridsettle.pipelines.launch import prepare, settle

            prepare(workspace.site)
        for month in settle(workspace, months, usage=usage, scheduler=scheduler):
            say(*summary_of(workspace.store, workspace.settled(month)), "")
    say(f"Results are in {workspace.site.database}")


def ui(site: SitePath, port: Annotated[int, typer.Option(min=1, max=65535)] = 3000) -> None:
    """Serve the Dagster UI and daemon on this machine's loopback address."""
    from gridsettle.pipelines.instance import close_abandoned_runs, open_instance

    with opened(site) as workspace, open_instance(found := workspace.site) as instance:
        found.settings()
        close_abandoned_runs(instance)
        say(f"Starting Dagster at http://127.0.0.1:{port}. Stop it with Ctrl-C.")
    arguments = [
        "dev",
        "--host",
        "127.0.0.1",
        "--port",
        str(port),
        "-m",
        "gridsettle.pipelines.definitions",
    ]
    # Python imports from its working folder, so that must not be one that receives files.
    os.chdir(found.dagster_home)
    environment = {"GRIDSETTLE_SITE": str(found.root), "DAGSTER_HOME": str(found.dagster_home)}
    os.execve(
        sys.executable, [sys.executable, "-m", "dagster", *arguments], os.environ | environment
    )
