"""What one command remembers of a month's pieces, so that it seldom solves one twice."""

import weakref
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gridsettle.grid.arrays import Complexes
from gridsettle.stages.grid.section_grid import LoadedBlock, SectionGrid
from gridsettle.stages.grid.solved_piece import SolvedPiece
from gridsettle.warehouse.store import Store

# A section's number, and the first and the stop of some intervals.
PieceKey = tuple[int, int, int]
# Enough for a utility of 50,000 nodes. Pieces beyond it are solved again, to the same bits.
MOST_SCRATCH_BYTES = 2 * 10**9


@dataclass(eq=False)
class Recent:
    """The section and the piece that were opened last, and scratch files of those before."""

    grids: dict[int, SectionGrid] = field(default_factory=dict)
    pieces: dict[PieceKey, SolvedPiece] = field(default_factory=dict)
    _voltages: dict[PieceKey, Path] = field(default_factory=dict)
    _loss_factors: dict[PieceKey, Path] = field(default_factory=dict)
    _scratch_bytes: int = 0

    def put_away(self, store: Store) -> None:
        """Let go of the last piece, and keep in scratch files what was solved for it."""
        while self.pieces:
            key, solved = self.pieces.popitem()
            self._keep(store, self._voltages, key, solved.grid.voltage_pu)
            if solved.known_loss_factors is not None:
                self._keep(store, self._loss_factors, key, solved.known_loss_factors)

    def take_out(self, key: PieceKey, block: LoadedBlock) -> SolvedPiece | None:
        """Return a piece as it was put away, or None if it must be solved."""
        if key not in self._voltages:
            return None
        factors = np.load(self._loss_factors[key]) if key in self._loss_factors else None
        return SolvedPiece(block, block.with_voltages(np.load(self._voltages[key])), factors)

    def _keep(
        self, store: Store, files: dict[PieceKey, Path], key: PieceKey, matrix: Complexes
    ) -> None:
        if key not in files and self._scratch_bytes + matrix.nbytes <= MOST_SCRATCH_BYTES:
            path = store.temporary().with_suffix(".npy")
            np.save(path, matrix)
            # A backfill is one command, and must not pile up every month's files.
            weakref.finalize(self, path.unlink, missing_ok=True)
            files[key] = path
            self._scratch_bytes += matrix.nbytes

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave it all behind when a piece is sent to a worker."""
        return Recent, ()
