"""The first solving of a piece: its checks, its rows of the published tables, and its sums."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from gridsettle.data_contracts.grid import BranchIntervals, NodeIntervals
from gridsettle.engine.table_parts import WrittenParts, write_parts
from gridsettle.grid.model.ports import LETTER_OF_NODE
from gridsettle.grid.solve.time_series import BranchFlows, SystemFlows
from gridsettle.metering.findings import Flag
from gridsettle.stages.grid.sections import GridPiece
from gridsettle.stages.grid.solved_piece import SolvedPiece
from gridsettle.stages.grid.solving import require_solvable
from gridsettle.stages.grid.unmetered_demand import Unmetered, unmetered_demand
from gridsettle.stages.grid.voltage_range import Extreme, furthest_voltage
from gridsettle.stages.long_tables import by_element, long_table, whole_ids
from gridsettle.warehouse.store import Store


@dataclass(frozen=True, eq=False)
class PieceFlows:
    """What the whole site needs to know of a piece's power flows.

    system: a row for each of its `intervals`, of quantities that add up over the sections.
    branches: a row for each branch; see `branch_summary`.
    """

    intervals: slice
    branch_rows: WrittenParts
    node_rows: WrittenParts
    system: pl.DataFrame
    branches: pl.DataFrame
    meter_flags: list[Flag]
    regulator_flags: list[Flag]
    furthest: Extreme
    unmetered: Unmetered


def solve_piece(refuses_voltages: bool, store: Store, piece: GridPiece) -> PieceFlows:
    """Solve a piece or refuse it, and write its rows."""
    block = piece.load(store)
    meter_flags = require_solvable(block)
    solved = piece.solve(store, block)
    grid = solved.grid
    furthest = furthest_voltage(solved.bus_voltages, solved.period, refuses_voltages)
    system = grid.system_flows()
    branches = grid.branch_flows()
    month = piece.section.month
    return PieceFlows(
        piece.intervals,
        write_parts(store, month, BranchIntervals, _branch_rows(solved, branches)),
        write_parts(store, month, NodeIntervals, _node_rows(solved)),
        system_sums(solved, system),
        branch_summary(solved, branches),
        meter_flags,
        block.regulating.flags,
        furthest,
        unmetered_demand(block.section.networks, grid, system, solved.period),
    )


def system_sums(solved: SolvedPiece, system: SystemFlows) -> pl.DataFrame:
    """Return a row for each interval, of the quantities that add up over the sections."""
    kwh = solved.meters.energy.kwh
    return pl.DataFrame(
        {
            "supply_mw": system.supply_mw,
            "supply_mvar": system.supply_mvar,
            "loss_mw": system.loss_mw,
            "no_load_loss_mw": solved.grid.no_load_loss_mw(),
            "demand_kwh": kwh.sum(axis=0, where=kwh > 0),
            "generation_kwh": np.abs(kwh.sum(axis=0, where=kwh < 0)),
            "net_kwh": kwh.sum(axis=0),
        }
    )


def branch_summary(solved: SolvedPiece, flows: BranchFlows) -> pl.DataFrame:
    """Return each branch's sum of unsigned flows, its highest figures, and its overloads."""
    is_over = flows.use > 1
    return pl.DataFrame(
        {
            "branch_id": pl.Series(solved.rows.branch_ids, dtype=pl.String),
            "flow_mw": np.abs(flows.from_mw).sum(axis=1),
            "highest_use": flows.use.max(axis=1),
            "highest_current_a": flows.from_current_a.max(axis=1),
            "overloads": is_over.sum(axis=1),
            "first_overload": solved.intervals.start + is_over.argmax(axis=1),
        }
    ).with_columns(pl.when(pl.col("overloads") > 0).then("first_overload"))


def whole_month(summaries: list[pl.DataFrame], interval_count: int) -> pl.DataFrame:
    """Join the blocks of some `branch_summary`, to a row for each branch with its mean_flow_mw."""
    return (
        pl.concat(summaries)
        .group_by("branch_id", maintain_order=True)
        .agg(
            pl.col("highest_use", "highest_current_a").max(),
            pl.col("overloads").sum(),
            pl.col("first_overload").min(),
            mean_flow_mw=pl.col("flow_mw").sort().sum() / interval_count,
        )
    )


def _branch_rows(solved: SolvedPiece, flows: BranchFlows) -> Iterator[pl.DataFrame]:
    """Yield the rows of grid.branch_intervals."""
    return by_element(
        "branch_id",
        solved.rows.branch_ids,
        solved.period,
        lambda part: {
            "p_from_mw": flows.from_mw[part],
            "q_from_mvar": flows.from_mvar[part],
            "current_from_a": flows.from_current_a[part],
            "loss_mw": flows.loss_mw[part],
            "loading_percent": 100 * flows.use[part],
        },
    )


def _node_rows(solved: SolvedPiece) -> Iterator[pl.DataFrame]:
    """Yield the rows of grid.node_intervals, which a balanced network has none of."""
    rows = solved.rows
    if rows.is_balanced:
        return
    nodes = pl.DataFrame(
        [(bus_id, LETTER_OF_NODE.get(node, str(node))) for bus_id, node in rows.bus_terminals],
        ["bus_id", "phase"],
        orient="row",
    )
    for part in whole_ids(nodes["bus_id"], solved.period):
        vm_pu = np.abs(solved.grid.voltage_pu[part])
        yield long_table(nodes[part], solved.period, {"vm_pu": vm_pu})
