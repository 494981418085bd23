"""Repeat a recorded run from its archived inputs: to verify it, or to mend its tables."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from gridsettle.engine.deliveries import Inbox, Progress
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.runner import MonthRun
from gridsettle.engine.snapshot import Snapshot
from gridsettle.engine.tracking import UNTRACKED, Tracker
from gridsettle.periods import Month
from gridsettle.stages.graph import STAGES
from gridsettle.warehouse.catalog import RunRecord, read_run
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
            original = read_run(self.store, run_id)
            self._copy_inputs(original)

            def earlier(month: Month) -> RunRecord | None:
                used = original.uses.get(str(month))
                return self.of(used) if used else None

            inbox = Inbox(Snapshot.of_run(self.fresh, original), self.progress, self.tracker)
            inputs = MonthInputs(inbox, Month.parse(original.month), earlier, wants_usage)
            self._done[run_id] = MonthRun(STAGES, inputs).record(run_id)
        return self._done[run_id]

    def _copy_inputs(self, run: RunRecord) -> None:
        run.require_inputs_intact(self.store)
        for sha256 in run.input_files:
            if not (copy := self.fresh.input_path(sha256)).exists():
                shutil.copyfile(self.store.input_path(sha256), copy)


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
