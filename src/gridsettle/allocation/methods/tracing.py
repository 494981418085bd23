"""Flow tracing and commons (Rodriguez 2000, 4.2, 4.4 and chapter 7)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from gridsettle.allocation.inputs import LossMethod, NetworkMethod, Options, Share, Study, use_share
from gridsettle.allocation.methods.flow_graph import FlowGraph
from gridsettle.grid.arrays import Floats, Indices
from gridsettle.grid.solve.power_flow import OperatingPoints
from gridsettle.grid.solve.time_series import BLOCK_VALUES

LOADS, GENERATORS = 1, -1
# Smaller blocks where each user's whole path is held.
PATH_BLOCK_VALUES = 40_000


def flow_graph(study: Study, points: OperatingPoints, columns: Indices, side: int) -> FlowGraph:
    nodes, mva = study.users_at(points, columns)
    return FlowGraph.of(
        points.topology.node_of_end,
        side * points.end_power_mva.real,
        nodes,
        side * mva.real,
        -side * points.node_supply_mw,
    )


def _graphs(
    study: Study, options: Options, commons: bool, values: int = BLOCK_VALUES
) -> Iterator[tuple[Indices, float, FlowGraph]]:
    """Each block of intervals, for each side that pays, with that side's share."""
    shares = (
        {GENERATORS: 1.0}
        if commons
        else {LOADS: 1 - options.generator_share, GENERATORS: options.generator_share}
    )
    for columns, points in study.grid.blocks(values):
        for side, share in shares.items():
            if share:
                graph = flow_graph(study, points, columns, side)
                yield columns, share, graph.in_commons() if commons else graph


def _by_flow(study: Study, branch_cost: Floats, options: Options) -> tuple[Study, Floats]:
    """The intervals that count, and each branch's whole cost spread over them by its flow (5.5)."""
    study = study.most_loaded(options.top_hours_percent)
    flows = study.grid.branch_flows()
    flow = np.maximum(np.abs(flows.from_mw), np.abs(flows.loss_mw - flows.from_mw))
    total = flow.sum(axis=1, keepdims=True)
    flow *= np.divide(
        branch_cost.sum(axis=1, keepdims=True), total, out=np.zeros_like(total), where=total > 0
    )
    return study, flow


def _traced(study: Study, cost: Floats, options: Options, commons: bool = False) -> Floats:
    parts = (
        share * graph.amounts(cost[:, columns])
        for columns, share, graph in _graphs(study, options, commons)
    )
    return sum(parts, np.zeros(len(study.kwh)))


def _method(commons: bool, options: tuple[str, ...]) -> NetworkMethod:
    def allocate(study: Study, branch_cost: Floats, options: Options) -> list[Share]:
        return [use_share(study, _traced(*_by_flow(study, branch_cost, options), options, commons))]

    def by_branch(study: Study, branch_cost: Floats, options: Options, users: Indices) -> Any:
        study, cost = _by_flow(study, branch_cost, options)
        graphs = _graphs(study, options, commons, values=PATH_BLOCK_VALUES)
        return sum(
            share * graph.by_branch(cost[:, columns], users) for columns, share, graph in graphs
        )

    return NetworkMethod(allocate, by_branch, options=options)


def _losses(study: Study, options: Options) -> list[Share]:
    cost = study.grid.branch_flows().loss_mw * study.price_per_mwh * study.interval_hours
    return [Share("loss_use", _traced(study, cost, options), study.kwh.sum(axis=1), "kWh")]


def generation_to_load(study: Study) -> Any:
    """Users by users: the kWh of each one's demand that each other one injected.

    What is left of a user's demand came from the supply points.
    """
    everyone = np.arange(len(study.kwh))
    total = sparse.csr_array((everyone.size, everyone.size))
    for columns, points in study.grid.blocks(PATH_BLOCK_VALUES):
        graph = flow_graph(study, points, columns, GENERATORS)
        demand = np.maximum(study.kwh[:, columns], 0)
        at = np.repeat(everyone, columns.size), graph.node_of_user.ravel()
        drawn = sparse.csr_array((demand.ravel(), at), (everyone.size, graph.other_mw.size))
        total += drawn @ graph.node_shares(everyone)
    return total


TRACING = _method(commons=False, options=("generator_share", "top_hours_percent"))
COMMONS = _method(commons=True, options=("top_hours_percent",))
LOSSES = LossMethod(_losses, options=("generator_share",))
