"""From a month's networks, SCADA and energy to its solved power flows. Nothing is stored."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridsettle.digests import digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Floats, Indices
from gridsettle.grid.model.rows import AnyNetwork, GridRows
from gridsettle.grid.model.switching import State, StateTable
from gridsettle.grid.model.unbalanced import UnbalancedNetwork
from gridsettle.grid.solve.kernel_choice import is_worth_compiling
from gridsettle.grid.solve.time_series import GridSeries, energised, held_voltages, solve_series
from gridsettle.metering.findings import Flag
from gridsettle.stages.grid import refusals
from gridsettle.stages.grid.device_positions import (
    DevicePositions,
    find_positions,
    measured_positions,
)
from gridsettle.stages.grid.meter_points import MeterPoints, points_of
from gridsettle.stages.grid.network_model import (
    check_tags,
    dated_networks,
    networks_of,
    supply_voltages,
)
from gridsettle.stages.grid.regulating_meters import RegulatingMeters
from gridsettle.stages.grid.tap_positions import require_tap_changers, tap_positions
from gridsettle.stages.metering.outputs import ConnectionEnergy, ScadaValues


@dataclass(frozen=True, eq=False)
class MonthSolution:
    """A month's solved grid.

    `network_index` says which of `networks` holds in each interval, and `states` has the switches
    and taps of each of the grid's topologies.
    """

    networks: list[AnyNetwork]
    network_index: Indices
    meters: MeterPoints
    states: list[State]
    devices: DevicePositions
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
    networks = networks_of(inputs)
    network_index = dated_networks(inputs).index(period.count)
    check_tags(inputs)
    require_tap_changers(period, scada, networks, network_index)
    measured = measured_positions(period, scada, networks)
    points = points_of(energy.connections, networks)
    meters = MeterPoints(energy, points, GridRows.of(networks, points, measured))
    flags = meters.check_buses()
    for index, network in enumerate(networks):
        if isinstance(network, UnbalancedNetwork):
            flags += meters.check_phases(network, network_index == index)

    table = StateTable(networks, meters.rows)
    supply_vm_pu, absurd_voltages = supply_voltages(inputs, scada)
    states, state_index, outages = _states(scada, meters, table, network_index, supply_vm_pu)
    topologies = [table.topology(state) for state in states]
    for index, state in enumerate(states):
        if isinstance(network := networks[state.network], UnbalancedNetwork):
            refusals.require_return_paths(meters, network, topologies[index], state_index == index)

    row_of_bus = meters.rows.row_of_bus
    at_buses = [(row_of_bus[bus_id], vm_pu) for bus_id, vm_pu in supply_vm_pu.items()]
    held_pu = held_voltages(topologies, state_index, at_buses)
    regulating = RegulatingMeters.of(meters, topologies)
    withdrawal_mva = regulating.withdrawal_mva(state_index)
    devices = find_positions(
        period, meters.rows.device_ids, measured, topologies, state_index, withdrawal_mva, held_pu
    )
    grid, converged = solve_series(
        topologies,
        state_index,
        withdrawal_mva,
        held_pu,
        devices.positions,
        use_kernel=is_worth_compiling(topologies, period.count),
        executor=inputs.block_executor,
    )
    if (failed := np.flatnonzero(~converged)).size:
        network = networks[network_index[failed[0]]]
        raise refusals.divergence(inputs.month, meters, network, grid, held_pu, failed)
    flags += [*outages, *absurd_voltages, *devices.flags, *regulating.flags]
    return MonthSolution(networks, network_index, meters, states, devices, grid, flags)


def _states(
    scada: ScadaValues,
    meters: MeterPoints,
    table: StateTable,
    network_index: Indices,
    supply_vm_pu: Mapping[str, Floats],
) -> tuple[list[State], Indices, list[Flag]]:
    """Return the distinct states of switches and taps, each interval's state, and flags.

    A switch has the state that it held for most of an interval. Where that strands a meter's
    energy, the supply failed or returned within the interval, and every switch that was closed
    for part of it counts as closed.
    """
    period = meters.energy.period
    shares = {name: rows["value"].to_numpy() for name, rows in scada.points("switch_state").items()}
    taps = tap_positions(period, scada, table.networks, network_index)
    relaxed = np.zeros(period.count, bool)
    for _ in range(2):
        closed = {
            name: np.where(relaxed, np.ceil(share), np.floor(share + 0.5))
            for name, share in shares.items()
        }
        states, index = table.states(network_index, closed, taps, supply_vm_pu)
        live = energised([table.topology(state) for state in states], index)
        stranded = meters.carrying & ~live[meters.point_of_connection]
        if not stranded.any():
            flags: list[Flag] = [
                (
                    "partial_outage",
                    name,
                    period.instant(at),
                    f"It was closed for {share[at]:.0%} of the interval.",
                )
                for name, share in shares.items()
                for at in np.flatnonzero(relaxed & (share > 0) & (share < 0.5))
            ]
            return states, index, flags
        relaxed = np.asarray(stranded.any(axis=0))
    at = int(relaxed.argmax())
    raise SettlementError(
        f"Meter {meters.listed(stranded[:, at])} carries energy at {period.label(at)}, while its "
        "bus is de-energised or not in the model in force.",
        "Correct the switch states or the meter's bus. If the supply was really off, deliver "
        "zero readings, so that none are estimated.",
        "meters.csv",
    )
