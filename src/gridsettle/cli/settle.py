"""Commands that make, check and settle a site. Each imports what it needs when it runs."""

import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridsettle.cli.console import (
    LastMonth,
    OneMonth,
    Scheduler,
    SitePath,
    complain,
    opened,
    progress,
    progress_bar,
    say,
    show,
)
from gridsettle.cli.operate import too_late
from gridsettle.cli.terminal import can_draw
from gridsettle.errors import SettlementError
from gridsettle.periods import Month, month_range

if TYPE_CHECKING:
    from gridsettle.operations.workspace import Workspace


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

    with progress_bar():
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
    with progress_bar() as tracker:
        folder = Site.at(site)
        months = month_range(first, to) if first else None
        for finding in check_site(folder, months, progress, tracker):
            if finding.is_error:
                failed = True
                complain(finding.text)
            else:
                say(finding.text)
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
    """Settle months through Dagster, unless nothing has changed, and print a summary of each."""
    with opened(path) as workspace:
        workspace.require_writable()
        closed = workspace.catalog.closed
        for month in months:
            if str(month) in closed:
                say(f"{month} is closed, and stands as it was issued.")
                if workspace.restore(month):
                    say("  Its grid interval tables are restored.")
        if open_months := [month for month in months if str(month) not in closed]:
            _settle_open(workspace, open_months, usage, scheduler)
        _tell_of_late_deliveries(workspace)
    say(f"Results are in {workspace.site.database}")


def _settle_open(
    workspace: "Workspace", months: Sequence[Month], usage: bool, scheduler: str | None
) -> None:
    from gridsettle.operations.unchanged import unchanged_months
    from gridsettle.site.folder import HOME_VARIABLE

    on_cluster = scheduler or workspace.site.settings().dask.scheduler
    # A cluster reads new files itself, and a team's instance may not know of the months yet.
    if not (on_cluster or os.environ.get(HOME_VARIABLE)):
        unchanged = unchanged_months(workspace, months, usage)
        for month in unchanged:
            _show_summary(workspace, month)
        if not (months := months[len(unchanged) :]):
            return
    # Importing Dagster takes seconds, in which new files can be read.
    with nullcontext() if on_cluster else workspace.reading_ahead():
        from gridsettle.pipelines.launch import prepare, settle

        prepare(workspace.site)
    for month in settle(workspace, months, usage=usage, scheduler=scheduler):
        _show_summary(workspace, month)


def _tell_of_late_deliveries(workspace: "Workspace") -> None:
    from gridsettle.operations.late_data import late_deliveries

    if not (closed := workspace.catalog.closed):
        return
    inbox = workspace.inbox()
    for month, closing in closed.items():
        if late := late_deliveries(inbox, closing):
            say(too_late(Month.parse(month), [f"{name} arrived" for name in late]))


def _show_summary(workspace: "Workspace", month: Month) -> None:
    from gridsettle.operations.summary import summarise

    summary = summarise(workspace.store, workspace.settled(month))
    if not can_draw():
        say(*summary.lines(), "")
        return
    say(*summary.overview, "")
    show(f"The pots, {summary.currency}", summary.pots)
    if summary.remarks:
        say(*summary.remarks, "")


def ui(site: SitePath, port: Annotated[int, typer.Option(min=1, max=65535)] = 3000) -> None:
    """Serve the Dagster UI and daemon on this machine's loopback address."""
    from gridsettle.pipelines.instance import close_abandoned_runs, open_instance

    with opened(site) as workspace:
        workspace.require_writable()
    with open_instance(workspace.site) as instance:
        folder = workspace.site
        folder.settings()  # refuses a bad site.toml before the server starts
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
    os.chdir(folder.dagster_home)
    environment = {"GRIDSETTLE_SITE": str(folder.root), "DAGSTER_HOME": str(folder.dagster_home)}
    # Also if the site's dagster.yaml was edited or lost.
    environment["DAGSTER_DISABLE_TELEMETRY"] = "1"
    command = [sys.executable, "-m", "gridsettle.pipelines.serve", *arguments]
    os.execve(sys.executable, command, os.environ | environment)
