"""Sparse linear systems that are factorised once and solved for many intervals."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from gridsettle.grid.arrays import NO_NODE, Complexes, Flags, Indices, Sparse

# Pivot on the diagonal wherever that is stable, as it nearly always is in an admittance matrix.
SYMMETRIC = {"SymmetricMode": True}
PIVOT_THRESHOLD = 0.01
# Given more, BLAS starts threads. On a busy machine they wait far longer than the work takes.
COLUMNS_AT_ONCE = 16


def selection(indices: Indices, size: int) -> Sparse:
    """Return the matrix whose row i picks element `indices[i]`, or nothing for NO_NODE."""
    rows = np.flatnonzero(indices != NO_NODE)
    return scipy.sparse.csr_array((np.ones(rows.size), (rows, indices[rows])), (indices.size, size))


def components(size: int, pairs: Indices) -> Indices:
    """Label the connected parts of a graph. `pairs` is 2 by edges."""
    graph = scipy.sparse.coo_array((np.ones(pairs.shape[1]), (pairs[0], pairs[1])), (size, size))
    labels: Indices = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    return labels


@dataclass(frozen=True, eq=False)
class Factorised:
    """The LU factors of a sparse matrix, which also serve its transpose."""

    factors: Any

    @classmethod
    def of(cls, matrix: Sparse, pivot_threshold: float = PIVOT_THRESHOLD) -> "Factorised":
        """Factorise a square matrix. A threshold of 0 keeps every pivot on the diagonal."""
        matrix = scipy.sparse.csc_array(matrix, dtype=complex)
        if not matrix.shape[0]:
            return cls(None)
        return cls(
            scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", pivot_threshold, options=SYMMETRIC)
        )

    def solve(self, right_side: Complexes, transposed: bool = False) -> Complexes:
        """Solve for each column of the right side."""
        if right_side.size == 0:
            return right_side.copy()
        trans = "T" if transposed else "N"
        if right_side.ndim == 1 or right_side.shape[1] <= COLUMNS_AT_ONCE:
            return self.factors.solve(right_side, trans)
        solved = np.empty(right_side.shape, complex)
        for first in range(0, right_side.shape[1], COLUMNS_AT_ONCE):
            columns = slice(first, first + COLUMNS_AT_ONCE)
            solved[:, columns] = self.factors.solve(right_side[:, columns], trans)
        return solved


@dataclass(frozen=True, eq=False)
class Varying:
    """Entries that are added to a sparse matrix, and that differ from interval to interval.

    `values` is entries by intervals.
    """

    rows: Indices
    columns: Indices
    values: Complexes

    def transpose(self) -> "Varying":
        return Varying(self.columns, self.rows, self.values)

    def add_product(self, vectors: Complexes, product: Complexes) -> Complexes:
        """Add these entries times `vectors` to `product`, and return it."""
        np.add.at(product, self.rows, self.values * vectors[self.columns])
        return product


@dataclass(frozen=True, eq=False)
class Bordered:
    """A matrix [[A, B], [C, D]] whose small last block D changes from interval to interval.

    Taps and capacitors change only the admittances among their own nodes. With those nodes last,
    A is factorised once, and each interval has just its own D - C A^-1 B to solve.
    `right` is A^-1 B, `below` is C A^-1, and `reduced` is D - C A^-1 B before any change.
    """

    interior: Factorised
    right: Complexes
    below: Complexes
    reduced: Complexes

    @classmethod
    def of(cls, matrix: Sparse, border: int, pivot_threshold: float) -> "Bordered":
        """Factorise a matrix whose last `border` rows and columns are those of D."""
        edge = matrix.shape[0] - border
        interior = Factorised.of(matrix[:edge, :edge], pivot_threshold)
        coupling = matrix[edge:, :edge]
        right = interior.solve(matrix[:edge, edge:].toarray())
        below = interior.solve(coupling.T.toarray(), transposed=True).T
        return cls(interior, right, below, matrix[edge:, edge:].toarray() - coupling @ right)

    @cached_property
    def sparse_sides(self) -> tuple[Sparse, Sparse]:
        """`right` and `below` as sparse matrices, whose products start no threads."""
        return scipy.sparse.csr_array(self.right), scipy.sparse.csr_array(self.below)

    def borders(self, changes: Varying) -> Complexes:
        """Return each interval's reduced block: intervals by border by border."""
        edge = len(self.right)
        blocks = np.repeat(self.reduced[:, :, None], changes.values.shape[1], axis=2)
        np.add.at(blocks, (changes.rows - edge, changes.columns - edge), changes.values)
        return np.ascontiguousarray(blocks.transpose(2, 0, 1))

    def solver(self, changes: Varying) -> "Solver":
        return Solver(self, self.borders(changes))


@dataclass(frozen=True, eq=False)
class Solver:
    """Solves a bordered system, each column with the matrix of its own interval."""

    matrix: Bordered
    borders: Complexes
    transposed: bool = False

    def transpose(self) -> "Solver":
        return replace(self, transposed=not self.transposed)

    def select(self, intervals: Indices | Flags) -> "Solver":
        return replace(self, borders=self.borders[intervals])

    def solve(self, right_side: Complexes) -> Complexes:
        """Solve for a right side of nodes by intervals."""
        matrix = self.matrix
        inside, on_border = np.split(right_side, [len(matrix.right)])
        interior = matrix.interior.solve(inside, self.transposed)
        if not len(on_border):
            return interior
        right, below = matrix.sparse_sides
        if self.transposed:
            right, below = below.T, right.T
        borders = self.borders.transpose(0, 2, 1) if self.transposed else self.borders
        reduced = on_border - below @ inside
        border = np.linalg.solve(borders, reduced.T[:, :, None])[:, :, 0].T
        return np.vstack([interior - right @ border, border])
