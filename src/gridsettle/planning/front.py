"""The plans found so far, none of which dominates another. Compiled."""

from typing import NamedTuple

import numpy as np

from gridsettle.grid.arrays import Flags, Floats
from gridsettle.grid.compiled.kernel import compiled

# Criteria this close are equal: the difference is rounding.
TIE = 1e-9
# A plan's criteria, each to be made small. The last is the lowest cut at which the plan holds.
CRITERIA = 4
INVESTMENT, LOSSES, NOT_SUPPLIED, CUT = range(CRITERIA)


class Front(NamedTuple):
    """Plans in arrays of a fixed size, of which the first `size[0]` rows are filled.

    `criteria` is plans by criteria. `states` is plans by periods by facilities, true where a
    facility is closed.
    """

    criteria: Floats
    states: Flags
    size: Floats

    def copy(self) -> "Front":
        """Return a front that shares no array with this one."""
        return Front(self.criteria.copy(), self.states.copy(), self.size.copy())


@compiled
def _covers(criteria: Floats, row: int, others: Floats, other_row: int) -> bool:
    """Return whether one row of criteria is nowhere worse than another."""
    k = 0
    while k < CRITERIA and criteria[row, k] <= others[other_row, k] * (1 + TIE):
        k += 1
    return k == CRITERIA


@compiled
def offer(front: Front, criteria: Floats, state: Flags) -> None:
    """Add a plan unless it is dominated, and drop those that it dominates.

    `criteria` is a matrix of one row. A full front gives up the plan with the closest neighbour.
    """
    held = front.criteria
    states = front.states
    count = int(front.size[0])
    for row in range(count - 1, -1, -1):
        if _covers(held, row, criteria, 0):
            return
    for row in range(count - 1, -1, -1):
        if _covers(criteria, 0, held, row):
            count -= 1
            _move(front, row, held[count], states[count])
    _move(front, count, criteria[0], state)
    count += 1
    if count == len(held):
        count -= 1
        _move(front, _most_crowded(held), held[count], states[count])
    front.size[0] = count


@compiled
def _move(front: Front, to: int, criteria: Floats, state: Flags) -> None:
    """Write a plan into a row of the front."""
    for k in range(CRITERIA):
        front.criteria[to, k] = criteria[k]
    copy_state(state, front.states[to])


@compiled
def copy_state(source: Flags, target: Flags) -> None:
    """Copy a matrix of periods by facilities."""
    for period in range(source.shape[0]):
        for facility in range(source.shape[1]):
            target[period, facility] = source[period, facility]


@compiled
def _most_crowded(held: Floats) -> int:
    """Return the row to give up: the newest plan or its nearest neighbour.

    It is never the cheapest at its robustness, which prices need.
    """
    newest = len(held) - 1
    nearest = 0
    least = np.inf
    for row in range(newest):
        distance = 0.0
        for k in range(CUT):
            distance += abs(held[row, k] - held[newest, k]) / (held[newest, k] + TIE)
        if distance < least and _outpriced(held, row):
            nearest = row
            least = distance
    is_cheaper = held[newest, INVESTMENT] < held[nearest, INVESTMENT]
    return nearest if is_cheaper or not _outpriced(held, newest) else newest


@compiled
def _outpriced(held: Floats, row: int) -> bool:
    """Return whether another plan is at least as robust, and cheaper. Other criteria break ties."""
    ranking = (held[row, INVESTMENT], held[row, LOSSES], held[row, NOT_SUPPLIED])
    for other in range(len(held)):
        other_ranking = (held[other, INVESTMENT], held[other, LOSSES], held[other, NOT_SUPPLIED])
        if held[other, CUT] <= held[row, CUT] and other_ranking < ranking:
            return True
    return False
