"""Measured branch flows and bus voltages, beside those that the power flow computed."""

from collections.abc import Iterator
from operator import attrgetter

import numpy as np
import polars as pl

from gridsettle.engine.stage import Check
from gridsettle.errors import first_few
from gridsettle.grid.arrays import Floats
from gridsettle.grid.model.topology import Topology
from gridsettle.site.settings import Settings
from gridsettle.stages.grid.conditions import Conditions
from gridsettle.stages.grid.outputs import PowerFlowOutput
from gridsettle.stages.grid.sections import GridPiece
from gridsettle.stages.grid.solved_piece import SolvedPiece
from gridsettle.stages.metering.outputs import ScadaValues
from gridsettle.warehouse.catalog import Severity
from gridsettle.warehouse.store import Store

AGREEMENT = Check(
    "scada_agrees_with_power_flow",
    Severity.STOPS_NOTHING,
    "Measured branch flows and voltages are, on average, close to the computed ones.",
    "Look at grid.scada_comparison for a wrong switch state, tap, bus or sign.",
)
BRANCH_QUANTITIES = {
    "branch_power": attrgetter("from_mw"),
    "branch_reactive_power": attrgetter("from_mvar"),
    "branch_current": attrgetter("from_current_a"),
}


def compare_with_scada(scada: ScadaValues, power_flow: PowerFlowOutput) -> pl.DataFrame:
    """Return the rows of grid.scada_comparison: one for each point and measured interval."""
    if scada.rows.is_empty():
        return pl.DataFrame()
    of_buses = scada.rows.filter(measures="bus_voltage").join(
        power_flow.buses, left_on="element_id", right_on="bus_id", maintain_order="left"
    )
    of_branches = scada.rows.filter(pl.col("measures").is_in(list(BRANCH_QUANTITIES))).join(
        power_flow.branches.select(element_id="branch_id", section="section"),
        on="element_id",
        maintain_order="left",
    )
    by_section = pl.concat([of_buses, of_branches]).partition_by("section", as_dict=True)
    pieces = (
        (piece, ScadaValues(by_section[piece.section.number,]))
        for piece in power_flow.pieces(number for (number,) in by_section)
    )
    frames = list(power_flow.map(_compare_piece, pieces))
    return pl.concat(frames).sort("tag", "interval_start") if frames else pl.DataFrame()


def _compare_piece(store: Store, measured: tuple[GridPiece, ScadaValues]) -> pl.DataFrame:
    """Return a piece's rows, given the whole month of its section's points."""
    piece, scada = measured
    solved = piece.solve(store)
    of_month = piece.section.conditions(store)
    return pl.concat([*_bus_voltages(scada, solved), *_branch_flows(scada, solved, of_month)])


def _beside(rows: pl.DataFrame, computed: Floats, base: float) -> pl.DataFrame:
    """Add the computed values to a point's rows. `base` is 100%, in the point's unit."""
    return (
        rows.with_columns(measured="value", computed=computed)
        .with_columns(deviation_percent=100 * (pl.col("measured") - pl.col("computed")) / base)
        .drop_nulls("measured")
    )


def _bus_voltages(scada: ScadaValues, solved: SolvedPiece) -> Iterator[pl.DataFrame]:
    networks = solved.block.section.networks
    nominal_kv = {bus.bus_id: bus.nominal_kv for network in networks for bus in network.buses}
    for bus_id, rows in scada.points("bus_voltage").items():
        base = nominal_kv[bus_id] if rows["unit"][0] == "kV" else 1
        row = solved.rows.row_of_bus[bus_id]
        vm_pu = np.abs(solved.bus_voltages.phasor_pu(slice(row, row + 1))[0])
        yield _beside(rows[solved.intervals], vm_pu * base, base)


def _branch_flows(
    scada: ScadaValues, solved: SolvedPiece, of_month: Conditions
) -> Iterator[pl.DataFrame]:
    by_measure = {measures: scada.points(measures) for measures in BRANCH_QUANTITIES}
    if not any(by_measure.values()):
        return
    flows = solved.grid.branch_flows()
    section = solved.block.section
    in_model = [{branch.branch_id for branch in model.branches} for model in section.networks]
    for measures, points in by_measure.items():
        for branch_id, rows in points.items():
            row = solved.rows.row_of_branch[branch_id]
            first = next(state for state in of_month.states if branch_id in in_model[state.network])
            rating = _rating(section.states.topology(first), row, measures)
            yield _beside(rows[solved.intervals], BRANCH_QUANTITIES[measures](flows)[row], rating)


def _rating(topology: Topology, branch: int, measures: str) -> float:
    """Return the rating of a branch's from end, in the unit of what is measured there."""
    ends = topology.ends
    at_from = np.flatnonzero((ends.branch == branch) & (ends.side == 0))
    rating_pu = ends.rating_pu[at_from[0]]
    if measures == "branch_current":
        return rating_pu * ends.base_a[at_from[0]]
    # Each phase conductor carries its rating.
    live_nodes = topology.node_of_terminal[topology.energised_terminals]
    return rating_pu * max(np.isin(ends.node[at_from], live_nodes).sum(), 1)


def agreement_verdict(settings: Settings, comparison: pl.DataFrame) -> tuple[bool, str]:
    """Say whether every point's mean deviation is within its limit, and name the worst."""
    if comparison.is_empty():
        return True, "No branch flow or bus voltage is measured."
    rules = settings.validation
    limit = (
        pl.when(measures="bus_voltage")
        .then(rules.max_voltage_deviation_percent)
        .otherwise(rules.max_flow_deviation_percent)
    )
    points = (
        comparison.group_by("tag", "measures")
        .agg(mean=pl.col("deviation_percent").abs().mean())
        .sort("mean", "tag", descending=[True, False])
    )
    beyond = points.filter(pl.col("mean") > limit)
    listed = first_few(
        (
            f"{tag} by {mean:.2f}%"
            for tag, _, mean in (beyond if beyond.height else points).iter_rows()
        ),
        3,
    )
    return (
        beyond.is_empty(),
        f"On average, of rating or nominal voltage, these deviate most: {listed}.",
    )
