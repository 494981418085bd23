"""Which of the grid's interval tables were pruned, and which files stand in for restored ones.

A run's record is never rewritten, so this is kept beside it. Were it lost, those tables would
look damaged, and a run of their month would restore them all the same.
"""

from collections.abc import Sequence

from pydantic import BaseModel

from gridsettle.data_contracts.grid import BULK_NAMES
from gridsettle.digests import digest
from gridsettle.warehouse.catalog import RunRecord
from gridsettle.warehouse.store import Store

PRUNING = "pruning.json"


class Substitute(BaseModel):
    """The files that another release made of a pruned table, when it could not give the same.

    `agrees` says whether its power flow had the supply and losses that were billed.
    """

    hashes: list[str]
    code_version: str
    agrees: bool


class Pruning(BaseModel):
    """The tables whose own files are gone, each with its substitute, or None while it is pruned.

    A table is known by the digest of its files' hashes, since several runs may share it.
    """

    tables: dict[str, Substitute | None] = {}

    @classmethod
    def of(cls, store: Store) -> "Pruning":
        """Read what the store has noted."""
        return cls.model_validate(store.recall(PRUNING) or {})

    def save(self, store: Store) -> None:
        """Note it in the store, whose lock must have been held since it was read."""
        store.remember(PRUNING, self.model_dump(mode="json"))

    @property
    def digest(self) -> str:
        return digest(self.model_dump(mode="json"))

    def is_pruned(self, hashes: Sequence[str]) -> bool:
        """Say whether a table has no files now."""
        return digest(hashes) in self.tables and not self.substitute(hashes)

    def has_pruned(self, run: RunRecord) -> bool:
        """Say whether any of a run's tables is pruned."""
        return any(map(self.is_pruned, prunable_tables(run).values()))

    def substitute(self, hashes: Sequence[str]) -> Substitute | None:
        """Return what stands in for a table, if anything does."""
        return self.tables.get(digest(hashes))

    def files_of(self, hashes: Sequence[str]) -> list[str]:
        """Return the files that hold a table now: its own, its substitute's, or none."""
        if substitute := self.substitute(hashes):
            return substitute.hashes
        return [] if self.is_pruned(hashes) else list(hashes)

    def files_of_run(self, run: RunRecord) -> list[str]:
        """Return the files that hold all of a run's tables now."""
        tables = (hashes for stage in run.stages.values() for hashes in stage.tables.values())
        return [sha256 for hashes in tables for sha256 in self.files_of(hashes)]

    def note_gone(self, hashes: Sequence[str], substitute: Substitute | None = None) -> None:
        """Note that a table's own files are no longer needed."""
        self.tables[digest(hashes)] = substitute

    def note_back(self, hashes: Sequence[str]) -> None:
        """Note that a table's own files are there."""
        self.tables.pop(digest(hashes), None)


def prunable_tables(run: RunRecord) -> dict[str, list[str]]:
    """Return the hashes of those of a run's tables that it can go without, by name."""
    return {
        name: hashes
        for stage in run.stages.values()
        for name, hashes in stage.tables.items()
        if name in BULK_NAMES and stage.rows.get(name)
    }
