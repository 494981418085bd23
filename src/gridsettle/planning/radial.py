"""One period's radial network: its AC flows and its robustness. Compiled.

Flows follow the branch equations of Baran and Wu (1989). On a tree they are highest at the two
ends of a cut through the trapezoids: most load with least generation, and the reverse.
"""

from typing import NamedTuple

import numpy as np

from gridsettle.grid.arrays import Flags, Floats, Indices
from gridsettle.grid.compiled.kernel import compiled
from gridsettle.planning.study import Arrays

# Possibility is counted in thousandths, and robustness is rounded down to one.
STEPS = 1000
SWEEPS = 60
TOLERANCE = 1e-9
COLLAPSED_V2 = 0.09
P, Q, V2, I2, OWN_P, OWN_Q, R, X = range(8)


class Tree(NamedTuple):
    """`order[1 : live[0]]` has the nodes that serve an injection, each after its parent."""

    parent: Indices
    feeder: Indices
    order: Indices
    live: Indices
    mark: Indices
    flow: Floats


@compiled
def new_tree(study: Arrays) -> Tree:
    n = study.served.shape[1]
    ints = np.zeros((5, n), np.int64)
    return Tree(ints[0], ints[1], ints[2], ints[3], ints[4], np.zeros((n, 8)))


@compiled
def orient(study: Arrays, closed: Flags, tree: Tree) -> None:
    """Parents and feeders of the spanning tree that `closed` marks."""
    order, feeder, parent = tree.order, tree.feeder, tree.parent
    ends, first_link, links = study.ends, study.first_link, study.links
    order[0], feeder[0], count = 0, -1, 1
    for at in range(order.size):
        node = order[at]
        for link in range(first_link[node], first_link[node + 1]):
            facility = links[link]
            if closed[facility] and facility != feeder[node]:
                child = ends[facility, 0] + ends[facility, 1] - node
                parent[child], feeder[child], order[count] = node, facility, child
                count += 1


@compiled
def trim(study: Arrays, period: int, closed: Flags, tree: Tree, used: Flags) -> None:
    """A facility with nothing beyond it is not used, and so need not be built."""
    orient(study, closed, tree)
    order, mark, parent, feeder, served = (
        tree.order,
        tree.mark,
        tree.parent,
        tree.feeder,
        study.served,
    )
    used[:] = False
    mark[:] = 0
    for at in range(order.size - 1, 0, -1):
        node = order[at]
        if mark[node] or served[period, node]:
            mark[node] = mark[parent[node]] = 1
            used[feeder[node]] = True
    count = 1
    for at in range(1, order.size):
        if mark[order[at]]:
            order[count] = order[at]
            count += 1
    tree.live[0] = count


@compiled
def solve(study: Arrays, period: int, start: int, end: int, part: float, tree: Tree) -> bool:
    """Flows at `part` of the way between two cases. Without a solution, those of no losses."""
    flow, parent, order, live = tree.flow, tree.parent, tree.order, tree.live[0]
    withdrawal, impedance, feeder = study.withdrawal, study.impedance, tree.feeder
    for at in range(1, live):
        node = order[at]
        mva = withdrawal[period, start, node] * (1 - part) + withdrawal[period, end, node] * part
        flow[node, OWN_P], flow[node, OWN_Q], flow[node, I2] = mva.real, mva.imag, 0.0
        flow[node, R], flow[node, X] = impedance[feeder[node]].real, impedance[feeder[node]].imag
    flow[0, V2] = study.vm[1] ** 2
    failed = False
    for sweep in range(SWEEPS + 1):
        for at in range(1, live):
            node = order[at]
            i2 = 0.0 if failed else flow[node, I2]
            flow[node, P] = flow[node, OWN_P] + flow[node, R] * i2
            flow[node, Q] = flow[node, OWN_Q] + flow[node, X] * i2
        for at in range(live - 1, 0, -1):
            node = order[at]
            flow[parent[node], P] += flow[node, P]
            flow[parent[node], Q] += flow[node, Q]
        change, lowest = 0.0, 1.0
        for at in range(1, live):
            node = order[at]
            p, q, r, x = flow[node, P], flow[node, Q], flow[node, R], flow[node, X]
            above = flow[parent[node], V2]
            i2 = (p * p + q * q) / max(above, COLLAPSED_V2)
            change = max(change, abs(i2 - flow[node, I2]) - TOLERANCE * (1 + i2))
            flow[node, I2] = i2
            flow[node, V2] = above - 2 * (r * p + x * q) + (0.0 if failed else (r * r + x * x) * i2)
            lowest = min(lowest, flow[node, V2])
        if failed:
            break
        if change <= 0:
            return True
        failed = lowest < COLLAPSED_V2 or sweep == SWEEPS - 1
    return False


@compiled
def stress(study: Arrays, period: int, cut: int, tree: Tree) -> tuple[float, float, int, int]:
    """How far the worst limit is passed at a cut, the sum over all limits, and the worst's node
    and kind: 0 rating, 1 low voltage, 2 high voltage. Within every limit, the first is not
    positive and the second is zero.
    """
    worst, excess, where, kind = -1.0, 0.0, 0, 0
    flow, order, feeder, rating = tree.flow, tree.order, tree.feeder, study.rating
    low, high = study.vm[0], study.vm[2]
    for reverse in range(2):
        if reverse and study.withdrawal[period, 0].real.min() >= 0:
            break  # where nothing injects, less load strains nothing
        solved = solve(study, period, 0 if reverse else 3, 1 if reverse else 2, cut / STEPS, tree)
        for at in range(1, tree.live[0]):
            node = order[at]
            vm = np.sqrt(max(flow[node, V2], 0.0))
            margins = (
                np.sqrt(flow[node, I2]) / rating[feeder[node]] - 1,
                4 * (low - vm) + (0.0 if solved else 4 * (study.vm[1] - low)),
                4 * (vm - high),
            )
            for limit in range(3):
                margin = margins[limit] - TOLERANCE
                excess += max(margin, 0.0)
                if margin > worst:
                    worst, where, kind = margin, node, limit
    return worst, excess, where, kind


@compiled
def assess(study: Arrays, period: int, cut: int, tree: Tree, out: Floats) -> None:
    """Losses, power not supplied, the lowest cut that holds, and the excess at `cut`.

    A tree that fails at `cut` gets only the first two and its excess.
    """
    solve(study, period, 4, 4, 0.0, tree)
    flow, order, feeder, outage_rate = tree.flow, tree.order, tree.feeder, study.outage_rate
    lost = unserved = 0.0
    for at in range(1, tree.live[0]):
        node = order[at]
        lost += flow[node, R] * flow[node, I2]
        unserved += outage_rate[feeder[node]] * abs(flow[node, P])
    holds, (above, excess, _, _) = cut, stress(study, period, cut, tree)
    if cut and not excess:
        fails, below, tries = 0, stress(study, period, 0, tree)[0], 0
        holds = holds if below > 0 else 0
        while holds - fails > 1:
            tries += 1
            # Margins are nearly linear in the cut; halving now and then bounds the worst case.
            share = below / (below - above) if tries % 4 else 0.5
            trial = min(max(fails + int(np.ceil(share * (holds - fails))), fails + 1), holds - 1)
            margin = stress(study, period, trial, tree)[0]
            if margin > 0:
                fails, below = trial, margin
            else:
                holds, above = trial, margin
    out[0], out[1] = lost * study.hours[period], unserved * study.hours[period]
    out[2], out[3] = holds, excess
