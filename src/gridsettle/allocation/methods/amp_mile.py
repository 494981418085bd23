"""Amp-mile (Vignolo 2007, 3.2): users pay for the part of each branch's rating that they use."""

from typing import Any

import numpy as np
from scipy import sparse

from gridsettle.allocation.inputs import NetworkMethod, Options, Share, Study, at_bus_rates
from gridsettle.grid.arrays import Complexes, Floats, Indices
from gridsettle.grid.solve.sensitivities import amp_mile_weights, voltage_response


def _rates(study: Study, branch_cost: Floats) -> Complexes:
    return study.grid.amp_mile_rates(branch_cost)


def _allocate(study: Study, branch_cost: Floats, options: Options) -> list[Share]:
    rate_per_mw = _rates(study, branch_cost)
    return at_bus_rates(study, "network", rate_per_mw, 1 / study.interval_hours)


def _by_branch(study: Study, branch_cost: Floats, options: Options, users: Indices) -> Any:
    """One solve for each user, where billing needs one for all."""
    amounts = np.zeros((len(branch_cost), users.size))
    for columns, points in study.grid.blocks():
        weights = amp_mile_weights(points, branch_cost[:, columns])
        nodes, mva = study.users_at(points, columns)
        for at, user in enumerate(users):
            if mva[user].any():
                own = np.zeros_like(points.withdrawal_mva)
                own[nodes[user]] = mva[user]
                moved = points.topology.yend @ voltage_response(points, own)
                amounts[:, at] += (weights * moved).real.sum(axis=1).reshape(2, -1).sum(axis=0)
    return sparse.csc_array(amounts)


AT_PEAK = NetworkMethod(_allocate, _by_branch, at_peak=True, rates=_rates)
HOURLY = NetworkMethod(_allocate, _by_branch, effort=10, rates=_rates)
