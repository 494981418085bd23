"""Stage: an AC power flow for every interval."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from gridsettle.allocation.inputs import peak_index
from gridsettle.data_contracts.grid import BranchIntervals, DeviceIntervals, NodeIntervals
from gridsettle.data_contracts.metering import MonthFlags
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Computed, Stage
from gridsettle.grid.model.ports import LETTER_OF_NODE
from gridsettle.grid.model.rows import GridRows
from gridsettle.grid.solve.bus_voltages import BusVoltages
from gridsettle.grid.solve.time_series import BranchFlows, GridSeries
from gridsettle.metering.findings import Flag, flag_rows
from gridsettle.periods import Period
from gridsettle.stages.grid.outputs import (
    PowerFlowOutput,
    network_rows,
    state_facts,
)
from gridsettle.stages.grid.solving import network_sources, solve_month
from gridsettle.stages.grid.unmetered_demand import ALL_METERED, unmetered_verdict
from gridsettle.stages.grid.voltage_range import VOLTAGES, judge_voltages
from gridsettle.stages.long_tables import by_element, in_parts, long_table, whole_ids
from gridsettle.stages.metering.outputs import (
    IntervalsOutput,
    ScadaOutput,
)


def compute_power_flow(
    inputs: MonthInputs, intervals: IntervalsOutput, scada: ScadaOutput
) -> Computed[PowerFlowOutput]:
    """Solve the month's power flows, and publish branch flows and what was noticed."""
    period = inputs.period
    solution = solve_month(inputs, scada.values, intervals.energy)
    grid = solution.grid
    rows = solution.meters.rows
    # A month that was issued before there was this refusal must still be verified.
    voltages = judge_voltages(BusVoltages(grid, rows), period, not inputs.snapshot.as_issued)
    system = grid.system_flows()
    branches = grid.branch_flows()
    supply_mw = system.supply_mw
    peak = peak_index(supply_mw)
    return Computed(
        {
            BranchIntervals: by_element(
                "branch_id",
                rows.branch_ids,
                period,
                lambda part: {
                    "p_from_mw": branches.from_mw[part],
                    "q_from_mvar": branches.from_mvar[part],
                    "current_from_a": branches.from_current_a[part],
                    "loss_mw": branches.loss_mw[part],
                    "loading_percent": 100 * branches.use[part],
                },
            ),
            NodeIntervals: _node_rows(grid, rows, period),
            DeviceIntervals: solution.devices.rows,
            MonthFlags: flag_rows(
                [*solution.flags, *_overloads(branches, rows.branch_ids, period)]
            ),
            "voltages": (
                pl.DataFrame(
                    {
                        "real": grid.voltage_pu[part].real.ravel(),
                        "imaginary": grid.voltage_pu[part].imag.ravel(),
                    }
                )
                for part in in_parts(len(grid.voltage_pu), period)
            ),
            "networks": network_rows(solution.networks),
            "system": pl.DataFrame(
                {
                    "supply_mw": supply_mw,
                    "supply_mvar": system.supply_mvar,
                    "loss_mw": system.loss_mw,
                    "no_load_loss_mw": pl.Series(grid.no_load_loss_mw()).fill_nan(None),
                    "network": solution.network_index,
                    "topology": grid.topology_index + 1,
                }
            ),
        },
        {
            "states": state_facts(solution.states),
            "devices": rows.device_ids,
            "buses": len(rows.bus_ids),
            "topologies": len(solution.states),
            "supply_mwh": float(supply_mw.sum()) * period.interval_hours,
            "loss_mwh": float(system.loss_mw.sum()) * period.interval_hours,
            "peak_mw": float(supply_mw[peak]),
            "peak_at": period.label(peak),
        },
        {
            VOLTAGES: voltages,
            ALL_METERED: unmetered_verdict(solution.networks, grid, system, period),
        },
        output=lambda stored: PowerFlowOutput(stored, intervals, solution),
    )


def _overloads(branches: BranchFlows, branch_ids: list[str], period: Period) -> list[Flag]:
    """Flag each branch that is used above its rating, the worst first."""
    highest = branches.use.max(axis=1, initial=0)
    flags: list[Flag] = []
    for row in sorted(np.flatnonzero(highest > 1), key=lambda row: -highest[row]):
        over = branches.use[row] > 1
        detail = f"Above its rating in {over.sum():,} intervals, up to {highest[row]:.0%}."
        flags.append(("overload", branch_ids[row], period.instant(over.argmax()), detail))
    return flags


def _node_rows(grid: GridSeries, rows: GridRows, period: Period) -> Iterator[pl.DataFrame]:
    """Yield the rows of grid.node_intervals, which a balanced network has none of."""
    if rows.is_balanced:
        return
    nodes = pl.DataFrame(
        [(bus_id, LETTER_OF_NODE.get(node, str(node))) for bus_id, node in rows.bus_terminals],
        ["bus_id", "phase"],
        orient="row",
    )
    for part in whole_ids(nodes["bus_id"], period):
        yield long_table(nodes[part], period, {"vm_pu": np.abs(grid.voltage_pu[part])})


STAGE = Stage(
    PowerFlowOutput,
    "An AC power flow for every interval, with one factorisation for each distinct topology.",
    compute_power_flow,
    network_sources,
    contracts=(BranchIntervals, NodeIntervals, DeviceIntervals, MonthFlags),
    own_checks=(VOLTAGES, ALL_METERED),
)
