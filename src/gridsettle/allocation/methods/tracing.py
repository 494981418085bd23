"""Flow tracing and commons (Rodriguez 2000, 4.2, 4.4 and chapter 7)."""

from collections.abc import Iterator

import numpy as np
import scipy
from pydantic import Field

from gridsettle.allocation.inputs import SolvedPeriod
from gridsettle.allocation.method import LossMethod, NetworkMethod, Options
from gridsettle.allocation.methods.flow_graph import FlowGraph
from gridsettle.allocation.shares import Share, use_share
from gridsettle.grid.arrays import Floats, Indices, Sparse
from gridsettle.grid.solve.power_flow import OperatingPoints
from gridsettle.grid.solve.time_series import BLOCK_VALUES

# The side that pays, as the sign that turns its power into a withdrawal.
LOADS = 1
GENERATORS = -1
# Smaller blocks where each connection's whole path is held.
PATH_BLOCK_VALUES = 40_000


class SideOptions(Options):
    """`generator_share` is the part of the cost that generators bear. Loads bear the rest."""

    generator_share: float = Field(default=0.0, ge=0, le=1)


class HoursOptions(Options):
    """`top_hours_percent` is the part of the intervals that count: those of highest demand."""

    top_hours_percent: float = Field(default=100.0, gt=0, le=100)


class TracingOptions(SideOptions, HoursOptions):
    """Tracing of the network's cost takes both."""


def flow_graph(
    period: SolvedPeriod, points: OperatingPoints, columns: Indices, side: int
) -> FlowGraph:
    """Return the flows of the intervals `columns`, solved as `points`, as one side sees them."""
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
    period: SolvedPeriod, options: Options, values: int = BLOCK_VALUES
) -> Iterator[tuple[Indices, float, FlowGraph]]:
    """Yield each block of intervals, for each side that pays, with that side's share and graph.

    Commons has no choice of side: generators pay, and each common is one node.
    """
    for columns, points in period.grid.blocks(values):
        if not isinstance(options, SideOptions):
            yield columns, 1.0, flow_graph(period, points, columns, GENERATORS).in_commons()
            continue
        shares = {LOADS: 1 - options.generator_share, GENERATORS: options.generator_share}
        for side, share in shares.items():
            if share:
                yield columns, share, flow_graph(period, points, columns, side)


def _flow_mw(period: SolvedPeriod) -> Floats:
    """Return the active power at each branch's sending end, as branches by intervals."""
    flows = period.grid.branch_flows()
    flow_mw: Floats = np.maximum(np.abs(flows.from_mw), np.abs(flows.loss_mw - flows.from_mw))
    return flow_mw


def _weigh(period: SolvedPeriod, options: HoursOptions) -> Floats:
    """Return the sum of each branch's flows in the intervals that count."""
    return _flow_mw(period.most_loaded(options.top_hours_percent)).sum(axis=1)


def _by_flow(
    period: SolvedPeriod, branch_cost: Floats, options: HoursOptions
) -> tuple[SolvedPeriod, Floats]:
    """Return the intervals that count, and each branch's cost spread over them by flow (5.5)."""
    period = period.most_loaded(options.top_hours_percent)
    flow = _flow_mw(period)
    total = flow.sum(axis=1, keepdims=True)
    flow *= np.divide(
        branch_cost.sum(axis=1, keepdims=True), total, out=np.zeros_like(total), where=total > 0
    )
    return period, flow


def _traced(period: SolvedPeriod, cost: Floats, options: Options) -> Floats:
    """Return what each connection pays of `cost`, which is branches by intervals."""
    parts = (
        share * graph.amounts(cost[:, columns])
        for columns, share, graph in _graphs(period, options)
    )
    return sum(parts, np.zeros(len(period.kwh)))


def _allocate(period: SolvedPeriod, branch_cost: Floats, options: HoursOptions) -> list[Share]:
    counted, cost = _by_flow(period, branch_cost, options)
    return [use_share(period, _traced(counted, cost, options))]


def _by_branch(
    period: SolvedPeriod, branch_cost: Floats, options: HoursOptions, connections: Indices
) -> Sparse:
    counted, cost = _by_flow(period, branch_cost, options)
    parts = (
        share * graph.by_branch(cost[:, columns], connections)
        for columns, share, graph in _graphs(counted, options, PATH_BLOCK_VALUES)
    )
    return sum(parts, scipy.sparse.csr_array((len(cost), connections.size)))


def _losses(period: SolvedPeriod, options: SideOptions) -> list[Share]:
    cost = period.grid.branch_flows().loss_mw * period.price_per_mwh * period.interval_hours
    return [Share("loss_use", _traced(period, cost, options), period.kwh.sum(axis=1), "kWh")]


def generation_to_load(period: SolvedPeriod) -> Sparse:
    """Return the kWh of each connection's demand (rows) that each other one injected (columns).

    What is left of a connection's demand came from the supply points.
    """
    everyone = np.arange(len(period.kwh))
    total = scipy.sparse.csr_array((everyone.size, everyone.size))
    for columns, points in period.grid.blocks(PATH_BLOCK_VALUES):
        graph = flow_graph(period, points, columns, GENERATORS)
        demand_kwh = np.maximum(period.kwh[:, columns], 0)
        connection = np.repeat(everyone, columns.size)
        node = graph.node_of_connection.ravel()
        drawn = scipy.sparse.csr_array(
            (demand_kwh.ravel(), (connection, node)), (everyone.size, graph.other_mw.size)
        )
        total += drawn @ graph.node_shares(everyone)
    return total


TRACING = NetworkMethod(_allocate, TracingOptions, _by_branch, weigh=_weigh)
COMMONS = NetworkMethod(_allocate, HoursOptions, _by_branch, weigh=_weigh)
LOSSES = LossMethod(_losses, SideOptions)
