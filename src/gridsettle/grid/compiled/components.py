"""Compiled sums of each connection's current, projected on the currents of the branches.

Arrays are blocks of intervals, as in kernel.py.
"""

from typing import Any

import numpy as np

from gridsettle.grid.compiled.kernel import WIDTH, Array, compiled


@compiled
def _project(
    reach: Any, pair: int, per_mva: Array, against: Array, mva: Array, component: Array
) -> None:
    """Set the component of one connection, whose row of power is `mva`, on one branch."""
    for t in range(WIDTH):
        component[t] = 0.0
    for entry in range(reach.entries_of_pair[pair], reach.entries_of_pair[pair + 1]):
        factor = reach.factor[entry]
        port = reach.port[entry]
        conductor = reach.conductor[entry]
        for t in range(WIDTH):
            current = complex(per_mva[port, t], per_mva[port, WIDTH + t])
            current *= complex(mva[t], -mva[WIDTH + t])
            direction = complex(against[conductor, t], against[conductor, WIDTH + t])
            component[t] += (factor * current * direction).real


@compiled
def branch_sums(
    reach: Any, point_of_connection: Array, mva: Array, per_mva: Array, against: Array, sums: Array
) -> None:
    """Add up the positive and the absolute components: `sums` is those two by branches by WIDTH.

    `per_mva` is one over each port's conjugate voltage, and `against` the conjugate direction of
    the current in each conductor that counts.
    """
    component = np.zeros(WIDTH)
    for connection in range(point_of_connection.size):
        point = point_of_connection[connection]
        own = mva[connection]
        for pair in range(reach.pairs_of_point[point], reach.pairs_of_point[point + 1]):
            _project(reach, pair, per_mva, against, own, component)
            branch = reach.branch[pair]
            for t in range(WIDTH):
                sums[0, branch, t] += max(component[t], 0.0)
                sums[1, branch, t] += abs(component[t])


@compiled
def add_amounts(
    reach: Any,
    point_of_connection: Array,
    mva: Array,
    per_mva: Array,
    against: Array,
    prices: Array,
    amounts: Array,
) -> None:
    """Charge the components at `prices`, which has the shape of `sums`.

    `amounts` has each connection's branches in turn.
    """
    component = np.zeros(WIDTH)
    place = 0
    for connection in range(point_of_connection.size):
        point = point_of_connection[connection]
        own = mva[connection]
        for pair in range(reach.pairs_of_point[point], reach.pairs_of_point[point + 1]):
            _project(reach, pair, per_mva, against, own, component)
            branch = reach.branch[pair]
            for t in range(WIDTH):
                positive = prices[0, branch, t] * max(component[t], 0.0)
                component[t] = positive + prices[1, branch, t] * abs(component[t])
            amounts[place] += component.sum()
            place += 1
