"""Mend the damaged tables of recorded runs, by computing them again."""

from dataclasses import dataclass, field

from gridsettle.digests import file_digest
from gridsettle.engine.deliveries import Progress
from gridsettle.errors import SettlementError
from gridsettle.operations.repetition import repetition
from gridsettle.operations.restore import restore_tables
from gridsettle.stages.settled_month import SettledMonth
from gridsettle.warehouse.catalog import RunRecord, catalog_of, read_run
from gridsettle.warehouse.parquet import write_as_older_releases
from gridsettle.warehouse.pruning import Pruning
from gridsettle.warehouse.store import Store, move_into_place, notes


@dataclass
class Mender:
    """Recomputes damaged tables of recorded runs. A table counts only if its hash is as it was."""

    store: Store
    progress: Progress
    _tried: set[tuple[str, bool]] = field(default_factory=set)

    def __call__(self, sha256: str) -> None:
        """Try to restore a table, by repeating the latest run that has it."""
        pruning = Pruning.of(self.store)
        run_ids = reversed(catalog_of(self.store).runs)
        runs = (read_run(self.store, run_id) for run_id in run_ids)
        owners = (run for run in runs if sha256 in run.table_files + pruning.files_of_run(run))
        run = next(owners, None)
        if not run:
            return
        is_own = sha256 in run.table_files and sha256 in pruning.files_of_run(run)
        if (run.run_id, is_own) in self._tried:
            return
        self._tried.add((run.run_id, is_own))
        try:
            if is_own:
                self._repeat(run)
            else:  # it is pruned, or stands in for a table that was
                restore_tables(self.store, run, self.progress)
        except SettlementError as refusal:
            notes.warning("%s cannot be recomputed. %s", run.month, refusal)

    def _repeat(self, run: RunRecord) -> None:
        store = self.store
        faults = store.faults_of(map(store.table_path, Pruning.of(store).files_of_run(run)))
        usage = SettledMonth(store, run).usage
        with repetition(store, self.progress) as repeat:
            again = repeat.of(run.run_id, wants_usage=bool(usage and usage.computed))
            if run.has_older_encodings:
                _encode_as_before(run, again, repeat.fresh, {path.stem for path in faults})
            for path, fault in faults.items():
                if (made := repeat.fresh.table_path(path.stem)).exists():
                    move_into_place(made, path)
                    told = "%s %s, so it was recomputed from the archived inputs of %s."
                    notes.warning(told, store.shown(path), fault, run.month)


def _encode_as_before(run: RunRecord, again: RunRecord, fresh: Store, damaged: set[str]) -> None:
    """Write each damaged table of one file as the older release did, which may give its hash."""
    for stage in again.stages.values():
        before = run.stages[stage.name].tables if stage.name in run.stages else {}
        for name, hashes in stage.tables.items():
            if len(before.get(name, ())) == 1 and before[name][0] in damaged:
                path = fresh.temporary()
                with path.open("wb") as stream:
                    write_as_older_releases(fresh.get(hashes).rechunk(), stream)
                path.replace(fresh.table_path(file_digest(path)))
