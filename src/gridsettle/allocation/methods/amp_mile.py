"""Amp-mile (Vignolo 2007, 3.2): meters pay for the part of each branch's rating that they use."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from gridsettle.allocation.inputs import SolvedPeriod
from gridsettle.allocation.method import NetworkMethod, Options
from gridsettle.allocation.shares import Share, at_point_rates
from gridsettle.grid.arrays import Complexes, Floats, Indices, Sparse, divide_or_zero
from gridsettle.grid.solve.sensitivities import UseFactor

MIN_FACTOR = 0.5
MAX_FACTOR = 2


def use_factor(use: Floats, linearised_use: Floats) -> Floats:
    """Return edition 1's u / A, by which the meters' linearised shares add up to a branch's use.

    On a lightly loaded cable A passes through zero while u does not. Outside the bounds it is 1.
    """
    factor = divide_or_zero(use, linearised_use)
    return np.where((factor >= MIN_FACTOR) & (factor <= MAX_FACTOR), factor, 1)


def continuous_use_factor(use: Floats, linearised_use: Floats) -> Floats:
    """Return u / A, held at its bounds.

    It is A / u that is clipped, since that passes smoothly through zero where u / A has a pole.
    """
    growth = divide_or_zero(linearised_use, use)
    return 1 / np.clip(growth, 1 / MAX_FACTOR, 1 / MIN_FACTOR)


def _rates(factor: UseFactor, period: SolvedPeriod, branch_cost: Floats) -> Complexes:
    """Return money per MW (real) and per Mvar (imaginary), as points by intervals."""
    return period.grid.use_rates(branch_cost, factor)


def _allocate(
    factor: UseFactor, period: SolvedPeriod, branch_cost: Floats, options: Options
) -> list[Share]:
    rate_per_mw = _rates(factor, period, branch_cost)
    return at_point_rates(period, "network", rate_per_mw, 1 / period.interval_hours)


def _together(
    factor: UseFactor,
    period: SolvedPeriod,
    branch_cost: Floats,
    options: Options,
    connections: Indices,
) -> Floats:
    """Return what some connections pay together for each branch. It takes one solve."""
    own_mva = np.zeros(period.grid.withdrawal_mva.shape, complex)
    kvah = period.kwh[connections] + 1j * period.kvarh[connections]
    if not kvah.any():
        return np.zeros(len(branch_cost))
    np.add.at(own_mva, period.point_of_connection[connections], kvah * period.mw_per_kwh)
    return period.grid.use_amounts(branch_cost, factor, own_mva).sum(axis=1)


def _by_branch(
    factor: UseFactor,
    period: SolvedPeriod,
    branch_cost: Floats,
    options: Options,
    connections: Indices,
) -> Sparse:
    """Return what each of some connections pays for each branch: branches by connections.

    It takes a solve for each connection, where billing needs one for all.
    """
    amounts = [
        _together(factor, period, branch_cost, options, alone) for alone in connections[:, None]
    ]
    return scipy.sparse.csc_array(np.reshape(amounts, (connections.size, len(branch_cost))).T)


def _hourly(factor: UseFactor) -> NetworkMethod[Options]:
    """Return the method that assesses every interval with this factor."""
    return NetworkMethod(
        partial(_allocate, factor),
        Options,
        partial(_by_branch, factor),
        effort=10,
        rates=partial(_rates, factor),
        together=partial(_together, factor),
        by_interval=True,
    )


HOURLY = _hourly(use_factor)
AT_PEAK = replace(HOURLY, at_peak=True, effort=1)
CONTINUOUS_HOURLY = _hourly(continuous_use_factor)
CONTINUOUS_AT_PEAK = replace(CONTINUOUS_HOURLY, at_peak=True, effort=1)
