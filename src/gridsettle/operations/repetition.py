"""Repeat a recorded run from its archived inputs: to verify it, or to mend its tables."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from gridsettle.engine.deliveries import Inbox, Progress
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.runner import MonthRun
from gridsettle.engine.snapshot import Snapshot
from gridsettle.engine.tracking import UNTRACKED, Tracker
from gridsettle.periods import Month
from gridsettle.stages.graph import STAGES
from gridsettle.warehouse.catalog import RunRecord, read_run
from gridsettle.warehouse.stand_in import link
from gridsettle.warehouse.store import Store, open_store


@dataclass
class Repetition:
    """Repeats the runs of `store` in the empty store `fresh`, so no stored result is trusted."""

    store: Store
    fresh: Store
    progress: Progress
    tracker: Tracker
    _done: dict[str, RunRecord] = field(default_factory=dict)

    def of(self, run_id: str, wants_usage: bool = False) -> RunRecord:
        """Repeat a run, and the earlier runs that it rests on."""
        if run_id not in self._done:
            again = self.begin(read_run(self.store, run_id), wants_usage)
            self._done[run_id] = again.record(run_id)
        return self._done[run_id]

    def begin(
        self, original: RunRecord, wants_usage: bool = False, taken: Sequence[str] = ()
    ) -> MonthRun:
        """Return a run on another's inputs. It takes the stages in `taken` as they are stored."""
        original.require_inputs_intact(self.store)
        for sha256 in original.input_files:
            _share(self.store.input_path(sha256), self.fresh.input_path(sha256))

        def earlier(month: Month) -> RunRecord | None:
            used = original.uses.get(str(month))
            return self.of(used) if used else None

        inbox = Inbox(Snapshot.of_run(self.fresh, original), self.progress, self.tracker)
        run = MonthRun(
            STAGES, MonthInputs(inbox, Month.parse(original.month), earlier, wants_usage)
        )
        for name in taken:
            for path in self.store.tables(original.stages[name].files):
                _share(path, self.fresh.table_path(path.stem))
            run.adopt(original.stages[name])
        return run


def _share(source: Path, target: Path) -> None:
    if not target.exists():
        link(source.resolve(), target)


@contextmanager
def repetition(
    store: Store, progress: Progress, tracker: Tracker = UNTRACKED
) -> Iterator[Repetition]:
    """Provide a `Repetition`, whose results last meanwhile."""
    folder = store.temporary()
    try:
        with open_store(folder) as fresh:
            yield Repetition(store, fresh, progress, tracker)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
