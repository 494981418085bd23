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
from gridsettle.errors import SettlementError
from gridsettle.periods import Month
from gridsettle.stages.graph import STAGES
from gridsettle.stages.settled_month import SettledMonth
from gridsettle.warehouse.catalog import RunRecord, catalog_of, read_run
from gridsettle.warehouse.store import Store, move_into_place, notes, open_store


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


@dataclass
class Mender:
    """Recomputes damaged tables of recorded runs. A table counts only if its hash is as it was."""

    store: Store
    progress: Progress
    _tried: set[str] = field(default_factory=set)

    def __call__(self, sha256: str) -> None:
        """Try to restore a table, by repeating the latest run that has it."""
        run_ids = reversed(catalog_of(self.store).runs)
        runs = (read_run(self.store, run_id) for run_id in run_ids)
        run = next((run for run in runs if sha256 in run.table_files), None)
        if run and run.run_id not in self._tried:
            self._tried.add(run.run_id)
            self._restore(run)

    def _restore(self, run: RunRecord) -> None:
        store = self.store
        paths = map(store.table_path, run.table_files)
        faults = {path: fault for path in paths if (fault := store.fault_of(path))}
        usage = SettledMonth(store, run).usage
        with repetition(store, self.progress) as repeat:
            try:
                repeat.of(run.run_id, wants_usage=bool(usage and usage.computed))
            except SettlementError as refusal:
                notes.warning("%s cannot be recomputed. %s", run.month, refusal)
                return
            for path, fault in faults.items():
                if (again := repeat.fresh.table_path(path.stem)).exists():
                    move_into_place(again, path)
                    told = "%s %s, so it was recomputed from the archived inputs of %s."
                    notes.warning(told, store.shown(path), fault, run.month)
