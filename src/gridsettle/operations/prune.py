"""Delete superseded drafts, whatever only they need, and closed months' grid intervals."""

from dataclasses import dataclass
from pathlib import Path

from gridsettle.data_contracts.grid import BULK_NAMES
from gridsettle.engine.code_version import code_version
from gridsettle.engine.snapshot import KNOWN_HASHES
from gridsettle.errors import SettlementError
from gridsettle.operations.restore import regrown, stages_billed_from
from gridsettle.operations.workspace import Workspace
from gridsettle.stages.grid.outputs import PowerFlowOutput
from gridsettle.warehouse.catalog import Catalog, RunRecord, run_name, runs_behind
from gridsettle.warehouse.connections import tables_in_use
from gridsettle.warehouse.pruning import Pruning, prunable_tables


@dataclass(frozen=True)
class Pruned:
    """How much was deleted, or would be.

    in_use: how many files are kept for open connections.
    months: the closed months whose grid interval tables went.
    kept: those that keep them, each with the reason.
    """

    runs: int
    files: int
    size_bytes: int
    in_use: int
    months: list[str]
    kept: dict[str, str]


def prune_store(workspace: Workspace, dry_run: bool = False, intervals: bool = False) -> Pruned:
    """Delete what no latest run, issue, study or table of rates needs. Refuse beside a command.

    With `intervals`, closed months also lose the tables that `restore_tables` can make again.
    """
    store = workspace.store
    with store.lock() if dry_run else workspace.changing():
        if store.others_at_work():
            raise SettlementError(
                "Another command is using the site.", "Prune when it has finished."
            )
        catalog = workspace.catalog
        rated = {run_id for table in catalog.rate_tables for run_id in table.runs.values()}
        needed_runs = [
            *catalog.latest.values(),
            *catalog.vouched_runs,
            *rated & catalog.runs.keys(),
        ]
        runs = runs_behind(store, needed_runs)
        pruning = Pruning.of(store)
        closed = [run for run in runs.values() if intervals and run.month in catalog.closed]
        months, kept = _mark_as_pruned(workspace, pruning, closed, dry_run)
        if months and not dry_run:
            # The views let go of the files before those are deleted, and a kill only leaves some.
            pruning.save(store)
            workspace.catch_up()
        needed = _needed_files(workspace, catalog, list(runs.values()), pruning)
        in_use = set(map(store.table_path, tables_in_use(store))) - needed
        unneeded = {
            folder: sorted(set((store.root / folder).iterdir()) - needed - in_use)
            for folder in ("runs", "memos", "tables", "inputs")
        }
        sizes = [path.stat().st_size for paths in unneeded.values() for path in paths]
        pruned = Pruned(
            len(catalog.runs) - len(runs), len(sizes), sum(sizes), len(in_use), months, kept
        )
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


def _mark_as_pruned(
    workspace: Workspace, pruning: Pruning, runs: list[RunRecord], dry_run: bool
) -> tuple[list[str], dict[str, str]]:
    """Mark some runs' tables in memory. Return their months, and why any others are kept."""
    months = set()
    kept = {}
    for run in runs:
        tables = [hashes for hashes in prunable_tables(run).values() if pruning.files_of(hashes)]
        if not tables:
            continue
        if obstacle := _obstacle(workspace, run, dry_run):
            kept[run.month] = obstacle
        else:
            months.add(run.month)
            for hashes in tables:
                pruning.note_gone(hashes)
    return sorted(months), dict(sorted(kept.items()))


def _obstacle(workspace: Workspace, run: RunRecord, dry_run: bool) -> str | None:
    """Say why a run's tables could not be restored, if so. Another release's run is tried."""
    store = workspace.store
    try:
        run.require_inputs_intact(store)
        for name in (*stages_billed_from(run), PowerFlowOutput.stage_name):
            tables = run.stages[name].tables
            store.tables([part for table in tables.keys() - BULK_NAMES for part in tables[table]])
        if run.code_version != code_version() and not dry_run:
            with regrown(store, run, workspace.progress) as again:
                return None if again.agrees else "this release computes them otherwise."
    except SettlementError as error:
        return f"they could not be restored. {error.where}: {error.problem}"
    return None


def _delete(paths: list[Path]) -> None:
    for path in paths:
        path.unlink()


def _needed_files(
    workspace: Workspace, catalog: Catalog, runs: list[RunRecord], pruning: Pruning
) -> set[Path]:
    """Return the stored files of these runs, of the other records, and of the site as it is."""
    store = workspace.store
    inbox = workspace.inbox()
    tables = [sha256 for run in runs for sha256 in pruning.files_of_run(run)]
    tables += [issue.lines for issue in catalog.issues]
    tables += [sha256 for study in catalog.studies for sha256 in study.tables.values()]
    tables += [table.rows for table in catalog.rate_tables]
    names = [KNOWN_HASHES]
    names += [run_name(run.run_id) for run in runs]
    names += [
        f"memos/{stage.fingerprint}.json"
        for run in runs
        for stage in run.stages.values()
        if all(pruning.files_of(hashes) == hashes for hashes in stage.tables.values())
    ]
    # What is in the inbox now stays read, or the next command would only read it again.
    for name in inbox.snapshot.under("inbox"):
        names += inbox.memo_names(name)
        tables += [sha256 for part in inbox.remembered(name) or () for sha256 in part.tables]
    inputs = [sha256 for file in inbox.snapshot.files.values() for sha256 in file.hashes]
    inputs += [sha256 for run in runs for sha256 in run.input_files]
    inputs += [sha256 for table in catalog.rate_tables for sha256 in table.input_files]
    for study in catalog.studies:
        inputs += [study.prices_sha256, *study.files.values()]
    return {
        *(store.root / name for name in names),
        *map(store.table_path, tables),
        *map(store.input_path, inputs),
    }
