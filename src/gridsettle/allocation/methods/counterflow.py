"""ZCAM, DAM and PAM (Etchebehere and Lima 2021, II.B): branches are paid for by current.

A connection's component on a branch is its own current there, projected on the sum of all the
meters' currents there. Edition 1 projects it on the branch's whole current, charging included.
On an unbalanced network the currents are those of the branch's most loaded conductor.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import scipy

from gridsettle.allocation.inputs import SolvedPeriod
from gridsettle.allocation.method import NetworkMethod, Options, from_branches
from gridsettle.allocation.residuals import by_peak_current
from gridsettle.grid.arrays import Floats, Indices, Sparse, divide_or_zero
from gridsettle.grid.model.topology import Topology
from gridsettle.grid.solve.components import Components
from gridsettle.grid.solve.current_paths import CurrentPaths

if TYPE_CHECKING:
    from gridsettle.grid.compiled.components import CompiledComponents

NOISE_PU = 1e-12

# From each branch's sums of positive and of absolute components, its use and its rating: what
# share of its cost a unit of positive component pays, and what a unit of absolute component.
Rule = Callable[[Floats, Floats, Floats, Floats], tuple[Floats, Floats]]


def _each(share: Floats | float, total: Floats) -> Floats:
    """Divide a share among the units of each total. A total that is noise gets none."""
    return np.divide(share, total, out=np.zeros_like(total), where=total > NOISE_PU)


def _zcam(positive: Floats, absolute: Floats, use: Floats, rating: Floats) -> tuple[Floats, Floats]:
    """Charge the whole cost to those whose current adds to the flow."""
    return _each(1, positive), np.zeros_like(use)


def _dam(positive: Floats, absolute: Floats, use: Floats, rating: Floats) -> tuple[Floats, Floats]:
    """Charge the used part of the cost as ZCAM does, and the spare part to both directions."""
    used = np.minimum(use, 1)
    return _each(used, positive), _each(1 - used, absolute)


def _pam(positive: Floats, absolute: Floats, use: Floats, rating: Floats) -> tuple[Floats, Floats]:
    """Charge each positive component for the part of the rating that it takes."""
    return 1 / rating, np.zeros_like(use)


@dataclass(frozen=True)
class _Model:
    """A rule, and whether it projects on the meters' currents or on the branch's whole current."""

    rule: Rule
    on_meters: bool


def _amounts(model: _Model, period: SolvedPeriod, branch_cost: Floats) -> Sparse:
    """Return what each connection pays for each branch: branches by connections."""
    total = scipy.sparse.csc_array((len(branch_cost), len(period.kwh)))
    for index, topology in enumerate(period.grid.topologies):
        intervals = np.flatnonzero(period.grid.topology_index == index)
        if intervals.size:
            total += _in_topology(model, period, branch_cost, topology, intervals)
    return total


def _components(
    paths: CurrentPaths, period: SolvedPeriod, branches: int, intervals: int
) -> "Components | CompiledComponents":
    if not period.grid.use_kernel:
        return Components(paths, period.point_of_connection, branches, intervals)
    # Importing numba takes a second.
    from gridsettle.grid.compiled.components import CompiledComponents

    return CompiledComponents(paths, period.point_of_connection, branches)


def _in_topology(
    model: _Model, period: SolvedPeriod, branch_cost: Floats, topology: Topology, intervals: Indices
) -> Sparse:
    """Return the amounts of the intervals that share one topology: branches by connections."""
    at_point = period.point_of_connection
    metered_points = np.isin(np.arange(len(period.grid.withdrawal_mva)), at_point)
    paths = CurrentPaths.of(topology, metered_points, bool(period.grid.use_kernel))
    components = _components(paths, period, len(branch_cost), intervals.size)
    width = components.width
    starts, pair = paths.reach.links(at_point)
    to_ports = topology.ports.shares[:, at_point]
    amounts = np.zeros(pair.size)
    for first in range(0, intervals.size, width):
        block = intervals[first : first + width]
        lanes = np.pad(block, (0, width - block.size), mode="edge")
        points = period.grid.operating_points(lanes)
        mva = period.mva(lanes)
        if model.on_meters:
            direction, use, rating = paths.leading_by_meters(
                points, to_ports @ mva, components.through_factors
            )
        else:
            direction, use, rating = paths.leading(points)
        per_mva = divide_or_zero(1, points.port_voltage_pu.conj())
        positive, absolute = components.branch_sums(mva, per_mva, direction.conj())
        # The lanes that only pad the block cost nothing.
        cost = branch_cost[:, lanes] * (np.arange(width) < block.size)
        components.add_amounts(
            np.array(model.rule(positive, absolute, use, rating)) * cost, amounts
        )
    branch = paths.reach.branch[pair].astype(np.int64)
    return scipy.sparse.csc_array((amounts, branch, starts), (len(branch_cost), at_point.size))


def _method(model: _Model) -> NetworkMethod[Options]:
    """Return the network method that bills by a model."""

    def by_branch(
        period: SolvedPeriod, branch_cost: Floats, options: Options, connections: Indices
    ) -> Sparse:
        return _amounts(model, period, branch_cost)[:, connections]

    return replace(from_branches(by_branch, Options), by_interval=True)


ZCAM = _method(_Model(_zcam, on_meters=False))
DAM = _method(_Model(_dam, on_meters=False))
PAM = replace(_method(_Model(_pam, on_meters=False)), residual=by_peak_current)
METERED_ZCAM = _method(_Model(_zcam, on_meters=True))
METERED_DAM = _method(_Model(_dam, on_meters=True))
METERED_PAM = replace(_method(_Model(_pam, on_meters=True)), residual=by_peak_current)
