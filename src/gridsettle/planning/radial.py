"""One period's radial network: its AC flows and its robustness. Compiled.

Flows follow the branch equations of Baran and Wu (1989). On a tree they are highest at the two
ends of a cut through the trapezoids: most load with least generation, and the reverse.
"""

from typing import NamedTuple

import numpy as np

from gridsettle.grid.arrays import Flags, Floats, Indices
from gridsettle.grid.compiled.kernel import compiled
from gridsettle.planning.study import (
    CENTROID,
    CORE_HIGH,
    CORE_LOW,
    HIGHEST,
    LOWEST,
    MAX_VM,
    MIN_VM,
    SUPPLY_VM,
    Arrays,
)

# Possibility is counted in thousandths, and robustness is rounded down to one.
STEPS = 1000
SWEEPS = 60
TOLERANCE = 1e-9
COLLAPSED_V2 = 0.09
# A per-unit volt beyond a limit counts as this much overload.
VOLTAGE_WEIGHT = 4
# The columns of `Tree.flow`, per unit: the power into a node's feeder, its voltage and its feeder's
# current squared, its own withdrawal, and its feeder's impedance.
FLOW_COLUMNS = 8
P, Q, V2, I2, OWN_P, OWN_Q, R, X = range(FLOW_COLUMNS)
# What `assess` writes.
OUT_SIZE = 4
OUT_LOSSES, OUT_NOT_SUPPLIED, OUT_CUT, OUT_EXCESS = range(OUT_SIZE)


class Tree(NamedTuple):
    """Working arrays for a spanning tree, with a row for each node.

    `feeder` is the facility from a node's `parent`. `order[1 : live[0]]` has the nodes that serve
    an injection, each after its parent. `mark` is scratch.
    """

    parent: Indices
    feeder: Indices
    order: Indices
    live: Indices
    mark: Indices
    flow: Floats


@compiled
def new_tree(study: Arrays) -> Tree:
    """Return empty working arrays of the study's size."""
    node_count = study.served.shape[1]
    ints = np.zeros((5, node_count), np.int64)
    return Tree(ints[0], ints[1], ints[2], ints[3], ints[4], np.zeros((node_count, FLOW_COLUMNS)))


@compiled
def orient(study: Arrays, closed: Flags, tree: Tree) -> None:
    """Fill in the parents, feeders and order of the spanning tree that `closed` marks."""
    order = tree.order
    feeder = tree.feeder
    parent = tree.parent
    ends = study.ends
    first_link = study.first_link
    links = study.links
    order[0] = 0
    feeder[0] = -1
    count = 1
    for place in range(order.size):
        node = order[place]
        for link in range(first_link[node], first_link[node + 1]):
            facility = links[link]
            if closed[facility] and facility != feeder[node]:
                child = ends[facility, 0] + ends[facility, 1] - node
                parent[child] = node
                feeder[child] = facility
                order[count] = child
                count += 1


@compiled
def trim(study: Arrays, period: int, closed: Flags, tree: Tree, used: Flags) -> None:
    """Orient a tree, cut off what serves nothing, and mark the remaining facilities in `used`.

    A facility with nothing beyond it is not used, and so need not be built.
    """
    orient(study, closed, tree)
    order = tree.order
    mark = tree.mark
    parent = tree.parent
    feeder = tree.feeder
    served = study.served
    used[:] = False
    mark[:] = 0
    for place in range(order.size - 1, 0, -1):
        node = order[place]
        if mark[node] or served[period, node]:
            mark[node] = mark[parent[node]] = 1
            used[feeder[node]] = True
    count = 1
    for place in range(1, order.size):
        if mark[order[place]]:
            order[count] = order[place]
            count += 1
    tree.live[0] = count


