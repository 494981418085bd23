"""Stage: an AC power flow for every interval."""

import json
from collections.abc import Sequence

import numpy as np
import polars as pl

from gridsettle.allocation.inputs import peak_index
from gridsettle.data_contracts.grid import BranchIntervals
from gridsettle.data_contracts.metering import Flags
from gridsettle.digests import digest
from gridsettle.engine.code_version import SOLVING
from gridsettle.engine.runner import Check, MonthRun, Output, Stage
from gridsettle.errors import SettlementError, first_few
from gridsettle.grid import arrays
from gridsettle.grid.model.switching import State, StateTable
from gridsettle.grid.solve.time_series import BranchFlows, GridSeries, energised, solve_series
from gridsettle.metering.findings import Flag, flag_rows
from gridsettle.periods import Period
from gridsettle.stages.grid.network_model import (
    check_tags,
    dated_networks,
    supply_voltages,
    tap_positions,
)
from gridsettle.stages.long_tables import by_element, in_parts
from gridsettle.stages.results import branch_ids_of, bus_ids_of

VOLTAGES = Check(
    "voltages_plausible",
    "nothing",
    "Every energised bus stays within 20% of its nominal voltage.",
    "Check the units of the readings and of the network's impedances.",
)


def _sources(run: MonthRun) -> dict[str, str]:
    dated = dated_networks(run)
    return {
        f"network: {name}": digest(first, run.snapshot.network_digest(name))
        for name, first in zip(dated.names, dated.first, strict=True)
    }


def _compute(run: MonthRun) -> Output:
    period, dated = run.period, dated_networks(run)
    networks = [run.snapshot.network(name) for name in dated.names]
    network_index = dated.index(period.count)
    run.results.remember(networks=networks)
    check_tags(run)
    table = StateTable(networks, bus_ids_of(networks), branch_ids_of(networks))
    flags = _unknown_buses(run, table.bus_ids)
    states, state_index, outages = _states(run, table, network_index)
    voltages, absurd = supply_voltages(run, networks)

    grid, converged = solve_series(
        [table.topology(state) for state in states],
        state_index,
        run.results.withdrawal_mva(table.bus_ids),
        [(table.bus_ids.index(bus_id), vm_pu) for bus_id, vm_pu in voltages.items()],
        executor=run.results.executor,
    )
    if not converged.all():
        raise _divergence(run, np.flatnonzero(~converged))
    # What later stages would read back, bit for bit.
    run.results.remember(grid=grid)
    system, branches = grid.system_flows(), grid.branch_flows()
    supply_mw, peak = system.supply_mw, peak_index(system.supply_mw)
    return Output(
        {
            BranchIntervals: by_element(
                "branch_id",
                table.branch_ids,
                period,
                lambda part: {
                    "p_from_mw": branches.from_mw[part],
                    "q_from_mvar": branches.from_mvar[part],
                    "current_from_a": branches.from_current_a[part],
                    "loss_mw": branches.loss_mw[part],
                    "loading_percent": 100 * branches.use[part],
                },
            ),
            Flags: flag_rows([*flags, *outages, *absurd, *_overloads(branches, table, period)]),
            "voltages": (
                pl.DataFrame(
                    {
                        "real": grid.voltage_pu[part].real.ravel(),
                        "imaginary": grid.voltage_pu[part].imag.ravel(),
                    }
                )
                for part in in_parts(len(table.bus_ids), period)
            ),
            "networks": pl.DataFrame(
                {"records": [json.dumps(one.to_records()) for one in networks]}
            ),
            "system": pl.DataFrame(
                {
                    "supply_mw": supply_mw,
                    "supply_mvar": system.supply_mvar,
                    "loss_mw": system.loss_mw,
                    "no_load_loss_mw": pl.Series(system.no_load_loss_mw).fill_nan(None),
                    "network": network_index,
                    "topology": state_index + 1,
                }
            ),
        },
        {
            "states": [(index, dict(closed), dict(taps)) for index, closed, taps in states],
            "buses": len(table.bus_ids),
            "topologies": len(states),
            "supply_mwh": float(supply_mw.sum()) * period.interval_hours,
            "loss_mwh": float(system.loss_mw.sum()) * period.interval_hours,
            "peak_mw": float(supply_mw[peak]),
            "peak_at": period.label(peak),
        },
        {VOLTAGES: _voltage_verdict(grid, table, period)},
    )


def _carrying(run: MonthRun) -> arrays.Flags:
    kwh, kvarh = run.results.energy
    carrying: arrays.Flags = (kwh != 0) | (kvarh != 0)
    return carrying


