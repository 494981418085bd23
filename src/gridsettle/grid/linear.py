"""A factorised admittance block, and the fixed-point iterations that run on it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridsettle.grid.arrays import Complexes, Flags

MAX_ITERATIONS = 60
RELATIVE_TOLERANCE = 1e-12
# Pivot on the diagonal wherever that is stable, as it nearly always is in an admittance matrix.
SYMMETRIC = {"SymmetricMode": True}


@dataclass(frozen=True, eq=False)
class Factorised:
    """The LU factors of a sparse matrix, which also serve its transpose."""

    factors: Any
    transposed: bool = False

    @classmethod
    def of(cls, matrix: Any) -> "Factorised":
        matrix = sparse.csc_array(matrix, dtype=complex)
        return cls(
            splu(matrix, "MMD_AT_PLUS_A", 0.01, options=SYMMETRIC) if matrix.shape[0] else None
        )

    def transpose(self) -> "Factorised":
        return Factorised(self.factors, not self.transposed)

    def solve(self, b: Complexes) -> Complexes:
        if b.size == 0:
            return b.copy()
        return self.factors.solve(b, trans="T" if self.transposed else "N")

    def solve_voltages(
        self, injection: Complexes, no_load: Complexes, tolerance: float
    ) -> tuple[Complexes, Flags]:
        """v = no_load + A^-1 conj(injection / v), and which columns settled to that mismatch."""
        voltage = no_load.copy()
        settled = np.zeros(voltage.shape[1], bool)
        with np.errstate(all="ignore"):
            for _ in range(MAX_ITERATIONS):
                pending = np.flatnonzero(~settled)
                previous = voltage[:, pending]
                per_volt = injection[:, pending] / previous
                voltage[:, pending] = current = no_load[:, pending] + self.solve(per_volt.conj())
                settled[pending] = (
                    np.abs(per_volt * (current - previous)).max(axis=0, initial=0) <= tolerance
                )
                if settled.all():
                    break
        return voltage, settled

    def solve_coupled(self, d: Complexes, b: Complexes) -> tuple[Complexes, Flags]:
        """A x + d conj(x) = b, and which columns settled."""
        x = self.solve(b)
        settled = np.zeros(b.shape[1], bool)
        for _ in range(MAX_ITERATIONS):
            pending = np.flatnonzero(~settled)
            previous = x[:, pending]
            x[:, pending] = current = self.solve(b[:, pending] - d[:, pending] * previous.conj())
            change = np.abs(current - previous).max(axis=0, initial=0)
            settled[pending] = change <= RELATIVE_TOLERANCE * np.abs(current).max(axis=0, initial=0)
            if settled.all():
                break
        return x, settled
