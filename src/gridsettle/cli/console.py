"""What the commands share: their arguments, and how they speak."""

import logging
import sys
import time
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TextIO

import typer

from gridsettle.cli.columns import plain_lines, text_columns
from gridsettle.cli.terminal import can_draw, safe_for
from gridsettle.engine.tracking import UNTRACKED, Tracker

if TYPE_CHECKING:
    import polars as pl

    from gridsettle.cli.bar import Bar
    from gridsettle.operations.workspace import Workspace

SitePath = Annotated[Path, typer.Argument(metavar="SITE", help="The site's folder.")]
OneMonth = Annotated[str, typer.Option("--month", metavar="YYYY-MM", help="The month.")]
LastMonth = Annotated[
    str | None, typer.Option("--to", metavar="YYYY-MM", help="The last month, for several.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print everything, as JSON.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, in place of site.toml's.")
]

MOST_ROWS = 12

_STARTED = time.monotonic()
# There is one screen, so there is at most one bar, and all other output must make way for it.
_bar: "Bar | None" = None


def say(*lines: str) -> None:
    """Print results."""
    _write(sys.stdout, "\n".join(lines))


def complain(text: str) -> None:
    """Print an error after which the command goes on."""
    _write(sys.stderr, text)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        complain(f"Note: {record.getMessage()}")


@contextmanager
def showing_notes() -> Iterator[None]:
    """Meanwhile, print what gridsettle logs of its repairs."""
    logger = logging.getLogger("gridsettle")
    handler = _Notes()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def progress(text: str) -> None:
    """Name the work in hand: in the bar, or else on standard error, so results can be piped."""
    if _bar:
        _bar.describe(text)
    else:
        _write(sys.stderr, f"[{time.monotonic() - _STARTED:5.1f} s] {text}")


def _write(stream: TextIO, text: str) -> None:
    with _clear_of_bar():
        print(safe_for(stream, text), file=stream, flush=True)


def _clear_of_bar() -> AbstractContextManager[None]:
    return _bar.lifted() if _bar else nullcontext()


def show(
    title: str,
    frame: "pl.DataFrame",
    most_rows: int | None = None,
    *,
    keys: int = 1,
    prose: Collection[str] = (),
) -> None:
    """Print a table, if it has rows. One of more than `most_rows` keeps its two ends.

    In a narrow terminal the first `keys` columns are repeated in each part of a split table, and
    the columns named in `prose` may wrap.
    """
    if frame.is_empty():
        return
    rows = frame
    if most_rows and frame.height > most_rows:
        rows = frame.head(most_rows // 2).vstack(frame.tail(most_rows // 2))
    omitted = frame.height - rows.height
    columns = text_columns(rows, prose)
    if can_draw():
        from gridsettle.cli.tables import draw_table

        with _clear_of_bar():
            draw_table(title, columns, keys, omitted)
    else:
        say(title, *plain_lines(columns, omitted), "")


@contextmanager
def progress_bar() -> Iterator[Tracker]:
    """Show progress as a bar meanwhile, in a terminal. Within another, it is the same bar.

    Results that go through a pipe could reach the screen in the middle of the bar, so both
    streams must be terminals.
    """
    global _bar
    if _bar or not (can_draw() and sys.stderr.isatty()):
        yield _bar or UNTRACKED
        return
    from gridsettle.cli.bar import drawn_bar

    with drawn_bar() as bar:
        _bar = bar
        try:
            yield bar
        finally:
            _bar = None


@contextmanager
def opened(site: Path) -> Iterator["Workspace"]:
    """Open a site for a command, with a progress bar in a terminal."""
    with progress_bar() as tracker:
        from gridsettle.operations.workspace import open_workspace
        from gridsettle.site.folder import Site

        with open_workspace(Site.at(site), progress, tracker) as workspace:
            yield workspace
