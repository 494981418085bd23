"""What the commands share: their arguments, and how they speak."""

import sys
import time
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridsettle.errors import SettlementError
from gridsettle.periods import Month

if TYPE_CHECKING:
    from gridsettle.operations.workspace import Workspace

SitePath = Annotated[Path, typer.Argument(metavar="SITE", help="The site's folder.")]
OneMonth = Annotated[str, typer.Option("--month", metavar="YYYY-MM", help="The month.")]
LastMonth = Annotated[
    str | None, typer.Option("--to", metavar="YYYY-MM", help="The last month, for several.")
]

Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, in place of site.toml's.")
]

_STARTED = time.monotonic()


def say(*lines: str) -> None:
    print(*lines, sep="\n", flush=True)


def progress(text: str) -> None:
    """On standard error, so that results can be piped."""
    print(f"[{time.monotonic() - _STARTED:5.1f} s] {text}", file=sys.stderr, flush=True)


def month_range(first: str, last: str | None) -> list[Month]:
    months = Month.parse(first).through(Month.parse(last or first))
    if not months:
        raise SettlementError(f"--to {last} is before --month {first}.", "Swap them.")
    return months


def opened(site: Path) -> "AbstractContextManager[Workspace]":
    from gridsettle.operations.workspace import open_workspace
    from gridsettle.site.folder import Site

    return open_workspace(Site.at(site), progress)
