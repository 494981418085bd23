"""What the commands share: their arguments, and how they speak."""

import re
import sys
import time
from contextlib import AbstractContextManager
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    import polars as pl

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


def show(title: str, frame: "pl.DataFrame", most_rows: int | None = None) -> None:
    """A table, if it has rows. A long one keeps its two ends."""
    if frame.is_empty():
        return
    half = most_rows // 2 if most_rows and frame.height > most_rows else 0
    rows = frame.head(half).vstack(frame.tail(half)) if half else frame
    columns = []
    for column in rows:
        cells = [column.name, *map(_cell, column)]
        align = str.rjust if column.dtype.is_numeric() else str.ljust
        columns.append([align(cell, max(map(len, cells))) for cell in cells])
    lines = [("  " + "  ".join(cells)).rstrip() for cells in zip(*columns, strict=True)]
    if half:
        lines.insert(half + 1, f"  ... {frame.height - 2 * half:,} more")
    say(title, *lines, "")


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.2f}" if abs(value) >= 100 else f"{value:.6f}"
    if isinstance(value, Decimal):
        return re.sub(r"(\.\d\d+?)0+$", r"\1", f"{value:,}")
    return "" if value is None else str(value)


def opened(site: Path) -> "AbstractContextManager[Workspace]":
    from gridsettle.operations.workspace import open_workspace
    from gridsettle.site.folder import Site

    return open_workspace(Site.at(site), progress)
