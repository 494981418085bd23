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
    runs: int
    files: int
    size_bytes: int


def prune_store(workspace: Workspace, dry_run: bool = False) -> Pruned:
    store = workspace.store
    with store.lock():
        if store.others_at_work():
            raise SettlementError(
                "Another command is using the site.", "Prune when it has finished."
            )
        catalog, runs = workspace.catalog, _kept_runs(workspace)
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
    """Each month's latest run, every issued one, and all that those rest on."""
    catalog = workspace.catalog
    issued = [issue.run_id for issue in catalog.issues]
    return runs_behind(workspace.store, [*catalog.latest.values(), *issued])


def _needed_files(workspace: Workspace, runs: list[RunRecord]) -> set[Path]:
    store, inbox = workspace.store, workspace.inbox()
    stages = [stage for run in runs for stage in run.stages.values()]
    tables = [sha256 for stage in stages for sha256 in stage.files]
    tables += [issue.lines for issue in workspace.catalog.issues]
    studies = workspace.catalog.studies
    tables += [sha256 for study in studies for sha256 in study.tables.values()]
    names = [f"runs/{run.run_id}.json" for run in runs] + [
        f"memos/{stage.fingerprint}.json" for stage in stages
    ]
    # What is in the inbox now stays read, or the next command would only read it again.
    for name in inbox.snapshot.under("inbox"):
        names.append(inbox.memo_name(name))
        tables += [sha256 for part in inbox.remembered(name) or () for sha256 in part.tables]
    files = [
        file
        for held in (inbox.snapshot.files, *(run.files for run in runs))
        for file in held.values()
    ]
    return {
        *(store.root / name for name in (*names, KNOWN_HASHES)),
        *map(store.table_path, tables),
        *(
            store.input_path(sha256)
            for one in studies
            for sha256 in (one.prices_sha256, *one.files.values())
        ),
        *(store.input_path(file.sha256) for file in files),
    }
