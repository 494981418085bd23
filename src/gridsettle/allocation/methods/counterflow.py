"""ZCAM, DAM and PAM (Etchebehere and Lima 2021, II.B): branches are paid for by current.

A connection's component on a branch is its own current there, projected on the branch's current.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from gridsettle.allocation.inputs import (
    NetworkMethod,
    Options,
    Share,
    SolvedPeriod,
    from_branches,
    pro_rata,
)
from gridsettle.grid.arrays import Floats, Indices
from gridsettle.grid.model.topology import Topology
from gridsettle.grid.solve.power_flow import OperatingPoints
from gridsettle.grid.solve.sensitivities import IDLE_USE

NOISE_PU = 1e-12
BLOCK_PAIRS = 2_000_000

# From each branch's sums of positive and of absolute components, its use and its rating: what
# share of its cost a unit of positive component pays, and what a unit of absolute component.
Rule = Callable[[Floats, Floats, Floats, Floats], tuple[Floats, Floats]]


def _each(share: Floats | float, total: Floats) -> Floats:
    return np.divide(share, total, out=np.zeros_like(total), where=total > NOISE_PU)


def _zcam(positive: Floats, absolute: Floats, use: Floats, rating: Floats) -> tuple[Floats, Floats]:
    return _each(1, positive), np.zeros_like(use)


def _dam(positive: Floats, absolute: Floats, use: Floats, rating: Floats) -> tuple[Floats, Floats]:
    used = np.minimum(use, 1)
    return _each(used, positive), _each(1 - used, absolute)


def _pam(positive: Floats, absolute: Floats, use: Floats, rating: Floats) -> tuple[Floats, Floats]:
    return np.ones_like(use) / rating, np.zeros_like(use)


class _Pairs:
    """The branches that each connection's current reaches in one topology."""

    def __init__(self, topology: Topology, nodes: Indices) -> None:
        used, column = np.unique(nodes, return_inverse=True)
        factors = sparse.coo_array(topology.paths.distribution_factors(used)[:, column])
        (self.branch, self.connection), self.factor = factors.coords, factors.data[:, None]
        count = self.branch.size
        self.total = sparse.csr_array(
            (np.ones(count), (self.branch, np.arange(count))), (factors.shape[0], count)
        )
        self.amount = np.zeros(count)


def _directions(points: OperatingPoints, use: Floats) -> Any:
    """The phase of the current through each branch, from its from end; zero if it is idle."""
    turned = points.end_current_pu / points.topology.frame[points.topology.node_of_end]
    through = np.subtract(*np.split(turned, 2))
    busy = (use >= IDLE_USE) & (np.abs(through) > NOISE_PU)
    return np.divide(through, np.abs(through), out=np.zeros_like(through), where=busy)


def _amounts(rule: Rule, period: SolvedPeriod, branch_cost: Floats) -> Any:
    found: dict[Topology, _Pairs] = {}
    for columns, points in period.grid.blocks():
        topology = points.topology
        nodes, mva = period.connections_at(points, columns)
        if topology not in found:
            found[topology] = _Pairs(topology, nodes)
        pairs = found[topology]
        current = (mva / points.voltage_pu[nodes]).conj() / topology.frame[nodes]
        use = np.maximum(*np.split(points.end_use, 2))
        against = _directions(points, use).conj()
        rating = np.minimum(*np.split(topology.end_rating_pu, 2))[:, None]
        width = max(BLOCK_PAIRS // max(pairs.branch.size, 1), 1)
        for at in (slice(first, first + width) for first in range(0, columns.size, width)):
            component = (
                pairs.factor * current[:, at][pairs.connection] * against[:, at][pairs.branch]
            ).real
            positive, absolute = np.maximum(component, 0), np.abs(component)
            rates = rule(pairs.total @ positive, pairs.total @ absolute, use[:, at], rating)
            for rate, size in zip(rates, (positive, absolute), strict=True):
                if rate.any():
                    pairs.amount += np.einsum(
                        "pt,pt->p", (rate * branch_cost[:, columns[at]])[pairs.branch], size
                    )
    shape = len(branch_cost), len(period.kwh)
    return sum(
        sparse.csc_array((one.amount, (one.branch, one.connection)), shape)
        for one in found.values()
    )


def _method(rule: Rule) -> NetworkMethod:
    def by_branch(
        period: SolvedPeriod, branch_cost: Floats, options: Options, connections: Indices
    ) -> Any:
        return _amounts(rule, period, branch_cost)[:, connections]

    return from_branches(by_branch)


def _by_peak_current(period: SolvedPeriod, amount: float) -> Share:
    """Per-unit current is kVA at nominal voltage. Generators pay too."""
    peak = period.peak
    voltage = np.abs(period.grid.voltage_pu[period.bus_of_connection, peak])
    kva = np.hypot(period.kwh[:, peak], period.kvarh[:, peak]) / period.interval_hours
    return pro_rata(
        "network_residual",
        amount,
        np.divide(kva, voltage, out=np.zeros_like(kva), where=voltage > 0),
        "kVA",
    )


ZCAM, DAM = _method(_zcam), _method(_dam)
PAM = replace(_method(_pam), residual=_by_peak_current)
