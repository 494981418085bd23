"""Compute a run's pruned tables again, with this release."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from gridsettle.engine.code_version import code_version
from gridsettle.engine.deliveries import Progress
from gridsettle.operations.repetition import repetition
from gridsettle.stages.graph import STAGES
from gridsettle.stages.grid.outputs import PowerFlowOutput, SensitivitiesOutput
from gridsettle.stages.settled_month import SettledMonth
from gridsettle.warehouse.catalog import RunRecord
from gridsettle.warehouse.parquet import is_whole
from gridsettle.warehouse.pruning import Pruning, Substitute, prunable_tables
from gridsettle.warehouse.store import Store, move_into_place, notes

# Of the month's largest flow at the supply: more than single precision would hide.
MOST_DEVIATION = 1e-6
COMPUTED_OTHERWISE = (
    "computes its power flow otherwise than the release that settled it, so its restored grid "
    "tables are not those behind its bills. See docs/upgrading.md."
)


@dataclass(frozen=True)
class Regrown:
    """The prunable tables as this release computes them, by name, in a store of their own.

    `agrees` says whether the power flow has the supply and losses that were billed.
    """

    store: Store
    tables: dict[str, list[str]]
    agrees: bool


def stages_billed_from(run: RunRecord) -> list[str]:
    """Return the run's stages that its power flow takes, directly or not."""
    names = list(STAGES[PowerFlowOutput.stage_name].upstream)
    for name in names:
        names += [other for other in STAGES[name].upstream if other not in names]
    return [name for name in names if name in run.stages]


@contextmanager
def regrown(store: Store, run: RunRecord, progress: Progress) -> Iterator[Regrown]:
    """Compute a run's grid stages again. The result lasts meanwhile.

    This release's metering stages are taken as they are stored. Another's may lack what this power
    flow takes, so they are computed again from the archived inputs, as `verify` does.
    """
    taken = stages_billed_from(run) if run.code_version == code_version() else []
    with repetition(store, progress) as repeat:
        again = repeat.begin(run, taken=taken)
        flow = again.output(PowerFlowOutput)
        again.passed(SensitivitiesOutput.stage_name)
        billed = SettledMonth(store, run).power_flow
        tolerance_mw = MOST_DEVIATION * np.abs(billed.supply_mw).max()
        agrees = all(
            np.allclose(new, old, rtol=0, atol=tolerance_mw)
            for new, old in ((flow.supply_mw, billed.supply_mw), (flow.loss_mw, billed.loss_mw))
        )
        made = {
            name: parts for stage in again.done.values() for name, parts in stage.tables.items()
        }
        again.release()
        yield Regrown(repeat.fresh, {name: made[name] for name in prunable_tables(run)}, agrees)


def lacks_tables(store: Store, run: RunRecord) -> bool:
    """Say whether any of a run's prunable tables is pruned, or has plainly lost a file."""
    pruning = Pruning.of(store)
    tables = prunable_tables(run).values()
    files = (sha256 for hashes in tables for sha256 in pruning.files_of(hashes))
    return pruning.has_pruned(run) or not all(map(is_whole, map(store.table_path, files)))


def restore_tables(store: Store, run: RunRecord, progress: Progress) -> None:
    """Give a run its prunable tables back. The database shows them once it has caught up."""
    with regrown(store, run, progress) as again:
        # The files come before the note, so a kill leaves the month pruned, or else whole.
        for sha256 in {sha256 for hashes in again.tables.values() for sha256 in hashes}:
            move_into_place(again.store.table_path(sha256), store.table_path(sha256))
    with store.lock():
        pruning = Pruning.of(store)
        for name, own in prunable_tables(run).items():
            hashes = again.tables[name]
            if hashes == own:
                pruning.note_back(own)
            else:
                other = Substitute(hashes=hashes, code_version=code_version(), agrees=again.agrees)
                pruning.note_gone(own, other)
        pruning.save(store)
    if not again.agrees:
        notes.warning("%s: this release %s", run.month, COMPUTED_OTHERWISE)


def note_recomputed(store: Store, run: RunRecord) -> bool:
    """Note that a new run has its tables, and return whether any counted as gone. Hold the lock.

    A month that is reopened and run again makes the very files that were pruned.
    """
    pruning = Pruning.of(store)
    before = pruning.digest
    for hashes in prunable_tables(run).values():
        pruning.note_back(hashes)
    if pruning.digest == before:
        return False
    pruning.save(store)
    return True
