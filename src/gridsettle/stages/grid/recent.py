"""What one command remembers of a month's pieces, so that it seldom solves one twice."""

import weakref
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from gridsettle.stages.grid.section_grid import LoadedBlock, SectionGrid
from gridsettle.stages.grid.solved_piece import SolvedPiece
from gridsettle.warehouse.store import Store

# A section's number, and the first and the stop of some intervals.
PieceKey = tuple[int, int, int]
Kept = Literal["energy", "voltages", "loss_factors"]
# Enough for a utility of 50,000 nodes. Pieces beyond it are solved again, to the same bits.
MOST_SCRATCH_BYTES = 2 * 10**9


@dataclass(eq=False)
class Recent:
    """The section and the piece that were opened last, and scratch files of those before."""

    grids: dict[int, SectionGrid] = field(default_factory=dict)
    pieces: dict[PieceKey, SolvedPiece] = field(default_factory=dict)
    _files: dict[tuple[PieceKey, Kept], Path] = field(default_factory=dict)
    _scratch_bytes: int = 0

    def put_away(self, store: Store) -> None:
        """Let go of the last piece, and keep in scratch files what was solved for it."""
        while self.pieces:
            key, solved = self.pieces.popitem()
            self.keep(store, key, "voltages", solved.grid.voltage_pu)
            if solved.known_loss_factors is not None:
                self.keep(store, key, "loss_factors", solved.known_loss_factors)

    def take_out(self, key: PieceKey, block: LoadedBlock) -> SolvedPiece | None:
        """Return a piece as it was put away, or None if it must be solved."""
        if (voltage_pu := self.kept(key, "voltages")) is None:
            return None
        return SolvedPiece(block, block.with_voltages(voltage_pu), self.kept(key, "loss_factors"))

    def keep(self, store: Store, key: PieceKey, what: Kept, matrix: NDArray[Any]) -> None:
        """Write one of a piece's matrices to a scratch file, if there is room."""
        has_room = self._scratch_bytes + matrix.nbytes <= MOST_SCRATCH_BYTES
        if has_room and (key, what) not in self._files:
            path = store.temporary().with_suffix(".npy")
            np.save(path, matrix)
            # A backfill is one command, and must not pile up every month's files.
            weakref.finalize(self, _remove, path)
            self._files[key, what] = path
            self._scratch_bytes += matrix.nbytes

    def kept(self, key: PieceKey, what: Kept) -> NDArray[Any] | None:
        """Return a matrix that was kept, or None. Only what is used of it is ever read."""
        if (key, what) not in self._files:
            return None
        return np.asarray(np.load(self._files[key, what], mmap_mode="c"))

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave it all behind when a piece is sent to a worker."""
        return Recent, ()


def _remove(path: Path) -> None:
    # Windows keeps a file that is still mapped. It then goes with the command's scratch folder.
    with suppress(OSError):
        path.unlink()
