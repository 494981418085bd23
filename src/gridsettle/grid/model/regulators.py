"""The voltage control of generators and compensators in one topology."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Flags, Floats, Indices
from gridsettle.grid.model.balanced import Regulator

# Set points closer than this are the same.
SAME_PU = 1e-6


@dataclass(frozen=True, eq=False)
class ReactiveLimit:
    """A limit for each regulating node: generators' constant part, and compensators' at 1 pu."""

    constant_mvar: Floats
    shunt_mvar: Floats

    def at(self, vm_pu: Floats) -> Floats:
        """Return the limit in Mvar at the nodes' voltages: nodes by intervals."""
        return self.constant_mvar + self.shunt_mvar * vm_pu**2


@dataclass(frozen=True, eq=False)
class Regulators:
    """A row for each regulating node, which merges its `units`. Figures are column vectors.

    The rows that hold one node form a *group*.
    """

    units: Sequence[Sequence[Regulator]]
    node: Indices
    held_node: Indices
    vm_pu: Floats
    share: Floats
    lowest: ReactiveLimit
    highest: ReactiveLimit

    @classmethod
    def of(
        cls, regulators: Iterable[Regulator], node_of: Mapping[str, int], free: int
    ) -> "Regulators":
        """Merge the regulators on each node. A supply point needs no help with its voltage."""
        by_node: dict[int, list[Regulator]] = {}
        held_by_node: dict[int, int] = {}
        first_holder: dict[int, Regulator] = {}
        for regulator in regulators:
            node = node_of[regulator.bus_id]
            held = node_of[regulator.held_bus or regulator.bus_id]
            if not (0 <= node < free and 0 <= held < free):
                continue
            by_node.setdefault(node, []).append(regulator)
            if held_by_node.setdefault(node, held) != held:
                raise _conflict(regulator, by_node[node][0], "is on its bus and holds another")
            first = first_holder.setdefault(held, regulator)
            if abs(first.vm_pu - regulator.vm_pu) > SAME_PU:
                raise _conflict(regulator, first, "holds that bus at another voltage")
        units = list(by_node.values())
        return cls(
            units=units,
            node=np.array(list(by_node), np.int64),
            held_node=np.array(list(held_by_node.values()), np.int64),
            vm_pu=_column(first_holder[held].vm_pu for held in held_by_node.values()),
            share=_column(sum(unit.share for unit in on_node) for on_node in units),
            lowest=_limit(units, "min_q_mvar", -math.inf),
            highest=_limit(units, "max_q_mvar", math.inf),
        )

    @classmethod
    def none(cls) -> "Regulators":
        """Return the voltage control of a network that has none."""
        return cls.of((), {}, 0)

    @cached_property
    def group(self) -> Indices:
        """For each row, the number of its group."""
        return np.unique(self.held_node, return_inverse=True)[1]

    @cached_property
    def is_alone(self) -> Flags:
        """For each row, whether no other holds the same node, as a column."""
        return np.asarray(np.bincount(self.group)[self.group, None] == 1)


def _conflict(regulator: Regulator, other: Regulator, reason: str) -> SettlementError:
    return SettlementError(
        f"The voltage control of {regulator.regulator_id} conflicts with {other.regulator_id}, "
        f"which {reason}.",
        "Let the generators of one bus hold one bus, and give each held bus one voltage.",
    )


def _column(values: Iterable[float]) -> Floats:
    return np.array(list(values), float).reshape(-1, 1)


def _limit(units: Sequence[Sequence[Regulator]], name: str, unlimited: float) -> ReactiveLimit:
    """Add up the limits on each node, of which None is no limit."""
    constant_mvar, shunt_mvar = np.zeros((2, len(units), 1))
    for row, on_node in enumerate(units):
        for unit in on_node:
            mvar = getattr(unit, name)
            if mvar is None:
                constant_mvar[row] += unlimited
            elif unit.is_compensator:
                shunt_mvar[row] += mvar
            else:
                constant_mvar[row] += mvar
    return ReactiveLimit(constant_mvar, shunt_mvar)
