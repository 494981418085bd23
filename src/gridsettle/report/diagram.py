"""Where to draw each bus."""

from collections import defaultdict, deque
from collections.abc import Sequence

from gridsettle.grid.model.balanced import ELEMENT_TYPES, Network
from gridsettle.grid.model.rows import AnyNetwork
from gridsettle.grid.model.unbalanced import UnbalancedNetwork

Point = tuple[float, float]
# The part of the buses that must have coordinates for a map to be drawn.
LEAST_PLACED = 0.25


def side_by_side(sections: Sequence[AnyNetwork]) -> AnyNetwork:
    """Return separate parts as one model. An unbalanced network has only one."""
    if len(sections) == 1:
        return sections[0]
    elements = {
        kind: tuple(element for section in sections for element in getattr(section, kind))
        for kind in ELEMENT_TYPES
    }
    return Network(**elements)


def links(network: AnyNetwork) -> list[tuple[str | None, str, str, bool]]:
    """Return each branch and closed bus tie: its branch id, its ends, and whether it is closed."""
    if isinstance(network, UnbalancedNetwork):
        return [
            (branch.branch_id, branch.from_bus, far_bus, branch.is_closed)
            for branch in network.branches
            for far_bus in branch.bus_ids[1:]
        ]
    opened = {switch.branch_id for switch in network.switches if not switch.closed}
    drawn: list[tuple[str | None, str, str, bool]] = []
    for line in network.branches:
        is_closed = line.in_service and line.branch_id not in opened
        drawn.append((line.branch_id, line.from_bus, line.to_bus, is_closed))
    for switch in network.switches:
        if switch.to_bus and switch.closed:
            drawn.append((None, switch.bus_id, switch.to_bus, True))
    return drawn


def _tree(network: AnyNetwork) -> tuple[list[str], dict[str, str | None]]:
    """Return the buses, breadth first from the supplies and then the rest, and their parents."""
    neighbours = defaultdict(list)
    for _, from_bus, to_bus, closed in links(network):
        if closed:
            neighbours[from_bus].append(to_bus)
            neighbours[to_bus].append(from_bus)
    parent: dict[str, str | None] = {}
    for roots in (
        [supply.bus_id for supply in network.supplies],
        *([bus.bus_id] for bus in network.buses),
    ):
        queue = deque(root for root in dict.fromkeys(roots) if root not in parent)
        parent |= dict.fromkeys(queue)
        while queue:
            bus = queue.popleft()
            for child in neighbours[bus]:
                if child not in parent:
                    parent[child] = bus
                    queue.append(child)
    return list(parent), parent


def tree_layout(network: AnyNetwork) -> dict[str, Point]:
    """Place the buses as a tree: the supply on the left, and a row for each end of a feeder."""
    order, parent = _tree(network)
    rows: dict[str | None, int] = defaultdict(int)
    for bus in reversed(order):
        rows[bus] = rows[bus] or 1
        rows[parent[bus]] += rows[bus]
    used: dict[str | None, int] = {None: 0}
    depth: dict[str | None, int] = {None: -1}
    points = {}
    for bus in order:
        above = parent[bus]
        used[bus] = used[above]
        depth[bus] = depth[above] + 1
        used[above] += rows[bus]
        points[bus] = (float(depth[bus]), -(used[bus] + rows[bus] / 2))
    return points


def map_layout(network: AnyNetwork) -> dict[str, Point] | None:
    """Return the model's coordinates, if enough buses have them. The others sit on a neighbour.

    A utility's model often places its poles but not its customers, who are half of its buses.
    """
    points = {
        bus.bus_id: (bus.x, bus.y)
        for bus in network.buses
        if bus.x is not None and bus.y is not None
    }
    if len(set(points.values())) < 2 or len(points) < len(network.buses) * LEAST_PLACED:
        return None
    order, parent = _tree(network)
    for bus in order:
        points.setdefault(bus, points.get(parent[bus] or "", next(iter(points.values()))))
    return points
