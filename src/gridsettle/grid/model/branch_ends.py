"""The places where current enters a branch: one for each conductor at each of its terminals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridsettle.grid.arrays import Floats, Indices, Sparse
from gridsettle.grid.linear import selection


@dataclass(frozen=True, eq=False)
class BranchEnds:
    """A row for each end. A balanced network has all from ends first, and then all to ends.

    A branch has a *side* at each of its buses, and side 0 is where it is from. `node` is NO_NODE
    for an end that is grounded or dead. `admittance` is ends by nodes, and gives the currents
    into the branches. Currents and ratings are per unit of `base_a`.
    """

    branches: int
    branch: Indices
    side: Indices
    node: Indices
    admittance: Sparse
    rating_pu: Floats
    base_a: Floats

    @property
    def sides(self) -> int:
        """The most sides that any branch has, and at least two."""
        return int(self.side.max(initial=1)) + 1

    @cached_property
    def at_nodes(self) -> Sparse:
        """Ends by nodes. It gives each end's voltage."""
        return selection(self.node, self.admittance.shape[1])

    @cached_property
    def by_branch(self) -> Sparse:
        """Branches by ends. It adds up the ends of each branch."""
        return selection(self.branch, self.branches).T.tocsr()

    @cached_property
    def by_side(self) -> Sparse:
        """Adds up the ends of each side. Row `side x branches + branch` is that side's."""
        rows = self.side * self.branches + self.branch
        return selection(rows, self.sides * self.branches).T.tocsr()

    @cached_property
    def _table(self) -> Indices:
        """Places by branches: each branch's ends in order, and then -1."""
        counts = np.diff(self.by_branch.indptr)
        table = np.full((counts.max(initial=1), self.branches), -1)
        ordered = self.by_branch.indices
        branch = self.branch[ordered]
        table[np.arange(ordered.size) - self.by_branch.indptr[branch], branch] = ordered
        return table

    def highest(self, at_ends: Floats) -> tuple[Floats, Indices]:
        """Find the highest of each branch's non-negative values, and the first end that has it.

        `at_ends` is ends by intervals, and both results are branches by intervals. A branch
        without ends gets zero and -1.
        """
        padded = np.vstack([at_ends, np.zeros((1, at_ends.shape[1]))])
        value = padded[self._table[0]]
        end = np.repeat(self._table[0][:, None], at_ends.shape[1], axis=1)
        for candidates in self._table[1:]:
            other = padded[candidates]
            end = np.where(other > value, candidates[:, None], end)
            value = np.maximum(value, other)
        return value, end