@compiled
def solve(study: Arrays, period: int, start: int, end: int, part: float, tree: Tree) -> bool:
    """Fill in the flows at `part` of the way between two cases, and return if they converged.

    Without a solution they are the flows of a network without losses.
    """
    flow = tree.flow
    parent = tree.parent
    order = tree.order
    live = tree.live[0]
    withdrawal = study.withdrawal
    impedance = study.impedance
    feeder = tree.feeder
    for place in range(1, live):
        node = order[place]
        mva = withdrawal[period, start, node] * (1 - part) + withdrawal[period, end, node] * part
        flow[node, OWN_P] = mva.real
        flow[node, OWN_Q] = mva.imag
        flow[node, I2] = 0.0
        flow[node, R] = impedance[feeder[node]].real
        flow[node, X] = impedance[feeder[node]].imag
    flow[0, V2] = study.vm[SUPPLY_VM] ** 2
    # After a failure, one more sweep leaves the flows without losses.
    failed = False
    for sweep in range(SWEEPS + 1):
        for place in range(1, live):
            node = order[place]
            i2 = 0.0 if failed else flow[node, I2]
            flow[node, P] = flow[node, OWN_P] + flow[node, R] * i2
            flow[node, Q] = flow[node, OWN_Q] + flow[node, X] * i2
        for place in range(live - 1, 0, -1):
            node = order[place]
            flow[parent[node], P] += flow[node, P]
            flow[parent[node], Q] += flow[node, Q]
        change = 0.0
        lowest = 1.0
        for place in range(1, live):
            node = order[place]
            p = flow[node, P]
            q = flow[node, Q]
            r = flow[node, R]
            x = flow[node, X]
            above = flow[parent[node], V2]
            i2 = (p * p + q * q) / max(above, COLLAPSED_V2)
            change = max(change, abs(i2 - flow[node, I2]) - TOLERANCE * (1 + i2))
            flow[node, I2] = i2
            loss_term = 0.0 if failed else (r * r + x * x) * i2
            flow[node, V2] = above - 2 * (r * p + x * q) + loss_term
            lowest = min(lowest, flow[node, V2])
        if failed:
            break
        if change <= 0:
            return True
        failed = lowest < COLLAPSED_V2 or sweep == SWEEPS - 1
    return False


@compiled
def stress(study: Arrays, period: int, cut: int, tree: Tree) -> tuple[float, float, int, int]:
    """Return the worst margin at a cut, the total excess, and the worst's node and kind.

    A margin says how far a limit is passed, and the excess sums the positive ones. The kinds are 0
    rating, 1 low voltage and 2 high voltage.
    """
    worst = -1.0
    excess = 0.0
    where = 0
    kind = 0
    flow = tree.flow
    order = tree.order
    feeder = tree.feeder
    rating = study.rating
    low = study.vm[MIN_VM]
    high = study.vm[MAX_VM]
    for reverse in range(2):
        if reverse and study.withdrawal[period, LOWEST].real.min() >= 0:
            break  # where nothing injects, less load strains nothing
        extreme = LOWEST if reverse else HIGHEST
        core = CORE_LOW if reverse else CORE_HIGH
        solved = solve(study, period, extreme, core, cut / STEPS, tree)
        collapse = 0.0 if solved else VOLTAGE_WEIGHT * (study.vm[SUPPLY_VM] - low)
        for place in range(1, tree.live[0]):
            node = order[place]
            vm = np.sqrt(max(flow[node, V2], 0.0))
            margins = (
                np.sqrt(flow[node, I2]) / rating[feeder[node]] - 1,
                VOLTAGE_WEIGHT * (low - vm) + collapse,
                VOLTAGE_WEIGHT * (vm - high),
            )
            for limit in range(3):
                margin = margins[limit] - TOLERANCE
                excess += max(margin, 0.0)
                if margin > worst:
                    worst = margin
                    where = node
                    kind = limit
    return worst, excess, where, kind


@compiled
def assess(study: Arrays, period: int, cut: int, tree: Tree, out: Floats) -> None:
    """Write to `out` the MWh lost and not supplied, the lowest cut that holds, and the excess.

    A tree that fails at `cut` gets that cut, and its excess there.
    """
    solve(study, period, CENTROID, CENTROID, 0.0, tree)
    flow = tree.flow
    order = tree.order
    feeder = tree.feeder
    outage_rate = study.outage_rate
    lost_mw = 0.0
    unserved_mw = 0.0
    for place in range(1, tree.live[0]):
        node = order[place]
        lost_mw += flow[node, R] * flow[node, I2]
        unserved_mw += outage_rate[feeder[node]] * abs(flow[node, P])
    margin, excess, _, _ = stress(study, period, cut, tree)
    out[OUT_LOSSES] = lost_mw * study.hours[period]
    out[OUT_NOT_SUPPLIED] = unserved_mw * study.hours[period]
    out[OUT_CUT] = _lowest_cut(study, period, cut, margin, tree) if cut and not excess else cut
    out[OUT_EXCESS] = excess


@compiled
def _lowest_cut(study: Arrays, period: int, holds: int, margin_holding: float, tree: Tree) -> int:
    """Return the lowest cut within all limits, given a cut that `holds` and its worst margin."""
    fails = 0
    margin_failing = stress(study, period, 0, tree)[0]
    if not margin_failing > 0:
        return 0
    tries = 0
    while holds - fails > 1:
        tries += 1
        # Margins are nearly linear in the cut; halving now and then bounds the worst case.
        share = margin_failing / (margin_failing - margin_holding) if tries % 4 else 0.5
        trial = min(max(fails + int(np.ceil(share * (holds - fails))), fails + 1), holds - 1)
        margin = stress(study, period, trial, tree)[0]
        if margin > 0:
            fails = trial
            margin_failing = margin
        else:
            holds = trial
            margin_holding = margin
    return holds
