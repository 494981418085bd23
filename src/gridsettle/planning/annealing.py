"""One chain of simulated annealing over plans. Compiled.

A state has one spanning tree for each period. A move closes a facility and opens another on the
loop that this makes, so every state is radial. A plan's criteria are investment, losses, power
not supplied and the lowest cut that holds, each to be made small.
"""

import numpy as np

from gridsettle.grid.arrays import Flags, Floats
from gridsettle.grid.compiled.kernel import compiled
from gridsettle.planning.front import (
    CRITERIA,
    CUT,
    INVESTMENT,
    LOSSES,
    NOT_SUPPLIED,
    Front,
    copy_state,
    offer,
)
from gridsettle.planning.radial import (
    OUT_CUT,
    OUT_EXCESS,
    OUT_LOSSES,
    OUT_NOT_SUPPLIED,
    OUT_SIZE,
    Tree,
    assess,
    new_tree,
    orient,
    trim,
)
from gridsettle.planning.study import Arrays

# The chances that shape a move.
FROM_FIRST_PERIOD = 0.7
TO_LAST_PERIOD = 0.7
COPY_PERIOD = 0.02
SINGLE_EXCHANGE = 0.7
JUMP_TO_FRONT = 0.4
# The penalty on passing a limit, in temperatures, and its change in a step.
FIRST_PENALTY = 10
MOST_PENALTY = 1e6
PENALTY_RISE = 1.002
PENALTY_FALL = 0.998
# Passing a limit at all counts as this much excess.
LEAST_FAULT = 0.02
# Keeps the logarithm of a random draw finite.
NEARLY_ONE = 0.999999


@compiled
def _exchange(study: Arrays, closed: Flags, tree: Tree, close: int, wanted: int) -> int:
    """Close a facility, open another on the loop that this makes, and return the latter.

    That is `wanted` if it is on the loop, and otherwise a random choice.
    """
    orient(study, closed, tree)
    mark = tree.mark
    parent = tree.parent
    feeder = tree.feeder
    mark[:] = 0
    # The two paths to the root cancel where they meet, which leaves the loop marked.
    for node in study.ends[close]:
        while node:
            mark[node] ^= 1
            node = parent[node]
    opened = -1
    seen = 0
    for node in range(1, mark.size):
        if mark[node]:
            seen += 1
            if feeder[node] == wanted:
                opened = wanted
                break
            if np.random.random() * seen < 1:
                opened = feeder[node]
    closed[close] = True
    closed[opened] = False
    return opened


@compiled
def _perturb(study: Arrays, state: Flags, tree: Tree) -> None:
    """Make a random move: the same exchange in a run of periods, and sometimes a second.

    Now and then it copies one period's tree to another instead.
    """
    periods, facilities = state.shape
    period = np.random.randint(periods)
    first = 0 if np.random.random() < FROM_FIRST_PERIOD else period
    stop = periods if np.random.random() < TO_LAST_PERIOD else period + 1
    if np.random.random() < COPY_PERIOD:
        other = np.random.randint(periods)
        for facility in range(facilities):
            state[other, facility] = state[period, facility]
        return
    exchanges = 1 if np.random.random() < SINGLE_EXCHANGE else 2
    for _ in range(exchanges):
        close = np.random.randint(facilities)
        while state[period, close]:
            close = np.random.randint(facilities)
        opened = _exchange(study, state[period], tree, close, -1)
        for other in range(first, stop):
            if not state[other, close]:
                _exchange(study, state[other], tree, close, opened)


@compiled
def _investment(study: Arrays, used: Flags) -> float:
    """Return the present cost of building each facility in the period of its first use."""
    total = 0.0
    new_cost = study.new_cost
    discount = study.discount
    for facility in range(used.shape[1]):
        for period in range(used.shape[0]):
            if used[period, facility]:
                total += new_cost[facility] * discount[period]
                break
    return total


