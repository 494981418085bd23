"""Where to draw each bus."""

from collections import defaultdict, deque

from gridsettle.grid.model.rows import AnyNetwork
from gridsettle.grid.model.unbalanced import UnbalancedNetwork

Point = tuple[float, float]


def links(network: AnyNetwork) -> list[tuple[str | None, str, str, bool]]:
    """Branches and closed bus ties: the branch's id, its ends, and whether it is closed."""
    if isinstance(network, UnbalancedNetwork):
        return [
            (branch.branch_id, branch.from_bus, far_bus, branch.is_closed)
            for branch in network.branches
            for far_bus in branch.bus_ids[1:]
        ]
    opened = {one.branch_id for one in network.switches if not one.closed}
    return [
        *(
            (b.branch_id, b.from_bus, b.to_bus, b.in_service and b.branch_id not in opened)
            for b in network.branches
        ),
        *(
            (None, one.bus_id, one.to_bus, True)
            for one in network.switches
            if one.to_bus and one.closed
        ),
    ]


def _tree(network: AnyNetwork) -> tuple[list[str], dict[str, str | None]]:
    """Buses breadth first from the supply points, then any that are cut off; and their parents."""
    neighbours = defaultdict(list)
    for _, one, other, closed in links(network):
        if closed:
            neighbours[one].append(other)
            neighbours[other].append(one)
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
    """Distance from the supply runs left to right, and each end of a feeder has a row."""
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
        used[bus], depth[bus] = used[above], depth[above] + 1
        used[above] += rows[bus]
        points[bus] = float(depth[bus]), -(used[bus] + rows[bus] / 2)
    return points


def map_layout(network: AnyNetwork) -> dict[str, Point] | None:
    """The model's coordinates, if enough buses have them. The others sit on a neighbour.

    A utility's model often places its poles but not its customers, who are half of its buses.
    """
    points = {
        bus.bus_id: (bus.x, bus.y)
        for bus in network.buses
        if bus.x is not None and bus.y is not None
    }
    if len(set(points.values())) < 2 or len(points) < len(network.buses) / 4:
        return None
    order, parent = _tree(network)
    for bus in order:
        points.setdefault(bus, points.get(parent[bus] or "", next(iter(points.values()))))
    return points
