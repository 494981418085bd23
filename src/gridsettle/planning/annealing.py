"""One chain of simulated annealing over plans. Compiled.

A state has one spanning tree for each period. A move closes a facility and opens another on the
loop that this makes, so every state is radial. A plan's criteria are investment, losses, power
not supplied and the lowest cut that holds, each to be made small.
"""

import numpy as np

from gridsettle.grid.arrays import Flags, Floats
from gridsettle.grid.compiled.kernel import compiled
from gridsettle.planning.front import Front, copy_state, offer
from gridsettle.planning.radial import Tree, assess, new_tree, orient, trim
from gridsettle.planning.study import Arrays


@compiled
def _exchange(study: Arrays, closed: Flags, tree: Tree, close: int, wanted: int) -> int:
    """Closes a facility, and opens `wanted` if that is on the loop, or else any that is."""
    orient(study, closed, tree)
    mark, parent, feeder = tree.mark, tree.parent, tree.feeder
    mark[:] = 0
    for node in study.ends[close]:
        while node:
            mark[node] ^= 1
            node = parent[node]
    opened, seen = -1, 0
    for node in range(1, mark.size):
        if mark[node]:
            seen += 1
            if feeder[node] == wanted:
                opened = wanted
                break
            if np.random.random() * seen < 1:
                opened = feeder[node]
    closed[close], closed[opened] = True, False
    return opened


@compiled
def _perturb(study: Arrays, state: Flags, tree: Tree) -> None:
    """The same exchange in a run of periods; sometimes a second one beside it."""
    periods, facilities = state.shape
    period = np.random.randint(periods)
    first = 0 if np.random.random() < 0.7 else period
    stop = periods if np.random.random() < 0.7 else period + 1
    if np.random.random() < 0.02:
        other = np.random.randint(periods)
        for facility in range(facilities):
            state[other, facility] = state[period, facility]
        return
    for _ in range(1 if np.random.random() < 0.7 else 2):
        close = np.random.randint(facilities)
        while state[period, close]:
            close = np.random.randint(facilities)
        opened = _exchange(study, state[period], tree, close, -1)
        for other in range(first, stop):
            if not state[other, close]:
                _exchange(study, state[other], tree, close, opened)


@compiled
def _investment(study: Arrays, used: Flags) -> float:
    total, new_cost, discount = 0.0, study.new_cost, study.discount
    for facility in range(used.shape[1]):
        for period in range(used.shape[0]):
            if used[period, facility]:
                total += new_cost[facility] * discount[period]
                break
    return total


@compiled
def _differ(one: Flags, other: Flags) -> bool:
    at = 0
    while at < one.size and one[at] == other[at]:
        at += 1
    return at < one.size


@compiled
def anneal(
    study: Arrays,
    state: Flags,
    weights: Floats,
    cut: int,
    temperatures: Floats,
    steps: int,
    seed: int,
    front: Front,
) -> float:
    """Minimises the weighted criteria among plans that hold at `cut`, and offers those it meets.

    `state` starts the chain and ends as the plan closest to holding, whose excess is returned.
    At an infinite temperature the chain instead walks out from plans on the front.
    """
    np.random.seed(seed)
    periods, tree = state.shape[0], new_tree(study)
    now, trial = state.copy(), state.copy()
    used, trial_used = np.zeros_like(state), np.zeros_like(state)
    parts, trial_parts, criteria = np.zeros((periods, 4)), np.zeros((periods, 4)), np.zeros((1, 4))
    value, excess, least = np.inf, 0.0, np.inf
    penalty = 0.0 if np.isinf(temperatures[0]) else 10 * temperatures[0]
    for step in range(steps):
        temperature = temperatures[step * temperatures.size // steps]
        walks = np.isinf(temperature)
        copy_state(now, trial)
        if walks and front.size[0] and np.random.random() < 0.4:
            copy_state(front.states[np.random.randint(int(front.size[0]))], trial)
        if step:
            _perturb(study, trial, tree)
        if not walks:
            # The penalty adapts, so that the chain spends about half its time within the limits.
            penalty = min(
                max(penalty * (1.002 if excess else 0.998), temperature), 1e6 * temperature
            )
        bar = (
            value
            + penalty * _fault(excess)
            - temperature * np.log(1 - 0.999999 * np.random.random())
        )

        copy_state(used, trial_used)
        for period in range(periods):
            if not step or _differ(trial[period], now[period]):
                trim(study, period, trial[period], tree, trial_used[period])
        criteria[0, 0], criteria[0, 1], criteria[0, 2], criteria[0, 3] = (
            _investment(study, trial_used),
            0.0,
            0.0,
            0.0,
        )
        trial_value, trial_excess = weights[0] * criteria[0, 0], 0.0
        for period in range(periods - 1, -1, -1):
            if trial_value + penalty * _fault(trial_excess) > bar:
                break
            if _differ(trial_used[period], used[period]):
                trim(study, period, trial[period], tree, trial_used[period])
                assess(study, period, cut, tree, trial_parts[period])
            else:
                for k in range(4):
                    trial_parts[period, k] = parts[period, k]
            criteria[0, 1] += trial_parts[period, 0]
            criteria[0, 2] += trial_parts[period, 1]
            criteria[0, 3] = max(criteria[0, 3], trial_parts[period, 2])
            trial_excess += trial_parts[period, 3]
        else:
            if not trial_excess:
                offer(front, criteria, trial)
            if trial_excess < least:
                least = trial_excess
                copy_state(trial, state)
            for k in range(1, 4):
                trial_value += weights[k] * criteria[0, k]
            if trial_value + penalty * _fault(trial_excess) <= bar:
                now, trial, used, trial_used = trial, now, trial_used, used
                parts, trial_parts, value, excess = trial_parts, parts, trial_value, trial_excess
    return least


@compiled
def _fault(excess: float) -> float:
    return excess + 0.02 if excess else 0.0
