"""Stage: an AC power flow for every interval."""

from dataclasses import asdict
from functools import partial

import numpy as np
import polars as pl

from gridsettle.allocation.inputs import peak_index
from gridsettle.data_contracts.grid import BranchIntervals, DeviceIntervals, NodeIntervals
from gridsettle.data_contracts.metering import MonthFlags
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Computed, Stage
from gridsettle.engine.table_parts import TableKey, WrittenParts
from gridsettle.metering.findings import Flag, flag_rows
from gridsettle.periods import Period
from gridsettle.stages.grid.month_sections import store_sections
from gridsettle.stages.grid.network_parts import month_parts
from gridsettle.stages.grid.outputs import PowerFlowOutput
from gridsettle.stages.grid.piece_flows import PieceFlows, solve_piece, whole_month
from gridsettle.stages.grid.sections import Section
from gridsettle.stages.grid.solving import network_sources
from gridsettle.stages.grid.unmetered_demand import ALL_METERED, unmetered_verdict
from gridsettle.stages.grid.voltage_range import VOLTAGES, voltage_verdict
from gridsettle.stages.metering.outputs import IntervalsOutput, ScadaOutput


def compute_power_flow(
    inputs: MonthInputs, intervals: IntervalsOutput, scada: ScadaOutput
) -> Computed[PowerFlowOutput]:
    """Solve the month's power flows, and publish branch flows and what was noticed."""
    period = inputs.period
    month = store_sections(inputs, intervals, scada.values)
    pieces = [piece for section in month.sections for piece in section.pieces]
    # A month that was issued before there was this refusal must still be verified.
    solve = partial(solve_piece, not inputs.snapshot.as_issued)
    flows = list(inputs.inbox.executor.map(solve, pieces))
    system = _system(flows, period).with_columns(
        network=month.network_index, topology=month.state_index + 1
    )
    summaries = whole_month([piece.branches for piece in flows], period.count)
    branches = month.cut.branches.join(summaries, on="branch_id", maintain_order="left")
    flags = [
        *(flag for piece in flows for flag in piece.meter_flags),
        *month.flags,
        *(flag for piece in flows for flag in piece.regulator_flags),
        *_overloads(branches, period),
    ]
    supply_mw = system["supply_mw"].to_numpy()
    peak = peak_index(supply_mw)
    parts = month_parts(inputs)
    return Computed(
        {
            BranchIntervals: WrittenParts.joined(piece.branch_rows for piece in flows),
            NodeIntervals: WrittenParts.joined(piece.node_rows for piece in flows),
            DeviceIntervals: month.device_rows,
            MonthFlags: flag_rows(flags),
            "system": system,
            "buses": month.cut.buses,
            "branches": branches,
            **_section_tables(month.sections),
        },
        {
            "sections": [asdict(section.files) for section in month.sections],
            "supply_buses": parts.supply_buses,
            "buses": month.cut.buses.height,
            "terminals": 0 if parts.is_balanced else int(parts.buses["terminals"].sum()),
            "topologies": int(month.state_index.max()) + 1,
            "supply_mwh": float(supply_mw.sum()) * period.interval_hours,
            "loss_mwh": float(system["loss_mw"].to_numpy().sum()) * period.interval_hours,
            "peak_mw": float(supply_mw[peak]),
            "peak_at": period.label(peak),
        },
        {
            VOLTAGES: voltage_verdict([piece.furthest for piece in flows]),
            ALL_METERED: unmetered_verdict([piece.unmetered for piece in flows]),
        },
        output=lambda stored: PowerFlowOutput(stored, intervals, month.sections[0].recent),
    )


def _system(flows: list[PieceFlows], period: Period) -> pl.DataFrame:
    """Add up the pieces' quantities in each interval. Null is where one of them has none."""
    names = flows[0].system.columns
    sums = np.zeros((period.count, len(names)))
    for piece in flows:
        sums[piece.intervals] += piece.system.to_numpy()
    return pl.DataFrame(sums, names, orient="row").fill_nan(None)


def _section_tables(sections: list[Section]) -> dict[TableKey, WrittenParts]:
    """Name the files that the sections stand on, so that the store keeps and checks them."""
    files = [section.files for section in sections]
    small = (
        sha256
        for own in files
        for sha256 in (*own.models.values(), own.connections, own.conditions)
    )
    return {
        "sections": WrittenParts(tuple(dict.fromkeys(small))),
        "section_energy": WrittenParts(tuple(sha256 for own in files for sha256 in own.energy)),
    }


def _overloads(branches: pl.DataFrame, period: Period) -> list[Flag]:
    """Flag each branch that is used above its rating, the worst first."""
    overloaded = branches.filter(pl.col("overloads") > 0).sort(
        "highest_use", descending=True, maintain_order=True
    )
    rows = overloaded.select("branch_id", "first_overload", "overloads", "highest_use").rows()
    return [
        (
            "overload",
            branch_id,
            period.instant(first),
            f"Above its rating in {count:,} intervals, up to {highest:.0%}.",
        )
        for branch_id, first, count, highest in rows
    ]


STAGE = Stage(
    PowerFlowOutput,
    "An AC power flow for every interval, with one factorisation for each distinct topology.",
    compute_power_flow,
    network_sources,
    contracts=(BranchIntervals, NodeIntervals, DeviceIntervals, MonthFlags),
    own_checks=(VOLTAGES, ALL_METERED),
    frees_inputs=True,
)
