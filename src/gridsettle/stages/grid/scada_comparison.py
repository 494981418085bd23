"""Measured branch flows and bus voltages, beside those that the power flow computed."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from gridsettle.engine.stage import Check
from gridsettle.errors import first_few
from gridsettle.grid.arrays import Floats
from gridsettle.site.settings import Settings
from gridsettle.stages.grid.outputs import (
    BranchQuantity,
    PowerFlowOutput,
)
from gridsettle.stages.metering.outputs import (
    ScadaValues,
)
from gridsettle.warehouse.catalog import Severity

AGREEMENT = Check(
    "scada_agrees_with_power_flow",
    Severity.STOPS_NOTHING,
    "Measured branch flows and voltages are, on average, close to the computed ones.",
    "Look at grid.scada_comparison for a wrong switch state, tap, bus or sign.",
)
BRANCH_QUANTITIES: dict[str, BranchQuantity] = {
    "branch_power": "p_from_mw",
    "branch_reactive_power": "q_from_mvar",
    "branch_current": "current_from_a",
}


def compare_with_scada(scada: ScadaValues, power_flow: PowerFlowOutput) -> pl.DataFrame:
    """Return the rows of grid.scada_comparison: one for each point and measured interval."""
    if scada.rows.is_empty():
        return pl.DataFrame()
    frames = [*_bus_voltages(scada, power_flow), *_branch_flows(scada, power_flow)]
    return pl.concat(frames) if frames else pl.DataFrame()


def _beside(rows: pl.DataFrame, computed: Floats, base: float) -> pl.DataFrame:
    """Add the computed values to a point's rows. `base` is 100%, in the point's unit."""
    return (
        rows.with_columns(measured="value", computed=computed)
        .with_columns(deviation_percent=100 * (pl.col("measured") - pl.col("computed")) / base)
        .drop_nulls("measured")
    )


def _bus_voltages(scada: ScadaValues, power_flow: PowerFlowOutput) -> Iterator[pl.DataFrame]:
    nominal_kv = {
        bus.bus_id: bus.nominal_kv for network in power_flow.networks for bus in network.buses
    }
    for bus_id, rows in scada.points("bus_voltage").items():
        if bus_id in nominal_kv:
            base = nominal_kv[bus_id] if rows["unit"][0] == "kV" else 1
            row = power_flow.rows.row_of_bus[bus_id]
            vm_pu = np.abs(power_flow.bus_voltages.phasor_pu(slice(row, row + 1))[0])
            yield _beside(rows, vm_pu * base, base)


def _branch_flows(scada: ScadaValues, power_flow: PowerFlowOutput) -> Iterator[pl.DataFrame]:
    for measures, quantity in BRANCH_QUANTITIES.items():
        points = {
            branch_id: rows
            for branch_id, rows in scada.points(measures).items()
            if branch_id in power_flow.branch_ids
        }
        if not points:
            continue
        computed = power_flow.branch_matrix(quantity)
        grid = power_flow.grid
        for branch_id, rows in points.items():
            row = power_flow.branch_ids.index(branch_id)
            first_interval = power_flow.branch_exists[row].argmax()
            topology = grid.topologies[grid.topology_index[first_interval]]
            ends = topology.ends
            live_nodes = topology.node_of_terminal[topology.energised_terminals]
            at_from = np.flatnonzero((ends.branch == row) & (ends.side == 0))
            rating_pu = ends.rating_pu[at_from[0]]
            if measures == "branch_current":
                rating = rating_pu * ends.base_a[at_from[0]]
            else:  # each phase conductor carries its rating
                rating = rating_pu * max(np.isin(ends.node[at_from], live_nodes).sum(), 1)
            yield _beside(rows, computed[row], rating)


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
