"""Each connection's current projected on the currents of the branches, in plain scipy.

compiled/components.py does the same faster.
"""

import numpy as np
import scipy

from gridsettle.grid.arrays import Complexes, Floats, Indices
from gridsettle.grid.linear import selection
from gridsettle.grid.solve.current_paths import CurrentPaths

# Bounds the size of temporaries.
BLOCK_VALUES = 250_000


class Components:
    """The components of some connections, for `width` intervals at a time.

    A *link* is a connection and a branch that its current reaches. Each connection's are in turn.
    """

    def __init__(
        self, paths: CurrentPaths, point_of_connection: Indices, branches: int, intervals: int
    ) -> None:
        reach = paths.reach
        starts, self._pair = reach.links(point_of_connection)
        self._paths = paths
        self._connection = np.repeat(np.arange(point_of_connection.size), np.diff(starts))
        self._branch = reach.branch[self._pair].astype(np.int64)
        self._by_branch = selection(self._branch, branches).T
        entries = reach.factor.size
        self._by_pair = scipy.sparse.csr_array(
            (reach.factor, np.arange(entries), reach.entries_of_pair), (reach.branch.size, entries)
        )
        rows = max(self._pair.size, entries, point_of_connection.size, 1)
        self.width = min(max(BLOCK_VALUES // rows, 1), intervals)

    def through_factors(self, drawn: Complexes) -> Complexes:
        """Return the conductors' currents, given those drawn at the paths' ports."""
        return self._paths.factors @ drawn

    def branch_sums(self, mva: Complexes, per_mva: Complexes, against: Complexes) -> Floats:
        """Take a block, and add up its positive and its absolute components, by branch.

        `mva` is connections by intervals. `per_mva` is one over each port's conjugate voltage,
        and `against` the conjugate direction of the current in each conductor that counts.
        """
        reach = self._paths.reach
        of_pair = self._by_pair @ (per_mva[reach.port] * against[reach.conductor])
        component = (of_pair[self._pair] * mva.conj()[self._connection]).real
        self._sizes = np.maximum(component, 0), np.abs(component)
        return np.array([self._by_branch @ size for size in self._sizes])

    def add_amounts(self, prices: Floats, amounts: Floats) -> None:
        """Charge that block's components, by link. `prices` has the shape of the sums."""
        for price, size in zip(prices, self._sizes, strict=True):
            amounts += (price[self._branch] * size).sum(axis=1)
