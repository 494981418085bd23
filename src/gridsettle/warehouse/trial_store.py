"""A view of a store in which new tables are not stored, but last as long as the view does."""

import uuid
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from gridsettle.warehouse.store import Store

# A larger table waits in a scratch file.
MOST_ROWS_IN_MEMORY = 200_000


@dataclass(eq=False)
class TrialStore(Store):
    """It reads the site's tables as usual. Its own have no hash, and nothing checks them."""

    _frames: dict[str, pl.DataFrame] = field(default_factory=dict)
    _files: dict[str, Path] = field(default_factory=dict)

    @classmethod
    def over(cls, store: Store) -> "TrialStore":
        """Return an empty view of a store."""
        return cls(store.root, store.scratch, store.origin, store.mend, store._found_intact)

    def put(self, table: pl.DataFrame | Iterable[pl.DataFrame]) -> str:
        """Keep a table, and return its name."""
        name = uuid.uuid4().hex
        frame = table if isinstance(table, pl.DataFrame) else pl.concat(table)
        self._frames[name] = frame
        if frame.height > MOST_ROWS_IN_MEMORY:
            self.table(name)
        return name

    def get(self, parts: Sequence[str], columns: Sequence[str] | None = None) -> pl.DataFrame:
        """Read some tables as one."""
        if len(parts) == 1 and (frame := self._frames.get(parts[0])) is not None:
            return frame.select(columns) if columns else frame
        return super().get(parts, columns)

    def table(self, sha256: str) -> Path:
        """Return a table's path. One that is in memory goes to a scratch file for that."""
        if sha256 in self._frames:
            path = self._files[sha256] = self.temporary()
            self._frames.pop(sha256).write_parquet(path, compression="lz4", statistics=False)
            weakref.finalize(self, path.unlink, missing_ok=True)
        return self._files.get(sha256) or super().table(sha256)

    def remember(self, name: str, value: object) -> None:
        """Remember nothing, since a memo could name a table that is gone."""
