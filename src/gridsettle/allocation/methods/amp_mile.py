"""Amp-mile (Vignolo 2007, 3.2): meters pay for the part of each branch's rating that they use."""

from typing import Any

import numpy as np
from scipy import sparse

from gridsettle.allocation.inputs import NetworkMethod, Options, Share, SolvedPeriod, at_bus_rates
from gridsettle.grid.arrays import Complexes, Floats, Indices
from gridsettle.grid.solve.sensitivities import amp_mile_weights, voltage_response


def _rates(period: SolvedPeriod, branch_cost: Floats) -> Complexes:
    return period.grid.amp_mile_rates(branch_cost)


def _allocate(period: SolvedPeriod, branch_cost: Floats, options: Options) -> list[Share]:
    rate_per_mw = _rates(period, branch_cost)
    return at_bus_rates(period, "network", rate_per_mw, 1 / period.interval_hours)


def _by_branch(
    period: SolvedPeriod, branch_cost: Floats, options: Options, connections: Indices
) -> Any:
    """One solve for each connection, where billing needs one for all."""
    amounts = np.zeros((len(branch_cost), connections.size))
    for columns, points in period.grid.blocks():
        weights = amp_mile_weights(points, branch_cost[:, columns])
        nodes, mva = period.connections_at(points, columns)
        for at, connection in enumerate(connections):
            if mva[connection].any():
                own = np.zeros_like(points.withdrawal_mva)
                own[nodes[connection]] = mva[connection]
                moved = points.topology.yend @ voltage_response(points, own)
                amounts[:, at] += (weights * moved).real.sum(axis=1).reshape(2, -1).sum(axis=0)
    return sparse.csc_array(amounts)


AT_PEAK = NetworkMethod(_allocate, _by_branch, at_peak=True, rates=_rates)
HOURLY = NetworkMethod(_allocate, _by_branch, effort=10, rates=_rates)
