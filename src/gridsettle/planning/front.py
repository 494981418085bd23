"""The plans found so far, none of which dominates another. Compiled."""

from typing import NamedTuple

import numpy as np

from gridsettle.grid.arrays import Flags, Floats
from gridsettle.grid.compiled.kernel import compiled

# Criteria this close are equal: the difference is rounding.
TIE = 1e-9


class Front(NamedTuple):
    """The first `size[0]` rows are plans, none of which dominates another."""

    criteria: Floats
    states: Flags
    size: Floats

    def copy(self) -> "Front":
        return Front(self.criteria.copy(), self.states.copy(), self.size.copy())


@compiled
def _covers(one: Floats, at: int, other: Floats, other_at: int) -> bool:
    k = 0
    while k < 4 and one[at, k] <= other[other_at, k] * (1 + TIE):
        k += 1
    return k == 4


@compiled
def offer(front: Front, criteria: Floats, state: Flags) -> None:
    """`criteria` is one row. A full front gives up the plan with the closest neighbour."""
    held, states, count = front.criteria, front.states, int(front.size[0])
    for at in range(count - 1, -1, -1):
        if _covers(held, at, criteria, 0):
            return
    for at in range(count - 1, -1, -1):
        if _covers(criteria, 0, held, at):
            count -= 1
            _move(front, at, held[count], states[count])
    _move(front, count, criteria[0], state)
    count += 1
    if count == len(held):
        count -= 1
        _move(front, _most_crowded(held), held[count], states[count])
    front.size[0] = count


@compiled
def _move(front: Front, to: int, criteria: Floats, state: Flags) -> None:
    for k in range(4):
        front.criteria[to, k] = criteria[k]
    copy_state(state, front.states[to])


@compiled
def copy_state(source: Flags, target: Flags) -> None:
    for period in range(source.shape[0]):
        for facility in range(source.shape[1]):
            target[period, facility] = source[period, facility]


@compiled
def _most_crowded(held: Floats) -> int:
    """The newest plan or its nearest, but never the cheapest at its robustness: prices need it."""
    newest, nearest, least = len(held) - 1, 0, np.inf
    for at in range(newest):
        distance = 0.0
        for k in range(3):
            distance += abs(held[at, k] - held[newest, k]) / (held[newest, k] + TIE)
        if distance < least and _outpriced(held, at):
            nearest, least = at, distance
    better = held[newest, 0] < held[nearest, 0]
    return nearest if better or not _outpriced(held, newest) else newest


@compiled
def _outpriced(held: Floats, own: int) -> bool:
    at = 0
    while at < len(held) and not (
        held[at, 3] <= held[own, 3]
        and (held[at, 0], held[at, 1], held[at, 2]) < (held[own, 0], held[own, 1], held[own, 2])
    ):
        at += 1
    return at < len(held)
