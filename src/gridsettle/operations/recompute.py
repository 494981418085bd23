"""Mend the damaged tables of recorded runs, by computing them again."""

from dataclasses import dataclass, field

from gridsettle.engine.deliveries import Progress
from gridsettle.errors import SettlementError
from gridsettle.operations.repetition import repetition
from gridsettle.stages.settled_month import SettledMonth
from gridsettle.warehouse.catalog import RunRecord, catalog_of, read_run
from gridsettle.warehouse.store import Store, move_into_place, notes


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
