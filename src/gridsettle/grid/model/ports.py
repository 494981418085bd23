"""How meters connect to a network's nodes.

A *point* is a bus together with the phases that a meter uses. It spreads its power equally over
*ports*: pairs of nodes, of which the second may be ground. On a balanced network a point is a
bus, and its one port leads from the bus's node to ground.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridsettle.grid.arrays import Complexes, Flags, Indices, Sparse
from gridsettle.grid.linear import selection
from gridsettle.grid.model.unbalanced import GROUND, NEUTRAL, PHASES

NODE_OF_LETTER = dict(zip("abc", PHASES, strict=True))
LETTER_OF_NODE = {node: letter for letter, node in NODE_OF_LETTER.items()} | {NEUTRAL: "n"}
EVERY_PHASE = ""


class Point(NamedTuple):
    """`phases` is in the form that `standard_phases` gives."""

    bus_id: str
    phases: str = EVERY_PHASE


def standard_phases(text: str | None) -> str | None:
    """Return the one way of writing a meter's phases, or None if the text is no way at all."""
    if not (text or "").strip():
        return EVERY_PHASE
    match = re.fullmatch(r"([abc]+)([ng]?)", re.sub(r"[\s,+/-]", "", str(text).lower()))
    if not match or len(set(match[1])) < len(match[1]):
        return None
    letters = "".join(sorted(match[1]))
    return letters + (match[2] or ("n" if len(letters) == 1 else ""))


def missing_phases(phases: str, bus_nodes: Collection[int]) -> str:
    """Return the letters of the phases that a meter names and its bus lacks."""
    return "".join(
        letter for letter in phases.rstrip("ng") if NODE_OF_LETTER[letter] not in bus_nodes
    )


def node_pairs(phases: str, bus_nodes: Collection[int]) -> list[tuple[int, int]]:
    """Return the ports of a point as pairs of the bus's node numbers."""
    neutral = NEUTRAL if NEUTRAL in bus_nodes else GROUND
    if phases == EVERY_PHASE:
        return [(node, neutral) for node in PHASES if node in bus_nodes]
    nodes = [NODE_OF_LETTER[letter] for letter in phases.rstrip("ng")]
    if phases.endswith(("n", "g")):
        return [(node, neutral if phases.endswith("n") else GROUND) for node in nodes]
    if len(nodes) == 2:
        return [(nodes[0], nodes[1])]
    return list(zip(nodes, [*nodes[1:], nodes[0]], strict=True))


@dataclass(frozen=True, eq=False)
class Ports:
    """The energised ports of one topology.

    Current is withdrawn from `phase_node` and returns to `return_node`, which is NO_NODE for
    ground. `shares` is ports by points. A de-energised point has no share of any port.
    """

    phase_node: Indices
    return_node: Indices
    shares: Sparse
    nodes: int

    @cached_property
    def incidence(self) -> Sparse:
        """Ports by nodes. It turns node voltages into port voltages."""
        return selection(self.phase_node, self.nodes) - selection(self.return_node, self.nodes)

    @cached_property
    def energised(self) -> Flags:
        """For each point, whether it can carry power."""
        return np.asarray(self.shares.sum(axis=0) > 0)

    def used_by(self, points: Flags) -> Indices:
        """Return the ports of some of the points."""
        return np.flatnonzero(self.shares @ points.astype(float))

    def spread(self, at_points: Complexes) -> Complexes:
        """Turn powers at the points into powers at the ports."""
        return self.shares @ at_points

    def mean_at_points(self, at_ports: Complexes) -> Complexes:
        """Turn rates at the ports into rates at the points. A de-energised point gets zero."""
        return self.shares.T @ at_ports
