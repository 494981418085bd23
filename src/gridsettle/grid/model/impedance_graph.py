"""The network as its series impedances alone, with all supply points as one root."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from gridsettle.grid.arrays import Complexes, Floats, Indices
from gridsettle.grid.linear import Factorised

NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class ImpedanceGraph:
    """`ends` holds each branch's from and to node, or -1 twice if no power can pass through it."""

    ends: Indices
    series_pu: Complexes
    shift_rad: Floats
    nodes: int
    free: int

    @cached_property
    def incidence(self) -> Any:
        """Branches by nodes: 1 at the from end and -1 at the to end."""
        through = np.flatnonzero(self.ends[0] >= 0)
        signs = np.repeat([1.0, -1.0], through.size)
        at = np.tile(through, 2), self.ends[:, through].ravel()
        return sparse.csr_array((signs, at), (self.ends.shape[1], self.nodes))

    def laplacian(self, weight: Any) -> Any:
        return sparse.csr_array(self.incidence.T @ sparse.diags_array(weight) @ self.incidence)

    @cached_property
    def island(self) -> Indices:
        return connected_components(self.laplacian(np.ones(self.ends.shape[1])), directed=False)[1]

    @cached_property
    def _tree(self) -> tuple[Indices, Indices, Indices]:
        """For each free node: its parent, the branch to it, and 1 if that branch points outward."""
        through = np.flatnonzero(self.ends[0] >= 0)
        one, other = np.minimum(self.ends[:, through], self.free)
        graph = sparse.coo_array((np.ones(through.size), (one, other)), (self.free + 1,) * 2)
        parent = breadth_first_order(graph, self.free, directed=False)[1]
        branch, sign = np.zeros((2, self.free + 1), np.int64)
        for child, toward, direction in ((other, one, 1), (one, other, -1)):
            feeds = parent[child] == toward
            branch[child[feeds]], sign[child[feeds]] = through[feeds], direction
        return parent[:-1], branch[:-1], sign[:-1]

    def _paths(self, nodes: Indices) -> Any:
        """Branches by `nodes`: the way from the root along the tree."""
        parent, branch, sign = self._tree
        shape = self.ends.shape[1], nodes.size
        column, steps = np.arange(nodes.size), [(np.zeros(0, np.int64),) * 3]
        while (inside := nodes < self.free).any():
            nodes, column = nodes[inside], column[inside]
            steps.append((sign[nodes], branch[nodes], column))
            nodes = parent[nodes]
        values, rows, columns = (np.concatenate(part) for part in zip(*steps, strict=True))
        return sparse.csc_array((values.astype(complex), (rows, columns)), shape)

    def distribution_factors(self, nodes: Indices) -> Any:
        """Branches by `nodes`: the current, from end to end, per unit withdrawn at each.

        Tree paths carry it all, and loop currents then even out the meshes, so the matrix is
        dense only on branches that lie in a loop.
        """
        paths = self._paths(nodes)
        links = np.setdiff1d(np.flatnonzero(self.ends[0] >= 0), self._tree[1])
        if not links.size:
            return paths
        closing = sparse.csc_array(
            (np.ones(links.size), (links, np.arange(links.size))), (paths.shape[0], links.size)
        )
        loops = sparse.csr_array(
            closing + self._paths(self.ends[0, links]) - self._paths(self.ends[1, links])
        )
        drops = loops.T @ sparse.diags_array(self.series_pu)
        circulating = Factorised.of(drops @ loops).solve((drops @ paths).toarray())
        circulating[np.abs(circulating) < NEGLIGIBLE] = 0
        factors = sparse.csc_array(paths - loops @ sparse.csr_array(circulating))
        factors.data[np.abs(factors.data) < NEGLIGIBLE] = 0
        factors.eliminate_zeros()
        return factors

    @cached_property
    def _stiffness(self) -> tuple[Floats, Factorised]:
        weight = 1 / np.abs(self.series_pu)
        return weight, Factorised.of(self.laplacian(weight)[: self.free, : self.free])

    def angles(self, supply_rad: Floats, injection_mw: Floats) -> Floats:
        """A DC power flow with phase shifts, which may be as large as 330 degrees."""
        parent, branch, sign = self._tree
        rough = np.zeros(self.nodes)
        rough[self.free :] = supply_rad
        rough[: self.free] = -sign * self.shift_rad[branch]
        # Pointer jumping sums the shifts along each node's path.
        above = np.where(parent == self.free, self.ends[(1 - sign) // 2, branch], parent)
        while (inside := np.flatnonzero(above < self.free)).size:
            rough[inside] += rough[above[inside]]
            above[inside] = above[above[inside]]
        rough[: self.free] += rough[above]

        weight, factors = self._stiffness
        twist = np.angle(np.exp(1j * (self.incidence @ rough - self.shift_rad)))
        pushed = (self.incidence.T @ (weight * twist))[: self.free, None]
        moved = np.zeros((self.nodes, injection_mw.shape[1]))
        moved[: self.free] = factors.solve((injection_mw - pushed).astype(complex)).real
        return rough[:, None] + moved

    def between(self, held_nodes: Indices, held_pu: Floats, supply_pu: Floats) -> Floats:
        """A voltage for each free node, interpolated between those that are held."""
        level = np.zeros((self.nodes, 1), complex)
        level[held_nodes], level[self.free :] = held_pu, supply_pu
        others = np.setdiff1d(np.arange(self.free), held_nodes)
        rows = self.laplacian(self._stiffness[0])[others]
        level[others] = Factorised.of(rows[:, others]).solve(-(rows @ level))
        return level[: self.free].real