def _unknown_buses(run: MonthRun, bus_ids: Sequence[str]) -> list[Flag]:
    connections = run.results.connections.with_columns(
        carrying=np.asarray(_carrying(run).any(axis=1))
    )
    lost = connections.filter(~pl.col("bus_id").is_in(list(bus_ids)))
    if (loaded := lost.filter("carrying")).height:
        listed = first_few(
            f"{meter} (bus {bus})" for meter, bus in loaded.select("meter_id", "bus_id").iter_rows()
        )
        raise SettlementError(
            f"Meter {listed} carries energy on a bus that the network does not have.",
            "Correct its bus_id, or add the bus to the network model.",
            "meters.csv",
        )
    return [
        ("unknown_bus", meter, None, f"Bus {bus} is not in the network.")
        for meter, bus in lost.select("meter_id", "bus_id").iter_rows()
    ]


def _states(
    run: MonthRun, table: StateTable, network_index: arrays.Indices
) -> tuple[list[State], arrays.Indices, list[Flag]]:
    """A switch has the state that it held for most of an interval.

    Where that strands a meter's energy, the supply failed or returned within the interval, and
    every switch that was closed for part of it counts as closed.
    """
    shares = {
        name: rows["value"].to_numpy() for name, rows in run.results.scada("switch_state").items()
    }
    taps = tap_positions(run, list(table.networks))
    bus_of_connection, carrying = run.results.bus_of_connection(table.bus_ids), _carrying(run)
    relaxed = np.zeros(run.period.count, bool)
    for _ in range(2):
        closed = {
            name: np.where(relaxed, np.ceil(share), np.floor(share + 0.5))
            for name, share in shares.items()
        }
        states, index = table.states(network_index, closed, taps)
        stranded = (
            carrying
            & ~energised([table.topology(state) for state in states], index)[bus_of_connection]
        )
        if not stranded.any():
            flags: list[Flag] = [
                (
                    "partial_outage",
                    name,
                    run.period.instant(at),
                    f"It was closed for {share[at]:.0%} of the interval.",
                )
                for name, share in shares.items()
                for at in np.flatnonzero(relaxed & (share > 0) & (share < 0.5))
            ]
            return states, index, flags
        relaxed = np.asarray(stranded.any(axis=0))
    at = int(relaxed.argmax())
    connections = run.results.connections.filter(stranded[:, at]).select("meter_id", "bus_id")
    listed = first_few(f"{meter} (bus {bus})" for meter, bus in connections.iter_rows())
    raise SettlementError(
        f"Meter {listed} carries energy at "
        f"{run.period.label(at)}, while its bus is de-energised or not in the model in force.",
        "Correct the switch states or the meter's bus. If the supply was really off, deliver "
        "zero readings, so that none are estimated.",
        "meters.csv",
    )


def _divergence(run: MonthRun, failed: arrays.Indices) -> SettlementError:
    kwh = run.results.energy[0][:, failed[0]]
    largest = int(np.abs(kwh).argmax())
    return SettlementError(
        f"The power flow does not converge at {first_few(map(run.period.label, failed), 3)}. The "
        f"largest meter then is {run.results.connections['meter_id'][largest]}, with "
        f"{kwh[largest] / 1000 / run.period.interval_hours:,.3f} MW.",
        "The network cannot carry that load. Look for a spike or a wrong unit in the readings, "
        "and for a wrong impedance or switch state.",
        str(run.month),
    )


def _overloads(branches: BranchFlows, table: StateTable, period: Period) -> list[Flag]:
    over = branches.use > 1
    return [
        (
            "overload",
            table.branch_ids[row],
            period.instant(over[row].argmax()),
            f"Above its rating in {over[row].sum():,} intervals, up to "
            f"{branches.use[row].max():.0%}.",
        )
        for row in np.flatnonzero(over.any(axis=1))
    ]


def _voltage_verdict(grid: GridSeries, table: StateTable, period: Period) -> tuple[bool, str]:
    vm_pu = np.abs(grid.voltage_pu)
    vm_pu[vm_pu == 0] = 1
    extremes = (np.unravel_index(at, vm_pu.shape) for at in (vm_pu.argmin(), vm_pu.argmax()))
    bus, at = max(extremes, key=lambda where: abs(vm_pu[where] - 1))
    return bool(abs(vm_pu[bus, at] - 1) <= 0.2), (
        f"The furthest from nominal is {vm_pu[bus, at]:.4f} pu, at bus {table.bus_ids[bus]} on "
        f"{period.label(int(at))}."
    )


STAGE = Stage(
    "power_flow",
    "An AC power flow for every interval, with one factorisation for each distinct topology.",
    _compute,
    SOLVING,
    _sources,
    upstream=("intervals", "scada"),
    contracts=(BranchIntervals, Flags),
    own_checks=(VOLTAGES,),
)
