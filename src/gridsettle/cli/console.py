"""What the commands share: their arguments, and how they speak."""

import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from gridsettle.errors import SettlementError
from gridsettle.periods import Month

SitePath = Annotated[Path, typer.Argument(metavar="SITE", help="The site's folder.")]
OneMonth = Annotated[str, typer.Option("--month", metavar="YYYY-MM", help="The month.")]
LastMonth = Annotated[
    str | None, typer.Option("--to", metavar="YYYY-MM", help="The last month, for several.")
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
