"""The one linear system behind Newton steps and every sensitivity: A x + d conj(x) = b."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridsettle.grid.arrays import Complexes

MAX_ITERATIONS = 60
RELATIVE_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Factorised:
    """A sparse matrix with its LU factors, which also serve its transpose."""

    matrix: Any
    factors: Any
    transposed: bool = False

    @classmethod
    def of(cls, matrix: Any) -> "Factorised":
        matrix = sparse.csc_array(matrix)
        return cls(matrix, splu(matrix, permc_spec="MMD_AT_PLUS_A") if matrix.shape[0] else None)

    def transpose(self) -> "Factorised":
        return Factorised(self.matrix.T, self.factors, not self.transposed)

    def solve(self, b: Complexes) -> Complexes:
        if b.size == 0:
            return b.copy()
        x: Complexes = self.factors.solve(b, trans="T" if self.transposed else "N")
        return x


def solve_coupled(a: Factorised, d: Complexes, b: Complexes) -> Complexes:
    """Iterate on the shared factors; columns that will not settle are solved directly."""
    x = a.solve(b)
    pending = np.arange(b.shape[1])
    for _ in range(MAX_ITERATIONS):
        previous = x[:, pending]
        current = a.solve(b[:, pending] - d[:, pending] * previous.conj())
        x[:, pending] = current
        change = np.abs(current - previous).max(axis=0, initial=0)
        pending = pending[~(change <= RELATIVE_TOLERANCE * np.abs(current).max(axis=0, initial=0))]
        if not pending.size:
            return x
    x[:, pending] = solve_directly(a.matrix, d[:, pending], b[:, pending])
    return x


def solve_directly(a: Any, d: Complexes, b: Complexes) -> Complexes:
    """All columns as one real block-diagonal system. A singular system gives NaN."""
    blocks = sparse.kron(sparse.eye_array(b.shape[1]), a, format="csc")
    coupling = sparse.diags_array(d.ravel(order="F"))
    system = sparse.block_array(
        [
            [blocks.real + coupling.real, coupling.imag - blocks.imag],
            [blocks.imag + coupling.imag, blocks.real - coupling.real],
        ],
        format="csc",
    )
    stacked = b.ravel(order="F")
    try:
        parts = splu(system).solve(np.concatenate([stacked.real, stacked.imag]))
    except RuntimeError:
        return np.full_like(b, np.nan)
    x: Complexes = (parts[: b.size] + 1j * parts[b.size :]).reshape(b.shape, order="F")
    return x
