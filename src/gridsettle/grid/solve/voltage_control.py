"""Which regulators hold their voltage and which are at a limit, in each interval.

Arrays are regulating nodes by intervals, and voltages all nodes by intervals. `q_mvar` is all the
reactive power that a node's regulators inject.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridsettle.grid.arrays import Complexes, Flags, Floats, Indices
from gridsettle.grid.model.regulators import Regulators

AT_SET_POINT_PU = 1e-9
AT_LIMIT_MVAR = 1e-6
# Where a regulator's reactive power is.
AT_MINIMUM = -1
WITHIN_LIMITS = 0
AT_MAXIMUM = 1


@dataclass(frozen=True, eq=False)
class ControlState:
    """`limited` says where each regulator's reactive power is.

    In each group, the first that is within its limits *leads*: it holds the voltage. The others
    that are within theirs *follow*: they inject in proportion to it.
    """

    regulators: Regulators
    limited: Indices

    @classmethod
    def unlimited(cls, regulators: Regulators, intervals: int) -> "ControlState":
        """Return the state in which every regulator is within its limits."""
        return cls(regulators, np.full((regulators.node.size, intervals), WITHIN_LIMITS))

    @classmethod
    def of_solution(
        cls, regulators: Regulators, voltage: Complexes, q_mvar: Floats
    ) -> "ControlState":
        """Tell the state from a solved power flow."""
        vm_pu = np.abs(voltage[regulators.node])
        to_lowest = np.abs(q_mvar - regulators.lowest.at(vm_pu))
        to_highest = np.abs(q_mvar - regulators.highest.at(vm_pu))
        at_limit = np.minimum(to_lowest, to_highest) <= AT_LIMIT_MVAR
        at_set_point = np.abs(_above_set_point_pu(regulators, voltage)) <= AT_SET_POINT_PU
        within = at_set_point & (regulators.is_alone | ~at_limit)
        nearest = np.where(to_lowest < to_highest, AT_MINIMUM, AT_MAXIMUM)
        return cls(regulators, np.where(within, WITHIN_LIMITS, nearest))

    def select(self, intervals: Indices | Flags | slice) -> "ControlState":
        return ControlState(self.regulators, self.limited[:, intervals])

    @cached_property
    def is_within(self) -> Flags:
        return np.asarray(self.limited == WITHIN_LIMITS)

    @cached_property
    def leader(self) -> Indices:
        """The row that leads each row's group, or the number of rows if none does."""
        rows = len(self.limited)
        candidate = np.where(self.is_within, np.arange(rows)[:, None], rows)
        of_group = np.full(candidate.shape, rows)
        np.minimum.at(of_group, self.regulators.group, candidate)
        return of_group[self.regulators.group]

    @cached_property
    def leads(self) -> Flags:
        return np.asarray(self.leader == np.arange(len(self.limited))[:, None])

    @cached_property
    def followers(self) -> tuple[Indices, Indices, Indices, Floats]:
        """For each follower: its node, the interval, its leader's node, and their shares' ratio."""
        regulators = self.regulators
        row, interval = np.nonzero(self.is_within & ~self.leads)
        leader = self.leader[row, interval]
        ratio = regulators.share[row, 0] / regulators.share[leader, 0]
        return regulators.node[row], interval, regulators.node[leader], ratio

    def limit_mvar(self, voltage: Complexes) -> Floats:
        """Return what the regulators at a limit inject, and 0 for the others."""
        regulators = self.regulators
        vm_pu = np.abs(voltage[regulators.node])
        return self._at_limit(regulators.lowest.at(vm_pu), regulators.highest.at(vm_pu))

    @property
    def limit_shunt_mvar(self) -> Floats:
        """The part of that which goes with the square of the voltage, at 1 pu."""
        return self._at_limit(self.regulators.lowest.shunt_mvar, self.regulators.highest.shunt_mvar)

    @property
    def limit_constant_mvar(self) -> Floats:
        """The part of that which does not depend on the voltage."""
        regulators = self.regulators
        return self._at_limit(regulators.lowest.constant_mvar, regulators.highest.constant_mvar)

    def _at_limit(self, lowest: Floats, highest: Floats) -> Floats:
        sides = [self.limited == AT_MINIMUM, self.limited == AT_MAXIMUM]
        return np.select(sides, [lowest, highest])

    def after(self, voltage: Complexes, q_mvar: Floats) -> "ControlState":
        """Put a regulator that is beyond a limit on it, and free one that would leave its limit."""
        regulators = self.regulators
        vm_pu = np.abs(voltage[regulators.node])
        lowest_mvar = regulators.lowest.at(vm_pu)
        highest_mvar = regulators.highest.at(vm_pu)
        reached = np.select(
            [q_mvar > highest_mvar + AT_LIMIT_MVAR, q_mvar < lowest_mvar - AT_LIMIT_MVAR],
            [AT_MAXIMUM, AT_MINIMUM],
            WITHIN_LIMITS,
        )
        # While another holds the voltage, it is the leader's output that calls one back.
        is_led = self.leader < len(self.limited)
        per_share = np.take_along_axis(q_mvar / regulators.share, self.leader * is_led, axis=0)
        above_share = self.limited * (q_mvar - per_share * regulators.share) > AT_LIMIT_MVAR
        recovered = self.limited * _above_set_point_pu(regulators, voltage) > AT_SET_POINT_PU
        leaves = np.where(is_led, above_share, recovered) & (lowest_mvar < highest_mvar)
        limited = np.select([self.is_within, leaves], [reached, WITHIN_LIMITS], self.limited)
        return ControlState(regulators, limited)


def _above_set_point_pu(regulators: Regulators, voltage: Complexes) -> Floats:
    return np.abs(voltage[regulators.held_node]) - regulators.vm_pu
