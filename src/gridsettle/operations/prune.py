"""Delete superseded drafts, and whatever only they need."""

from dataclasses import dataclass
from pathlib import Path

from gridsettle.engine.snapshot import KNOWN_HASHES
from gridsettle.errors import SettlementError
from gridsettle.operations.workspace import Workspace
from gridsettle.warehouse import database
from gridsettle.warehouse.catalog import RunRecord, runs_behind


@dataclass(frozen=True)
class Pruned:
    """How much was deleted, or would be."""

    runs: int
    files: int
    size_bytes: int


def prune_store(workspace: Workspace, dry_run: bool = False) -> Pruned:
    """Delete what no latest run, issue or study needs. Refuse while the site is in use."""
    store = workspace.store
    with store.lock():
        if store.others_at_work():
            raise SettlementError(
                "Another command is using the site.", "Prune when it has finished."
            )
        catalog = workspace.catalog
        runs = _kept_runs(workspace)
        needed = _needed_files(workspace, list(runs.values()))
        unneeded = [
            path
            for folder in ("memos", "runs", "tables", "inputs")
            for path in (store.root / folder).iterdir()
            if path not in needed
        ]
        pruned = Pruned(
            len(catalog.runs) - len(runs),
            len(unneeded),
            sum(path.stat().st_size for path in unneeded),
        )
        if not dry_run:
            # The catalog lets go first, so a crash leaves spare files and never missing ones.
            if pruned.runs:
                catalog.runs = [run_id for run_id in catalog.runs if run_id in runs]
                database.publish(store, catalog, workspace.site.database)
            for path in unneeded:
                path.unlink()
    return pruned


def _kept_runs(workspace: Workspace) -> dict[str, RunRecord]:
    """Return each month's latest run, every issued one, and all that those rest on."""
    catalog = workspace.catalog
    issued = [issue.run_id for issue in catalog.issues]
    return runs_behind(workspace.store, [*catalog.latest.values(), *issued])


def _needed_files(workspace: Workspace, runs: list[RunRecord]) -> set[Path]:
    """Return the stored files of these runs, the ledger, the studies and the site as it is."""
    store = workspace.store
    inbox = workspace.inbox()
    stages = [stage for run in runs for stage in run.stages.values()]
    tables = [sha256 for stage in stages for sha256 in stage.files]
    tables += [issue.lines for issue in workspace.catalog.issues]
    studies = workspace.catalog.studies
    tables += [sha256 for study in studies for sha256 in study.tables.values()]
    names = [KNOWN_HASHES]
    names += [f"runs/{run.run_id}.json" for run in runs]
    names += [f"memos/{stage.fingerprint}.json" for stage in stages]
    # What is in the inbox now stays read, or the next command would only read it again.
    for name in inbox.snapshot.under("inbox"):
        names.append(inbox.memo_name(name))
        tables += [sha256 for part in inbox.remembered(name) or () for sha256 in part.tables]
    inputs = [file.sha256 for file in inbox.snapshot.files.values()]
    inputs += [file.sha256 for run in runs for file in run.files.values()]
    for study in studies:
        inputs += [study.prices_sha256, *study.files.values()]
    return {
        *(store.root / name for name in names),
        *map(store.table_path, tables),
        *map(store.input_path, inputs),
    }
