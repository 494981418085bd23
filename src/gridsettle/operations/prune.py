"""Delete superseded drafts, and whatever only they need."""

from dataclasses import dataclass
from pathlib import Path

from gridsettle.engine.snapshot import KNOWN_HASHES
from gridsettle.errors import SettlementError
from gridsettle.operations.workspace import Workspace
from gridsettle.warehouse.catalog import Catalog, RunRecord, run_name, runs_behind
from gridsettle.warehouse.connections import tables_in_use


@dataclass(frozen=True)
class Pruned:
    """How much was deleted, or would be. `in_use` counts files kept for open connections."""

    runs: int
    files: int
    size_bytes: int
    in_use: int


def prune_store(workspace: Workspace, dry_run: bool = False) -> Pruned:
    """Delete what no latest run, issue or study needs. Refuse while another command runs."""
    store = workspace.store
    with store.lock() if dry_run else workspace.changing():
        if store.others_at_work():
            raise SettlementError(
                "Another command is using the site.", "Prune when it has finished."
            )
        catalog = workspace.catalog
        runs = runs_behind(store, [*catalog.latest.values(), *catalog.vouched_runs])
        needed = _needed_files(workspace, catalog, list(runs.values()))
        in_use = set(map(store.table_path, tables_in_use(store))) - needed
        unneeded = {
            folder: sorted(set((store.root / folder).iterdir()) - needed - in_use)
            for folder in ("runs", "memos", "tables", "inputs")
        }
        sizes = [path.stat().st_size for paths in unneeded.values() for path in paths]
        pruned = Pruned(len(catalog.runs) - len(runs), len(sizes), sum(sizes), len(in_use))
        if dry_run:
            return pruned
        # Records go before the files that they name, so a crash leaves none of those missing.
        _delete(unneeded.pop("runs"))
        if pruned.runs:
            catalog.runs = {key: entry for key, entry in catalog.runs.items() if key in runs}
            workspace.commit(catalog)
        for paths in unneeded.values():
            _delete(paths)
    return pruned


def _delete(paths: list[Path]) -> None:
    for path in paths:
        path.unlink()


def _needed_files(workspace: Workspace, catalog: Catalog, runs: list[RunRecord]) -> set[Path]:
    """Return the stored files of these runs, the ledger, the studies and the site as it is."""
    store = workspace.store
    inbox = workspace.inbox()
    tables = [sha256 for run in runs for sha256 in run.table_files]
    tables += [issue.lines for issue in catalog.issues]
    tables += [sha256 for study in catalog.studies for sha256 in study.tables.values()]
    names = [KNOWN_HASHES]
    names += [run_name(run.run_id) for run in runs]
    names += [f"memos/{stage.fingerprint}.json" for run in runs for stage in run.stages.values()]
    # What is in the inbox now stays read, or the next command would only read it again.
    for name in inbox.snapshot.under("inbox"):
        names += inbox.memo_names(name)
        tables += [sha256 for part in inbox.remembered(name) or () for sha256 in part.tables]
    inputs = [sha256 for file in inbox.snapshot.files.values() for sha256 in file.hashes]
    inputs += [sha256 for run in runs for sha256 in run.input_files]
    for study in catalog.studies:
        inputs += [study.prices_sha256, *study.files.values()]
    return {
        *(store.root / name for name in names),
        *map(store.table_path, tables),
        *map(store.input_path, inputs),
    }