@compiled
def _differ(flags: Flags, others: Flags) -> bool:
    """Return whether two rows of facilities differ."""
    facility = 0
    while facility < flags.size and flags[facility] == others[facility]:
        facility += 1
    return facility < flags.size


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
    """Minimise the weighted criteria among plans that hold at `cut`, and offer those met.

    `state` is periods by facilities. It starts the chain, and ends as the plan closest to holding,
    whose excess is returned. `weights` has a value for each criterion. The steps are spread evenly
    over `temperatures`. At an infinite temperature the chain instead walks out from plans on the
    front.
    """
    np.random.seed(seed)
    periods = state.shape[0]
    tree = new_tree(study)
    # The chain's current plan: what is closed and used, and what `assess` said of each period.
    now = state.copy()
    used = np.zeros_like(state)
    parts = np.zeros((periods, OUT_SIZE))
    value = np.inf
    excess = 0.0
    # The same for the plan on trial.
    trial = state.copy()
    trial_used = np.zeros_like(state)
    trial_parts = np.zeros((periods, OUT_SIZE))
    criteria = np.zeros((1, CRITERIA))

    least_excess = np.inf
    penalty = 0.0 if np.isinf(temperatures[0]) else FIRST_PENALTY * temperatures[0]
    for step in range(steps):
        temperature = temperatures[step * temperatures.size // steps]
        walks = np.isinf(temperature)
        copy_state(now, trial)
        if walks and front.size[0] and np.random.random() < JUMP_TO_FRONT:
            copy_state(front.states[np.random.randint(int(front.size[0]))], trial)
        if step:
            _perturb(study, trial, tree)
        if not walks:
            # The penalty adapts, so that the chain spends about half its time within the limits.
            penalty *= PENALTY_RISE if excess else PENALTY_FALL
            penalty = min(max(penalty, temperature), MOST_PENALTY * temperature)
        # The worst value to accept is drawn first, so that a hopeless trial can stop early.
        allowance = -temperature * np.log(1 - NEARLY_ONE * np.random.random())
        bar = value + penalty * _fault(excess) + allowance

        copy_state(used, trial_used)
        for period in range(periods):
            if not step or _differ(trial[period], now[period]):
                trim(study, period, trial[period], tree, trial_used[period])
        criteria[0, INVESTMENT] = _investment(study, trial_used)
        criteria[0, LOSSES] = 0.0
        criteria[0, NOT_SUPPLIED] = 0.0
        criteria[0, CUT] = 0.0
        trial_value = weights[INVESTMENT] * criteria[0, INVESTMENT]
        trial_excess = 0.0
        for period in range(periods - 1, -1, -1):
            if trial_value + penalty * _fault(trial_excess) > bar:
                break
            if _differ(trial_used[period], used[period]):
                trim(study, period, trial[period], tree, trial_used[period])
                assess(study, period, cut, tree, trial_parts[period])
            else:
                for k in range(OUT_SIZE):
                    trial_parts[period, k] = parts[period, k]
            criteria[0, LOSSES] += trial_parts[period, OUT_LOSSES]
            criteria[0, NOT_SUPPLIED] += trial_parts[period, OUT_NOT_SUPPLIED]
            criteria[0, CUT] = max(criteria[0, CUT], trial_parts[period, OUT_CUT])
            trial_excess += trial_parts[period, OUT_EXCESS]
        else:  # every period was assessed
            if not trial_excess:
                offer(front, criteria, trial)
            if trial_excess < least_excess:
                least_excess = trial_excess
                copy_state(trial, state)
            for k in range(LOSSES, CRITERIA):
                trial_value += weights[k] * criteria[0, k]
            if trial_value + penalty * _fault(trial_excess) <= bar:
                # The arrays change roles, which saves copying them.
                now, trial = trial, now
                used, trial_used = trial_used, used
                parts, trial_parts = trial_parts, parts
                value = trial_value
                excess = trial_excess
    return least_excess


@compiled
def _fault(excess: float) -> float:
    """Return the excess that is penalised."""
    return excess + LEAST_FAULT if excess else 0.0
