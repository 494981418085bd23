"""Stage: an AC power flow for every interval."""

import json

import numpy as np
import polars as pl

from gridsettle.allocation.inputs import peak_index
from gridsettle.data_contracts.grid import BranchIntervals
from gridsettle.data_contracts.metering import Flags
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Check, Computed, Stage
from gridsettle.grid.solve.time_series import BranchFlows, GridSeries
from gridsettle.metering.findings import Flag, flag_rows
from gridsettle.periods import Period
from gridsettle.stages.grid.outputs import (
    PowerFlowOutput,
)
from gridsettle.stages.grid.solving import network_sources, solve_month
from gridsettle.stages.long_tables import by_element, in_parts
from gridsettle.stages.metering.outputs import (
    IntervalsOutput,
    ScadaOutput,
)
from gridsettle.warehouse.catalog import Severity

VOLTAGES = Check(
    "voltages_plausible",
    Severity.STOPS_NOTHING,
    "Every energised bus stays within 20% of its nominal voltage.",
    "Check the units of the readings and of the network's impedances.",
)


def compute_power_flow(
    inputs: MonthInputs, intervals: IntervalsOutput, scada: ScadaOutput
) -> Computed[PowerFlowOutput]:
    """Solve the month's power flows, and publish branch flows and what was noticed."""
    period = inputs.period
    solution = solve_month(inputs, scada.values, intervals.energy)
    grid = solution.grid
    networks = solution.networks
    system = grid.system_flows()
    branches = grid.branch_flows()
    supply_mw = system.supply_mw
    peak = peak_index(supply_mw)
    return Computed(
        {
            BranchIntervals: by_element(
                "branch_id",
                solution.branch_ids,
                period,
                lambda part: {
                    "p_from_mw": branches.from_mw[part],
                    "q_from_mvar": branches.from_mvar[part],
                    "current_from_a": branches.from_current_a[part],
                    "loss_mw": branches.loss_mw[part],
                    "loading_percent": 100 * branches.use[part],
                },
            ),
            Flags: flag_rows([*solution.flags, *_overloads(branches, solution.branch_ids, period)]),
            "voltages": (
                pl.DataFrame(
                    {
                        "real": grid.voltage_pu[part].real.ravel(),
                        "imaginary": grid.voltage_pu[part].imag.ravel(),
                    }
                )
                for part in in_parts(len(solution.bus_ids), period)
            ),
            "networks": pl.DataFrame(
                {"records": [json.dumps(network.to_records()) for network in networks]}
            ),
            "system": pl.DataFrame(
                {
                    "supply_mw": supply_mw,
                    "supply_mvar": system.supply_mvar,
                    "loss_mw": system.loss_mw,
                    "no_load_loss_mw": pl.Series(system.no_load_loss_mw).fill_nan(None),
                    "network": solution.network_index,
                    "topology": grid.topology_index + 1,
                }
            ),
        },
        {
            "states": [
                (index, dict(closed), dict(taps)) for index, closed, taps in solution.states
            ],
            "buses": len(solution.bus_ids),
            "topologies": len(solution.states),
            "supply_mwh": float(supply_mw.sum()) * period.interval_hours,
            "loss_mwh": float(system.loss_mw.sum()) * period.interval_hours,
            "peak_mw": float(supply_mw[peak]),
            "peak_at": period.label(peak),
        },
        {VOLTAGES: _voltage_verdict(grid, solution.bus_ids, period)},
        output=lambda stored: PowerFlowOutput(stored, intervals, networks, grid),
    )


def _overloads(branches: BranchFlows, branch_ids: list[str], period: Period) -> list[Flag]:
    over = branches.use > 1
    return [
        (
            "overload",
            branch_ids[row],
            period.instant(over[row].argmax()),
            f"Above its rating in {over[row].sum():,} intervals, up to "
            f"{branches.use[row].max():.0%}.",
        )
        for row in np.flatnonzero(over.any(axis=1))
    ]


def _voltage_verdict(grid: GridSeries, bus_ids: list[str], period: Period) -> tuple[bool, str]:
    vm_pu = np.abs(grid.voltage_pu)
    vm_pu[vm_pu == 0] = 1
    extremes = (np.unravel_index(at, vm_pu.shape) for at in (vm_pu.argmin(), vm_pu.argmax()))
    bus, at = max(extremes, key=lambda where: abs(vm_pu[where] - 1))
    return bool(abs(vm_pu[bus, at] - 1) <= 0.2), (
        f"The furthest from nominal is {vm_pu[bus, at]:.4f} pu, at bus {bus_ids[bus]} on "
        f"{period.label(int(at))}."
    )


STAGE = Stage(
    PowerFlowOutput,
    "An AC power flow for every interval, with one factorisation for each distinct topology.",
    compute_power_flow,
    network_sources,
    contracts=(BranchIntervals, Flags),
    own_checks=(VOLTAGES,),
)
