"""The progress bar. Only a command in a terminal imports it."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from threading import RLock

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Column

from gridsettle.cli.terminal import literal
from gridsettle.engine.tracking import Tracker

# The terminal echoes ^C after the bar. If that wrapped, the bar's line could not be erased.
SPARE_COLUMNS = 4


class Bar(Tracker):
    """A line that shows the months and stages done, the time taken, and the work in hand."""

    def __init__(self, console: Console) -> None:
        self._months_done = 0
        self._lock = RLock()  # files are read ahead, and reported, on another thread
        self._progress = Progress(
            BarColumn(bar_width=None, table_column=Column(ratio=1, no_wrap=True)),
            TaskProgressColumn(table_column=Column(width=4, no_wrap=True)),
            TimeElapsedColumn(table_column=Column(no_wrap=True)),
            TextColumn(
                "{task.description}", markup=False, table_column=Column(ratio=2, no_wrap=True)
            ),
            console=console,
            expand=True,
            transient=True,
            refresh_per_second=4,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._task = self._progress.add_task("starting", total=None)

    def describe(self, text: str) -> None:
        """Name the work in hand."""
        with self._lock:
            self._progress.update(self._task, description=literal(text), refresh=True)

    def expect(self, month_count: int) -> None:
        self._progress.update(self._task, total=month_count)

    def stage_began(self, share_done: float) -> None:
        self._progress.update(self._task, completed=self._months_done + share_done)

    def month_ended(self) -> None:
        self._months_done += 1
        self._progress.update(self._task, completed=self._months_done)

    def draw(self) -> None:
        """Put the bar on the screen."""
        self._progress.start()
        self._progress.console.show_cursor()  # a killed command could not bring it back

    def erase(self) -> None:
        """Take the bar off the screen."""
        self._progress.stop()

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """Make way for other output, and draw the bar again below it."""
        with self._lock:
            self.erase()
            yield
            self.draw()


@contextmanager
def drawn_bar() -> Iterator[Bar]:
    """Show a bar on standard error, and erase it however the work ends."""
    # A descriptor of its own, since Dagster may point the usual one at a step's log file.
    descriptor = os.dup(sys.stderr.fileno())
    with os.fdopen(descriptor, "w", encoding=sys.stderr.encoding, errors="replace") as stream:
        console = Console(file=stream)
        console.width = max(console.width - SPARE_COLUMNS, 1)
        bar = Bar(console)
        try:
            bar.draw()
            yield bar
        finally:
            bar.erase()
