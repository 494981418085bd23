"""From a month's networks, SCADA and energy to its solved power flows. Nothing is stored."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from gridsettle.digests import digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.errors import SettlementError, first_few
from gridsettle.grid import arrays
from gridsettle.grid.model.balanced import Network
from gridsettle.grid.model.switching import State, StateTable
from gridsettle.grid.solve.time_series import GridSeries, energised, solve_series
from gridsettle.metering.findings import Flag
from gridsettle.periods import Month
from gridsettle.stages.grid.network_model import (
    check_tags,
    dated_networks,
    supply_voltages,
    tap_positions,
)
from gridsettle.stages.grid.outputs import (
    branch_ids_of,
    bus_ids_of,
)
from gridsettle.stages.metering.outputs import (
    ConnectionEnergy,
    ScadaValues,
)


@dataclass(frozen=True, eq=False)
class MonthSolution:
    """A month's solved grid, whose rows are `bus_ids` and `branch_ids`.

    `network_index` says which of `networks` holds in each interval, and `states` has the switches
    and taps of each of the grid's topologies.
    """

    networks: list[Network]
    network_index: arrays.Indices
    bus_ids: list[str]
    branch_ids: list[str]
    states: list[State]
    grid: GridSeries
    flags: list[Flag]


def network_sources(inputs: MonthInputs) -> dict[str, str]:
    """Hash the network models that `solve_month` uses."""
    dated = dated_networks(inputs)
    return {
        f"network: {name}": digest(first, inputs.snapshot.network_digest(name))
        for name, first in zip(dated.names, dated.first, strict=True)
    }


def solve_month(inputs: MonthInputs, scada: ScadaValues, energy: ConnectionEnergy) -> MonthSolution:
    """Solve an AC power flow for every interval of the month of `inputs`, or refuse."""
    period = inputs.period
    dated = dated_networks(inputs)
    networks = [inputs.snapshot.network(name) for name in dated.names]
    network_index = dated.index(period.count)
    check_tags(inputs, networks)
    bus_ids = bus_ids_of(networks)
    branch_ids = branch_ids_of(networks)
    table = StateTable(networks, bus_ids, branch_ids)
    unknown_buses = _unknown_buses(energy, bus_ids)
    states, state_index, outages = _states(scada, energy, table, network_index)
    voltages, absurd_voltages = supply_voltages(period, scada, networks)

    grid, converged = solve_series(
        [table.topology(state) for state in states],
        state_index,
        energy.withdrawal_mva(bus_ids),
        [(bus_ids.index(bus_id), vm_pu) for bus_id, vm_pu in voltages.items()],
        executor=inputs.block_executor,
    )
    if not converged.all():
        raise _divergence(inputs.month, energy, np.flatnonzero(~converged))
    flags = [*unknown_buses, *outages, *absurd_voltages]
    return MonthSolution(networks, network_index, bus_ids, branch_ids, states, grid, flags)


def _carrying(energy: ConnectionEnergy) -> arrays.Flags:
    """Connections by intervals: true where there is any energy."""
    carrying: arrays.Flags = (energy.kwh != 0) | (energy.kvarh != 0)
    return carrying


def _unknown_buses(energy: ConnectionEnergy, bus_ids: Sequence[str]) -> list[Flag]:
    connections = energy.connections.with_columns(
        carrying=np.asarray(_carrying(energy).any(axis=1))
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
    scada: ScadaValues, energy: ConnectionEnergy, table: StateTable, network_index: arrays.Indices
) -> tuple[list[State], arrays.Indices, list[Flag]]:
    """Return the distinct states of switches and taps, each interval's state, and flags.

    A switch has the state that it held for most of an interval. Where that strands a meter's
    energy, the supply failed or returned within the interval, and every switch that was closed
    for part of it counts as closed.
    """
    shares = {name: rows["value"].to_numpy() for name, rows in scada.points("switch_state").items()}
    taps = tap_positions(energy.period, scada, list(table.networks))
    bus_of_connection = energy.bus_of_connection(table.bus_ids)
    carrying = _carrying(energy)
    relaxed = np.zeros(energy.period.count, bool)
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
                    energy.period.instant(at),
                    f"It was closed for {share[at]:.0%} of the interval.",
                )
                for name, share in shares.items()
                for at in np.flatnonzero(relaxed & (share > 0) & (share < 0.5))
            ]
            return states, index, flags
        relaxed = np.asarray(stranded.any(axis=0))
    at = int(relaxed.argmax())
    connections = energy.connections.filter(stranded[:, at]).select("meter_id", "bus_id")
    listed = first_few(f"{meter} (bus {bus})" for meter, bus in connections.iter_rows())
    raise SettlementError(
        f"Meter {listed} carries energy at "
        f"{energy.period.label(at)}, while its bus is de-energised or not in the model in force.",
        "Correct the switch states or the meter's bus. If the supply was really off, deliver "
        "zero readings, so that none are estimated.",
        "meters.csv",
    )


def _divergence(month: Month, energy: ConnectionEnergy, failed: arrays.Indices) -> SettlementError:
    kwh = energy.kwh[:, failed[0]]
    largest = int(np.abs(kwh).argmax())
    return SettlementError(
        f"The power flow does not converge at {first_few(map(energy.period.label, failed), 3)}. "
        f"The largest meter then is {energy.connections['meter_id'][largest]}, with "
        f"{kwh[largest] / 1000 / energy.period.interval_hours:,.3f} MW.",
        "The network cannot carry that load. Look for a spike or a wrong unit in the readings, "
        "and for a wrong impedance or switch state.",
        str(month),
    )
