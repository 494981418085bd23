"""The meters of generators that control a voltage.

The power flow finds such a generator's reactive power, within limits that bound all of it. Its
metered kvarh is the same power, so it must not enter a second time.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridsettle.errors import first_few
from gridsettle.grid.arrays import NO_NODE, Complexes, Flags, Indices
from gridsettle.grid.model.balanced import Regulator
from gridsettle.grid.model.topology import Topology
from gridsettle.grid.solve.time_series import GridSeries
from gridsettle.metering.findings import Flag
from gridsettle.stages.grid.meter_points import MeterPoints


@dataclass(frozen=True, eq=False)
class RegulatingMeters:
    """`row` is connections by topologies: the row of a meter's regulator, or NO_NODE."""

    meters: MeterPoints
    row: Indices
    flags: list[Flag]

    @classmethod
    def of(cls, meters: MeterPoints, topologies: Sequence[Topology]) -> "RegulatingMeters":
        """Find each regulator's meters, and flag where there are more than regulators."""
        connections = meters.energy.connections
        row = np.full((connections.height, len(topologies)), NO_NODE)
        doubtful: dict[str, str] = {}
        for index, topology in enumerate(topologies):
            regulators = topology.regulators
            on_node = _connections_on(meters, topology)
            for place, units in enumerate(regulators.units):
                generators = [unit for unit in units if not unit.is_compensator]
                own = _meters_of(generators, on_node[regulators.node[place]], meters)
                row[own, index] = place
                meter_ids = sorted({meters.meter_id(connection) for connection in own})
                matters = not regulators.is_alone[place, 0] or any(map(_is_limited, generators))
                if matters and len(meter_ids) > len(generators) and meters.energy.kvarh[own].any():
                    doubtful[generators[0].regulator_id] = first_few(meter_ids)
        flags: list[Flag] = [
            (
                "file_note",
                "meters.csv",
                None,
                f"The meters {meter_ids} all count as those of {regulator_id}, so its voltage "
                "control replaces their kvarh. If one is not, give its own meter that id.",
            )
            for regulator_id, meter_ids in doubtful.items()
        ]
        return cls(meters, row, flags)

    def withdrawal_mva(self, topology_index: Indices) -> Complexes:
        """Sum the meters' power at each point, without these kvarh: points by intervals."""
        own = np.flatnonzero((self.row != NO_NODE).any(axis=1))
        kvarh = self.meters.energy.kvarh
        if kvarh[own].any():
            kvarh = kvarh.copy()
            kvarh[own] *= self.row[own][:, topology_index] == NO_NODE
        return self.meters.withdrawal_mva(kvarh)

    def overruled(self, grid: GridSeries) -> tuple[Indices, Flags]:
        """Return these connections, and by intervals where their kvarh must not be priced.

        A generator that holds a voltage alone makes its bus's reactive rates zero. At a limit, or
        beside others, the bus has such rates, but the generator's reading still moves nothing.
        """
        own = np.flatnonzero((self.row != NO_NODE).any(axis=1))
        overruled = np.zeros((own.size, grid.count), bool)
        for intervals, points in grid.blocks() if own.size else ():
            row = self.row[own, grid.topology_index[intervals[0]]]
            regulating = np.flatnonzero(row != NO_NODE)
            absorbs = points.control.is_within & points.topology.regulators.is_alone
            overruled[np.ix_(regulating, intervals)] = ~absorbs[row[regulating]]
        return own, overruled


def _connections_on(meters: MeterPoints, topology: Topology) -> dict[int, list[int]]:
    """Return the connections on each regulating node."""
    nodes = topology.junctions.of_point[meters.point_of_connection]
    on_node = defaultdict(list)
    for connection in np.flatnonzero(np.isin(nodes, topology.regulators.node)).tolist():
        if meters.is_in_network[connection]:
            on_node[nodes[connection]].append(connection)
    return on_node


def _meters_of(generators: list[Regulator], on_node: list[int], meters: MeterPoints) -> list[int]:
    """Pick the meters that have the generators' ids, and for the rest go by the meters' kind."""
    ids = {generator.regulator_id for generator in generators}
    named = [connection for connection in on_node if meters.meter_id(connection) in ids]
    if ids <= {meters.meter_id(connection) for connection in named}:
        return named
    kinds = meters.energy.connections["kind"]
    for kind in ("generator", "storage"):
        if others := [other for other in on_node if kinds[other] == kind and other not in named]:
            return named + others
    return named


def _is_limited(generator: Regulator) -> bool:
    return generator.min_q_mvar is not None or generator.max_q_mvar is not None
