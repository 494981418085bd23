"""Flow tracing and commons (Rodriguez 2000, 4.2, 4.4 and chapter 7)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from gridsettle.allocation.inputs import (
    LossMethod,
    NetworkMethod,
    Options,
    Share,
    SolvedPeriod,
    use_share,
)
from gridsettle.allocation.methods.flow_graph import FlowGraph
from gridsettle.grid.arrays import Floats, Indices
from gridsettle.grid.solve.power_flow import OperatingPoints
from gridsettle.grid.solve.time_series import BLOCK_VALUES

LOADS, GENERATORS = 1, -1
# Smaller blocks where each connection's whole path is held.
PATH_BLOCK_VALUES = 40_000


def flow_graph(
    period: SolvedPeriod, points: OperatingPoints, columns: Indices, side: int
) -> FlowGraph:
    topology = points.topology
    return FlowGraph.of(
        topology.junctions.of_side,
        side * points.side_power_mva.real,
        period.junctions(topology),
        side * period.mva(columns).real,
        -side * points.junction_supply_mw,
        topology.ends.sides,
    )


def _graphs(
    period: SolvedPeriod, options: Options, commons: bool, values: int = BLOCK_VALUES
) -> Iterator[tuple[Indices, float, FlowGraph]]:
    """Each block of intervals, for each side that pays, with that side's share."""
    shares = (
        {GENERATORS: 1.0}
        if commons
        else {LOADS: 1 - options.generator_share, GENERATORS: options.generator_share}
    )
    for columns, points in period.grid.blocks(values):
        for side, share in shares.items():
            if share:
                graph = flow_graph(period, points, columns, side)
                yield columns, share, graph.in_commons() if commons else graph


def _by_flow(
    period: SolvedPeriod, branch_cost: Floats, options: Options
) -> tuple[SolvedPeriod, Floats]:
    """The intervals that count, and each branch's whole cost spread over them by its flow (5.5)."""
    period = period.most_loaded(options.top_hours_percent)
    flows = period.grid.branch_flows()
    flow = np.maximum(np.abs(flows.from_mw), np.abs(flows.loss_mw - flows.from_mw))
    total = flow.sum(axis=1, keepdims=True)
    flow *= np.divide(
        branch_cost.sum(axis=1, keepdims=True), total, out=np.zeros_like(total), where=total > 0
    )
    return period, flow


def _traced(period: SolvedPeriod, cost: Floats, options: Options, commons: bool = False) -> Floats:
    parts = (
        share * graph.amounts(cost[:, columns])
        for columns, share, graph in _graphs(period, options, commons)
    )
    return sum(parts, np.zeros(len(period.kwh)))


def _method(commons: bool, options: tuple[str, ...]) -> NetworkMethod:
    def allocate(period: SolvedPeriod, branch_cost: Floats, options: Options) -> list[Share]:
        return [
            use_share(period, _traced(*_by_flow(period, branch_cost, options), options, commons))
        ]

    def by_branch(
        period: SolvedPeriod, branch_cost: Floats, options: Options, connections: Indices
    ) -> Any:
        period, cost = _by_flow(period, branch_cost, options)
        graphs = _graphs(period, options, commons, values=PATH_BLOCK_VALUES)
        return sum(
            share * graph.by_branch(cost[:, columns], connections)
            for columns, share, graph in graphs
        )

    return NetworkMethod(allocate, by_branch, options=options)


def _losses(period: SolvedPeriod, options: Options) -> list[Share]:
    cost = period.grid.branch_flows().loss_mw * period.price_per_mwh * period.interval_hours
    return [Share("loss_use", _traced(period, cost, options), period.kwh.sum(axis=1), "kWh")]


def generation_to_load(period: SolvedPeriod) -> Any:
    """Connections by connections: the kWh of each one's demand that each other one injected.

    What is left of a connection's demand came from the supply points.
    """
    everyone = np.arange(len(period.kwh))
    total = sparse.csr_array((everyone.size, everyone.size))
    for columns, points in period.grid.blocks(PATH_BLOCK_VALUES):
        graph = flow_graph(period, points, columns, GENERATORS)
        demand = np.maximum(period.kwh[:, columns], 0)
        at = np.repeat(everyone, columns.size), graph.node_of_connection.ravel()
        drawn = sparse.csr_array((demand.ravel(), at), (everyone.size, graph.other_mw.size))
        total += drawn @ graph.node_shares(everyone)
    return total


TRACING = _method(commons=False, options=("generator_share", "top_hours_percent"))
COMMONS = _method(commons=True, options=("top_hours_percent",))
LOSSES = LossMethod(_losses, options=("generator_share",))
