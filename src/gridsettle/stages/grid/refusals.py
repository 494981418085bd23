"""Say why a power flow cannot be solved, and where to look."""

import numpy as np

from gridsettle.errors import SettlementError, first_few
from gridsettle.grid.arrays import Complexes, Flags, Indices
from gridsettle.grid.model.rows import AnyNetwork
from gridsettle.grid.model.topology import Topology
from gridsettle.grid.model.unbalanced import UnbalancedNetwork
from gridsettle.grid.solve import faults
from gridsettle.grid.solve.stability import most_strained
from gridsettle.grid.solve.time_series import GridSeries
from gridsettle.periods import Month
from gridsettle.stages.grid.meter_points import MeterPoints

CANNOT_CARRY = (
    "The network cannot carry that load. Look for a spike or a wrong unit in the readings, and for "
    "a wrong impedance or switch state"
)


def _fed_by(network: UnbalancedNetwork, bus_id: str) -> str:
    transformer = faults.feeding_transformer(network, bus_id)
    return f", which {transformer} feeds" if transformer else ""


def require_return_paths(
    meters: MeterPoints, network: UnbalancedNetwork, topology: Topology, loaded: Flags
) -> None:
    """Refuse any of the `loaded` connections whose current has no way back in a topology."""
    wanted = np.isin(np.arange(len(meters.rows.points)), meters.point_of_connection[loaded])
    floating = loaded & faults.floating_points(topology, wanted)[meters.point_of_connection]
    if floating.any():
        bus_id = meters.points[floating.argmax()].bus_id
        raise SettlementError(
            f"The current of meter {meters.listed(floating)} has no way back: there is a floating "
            f"neutral at bus {bus_id}{_fed_by(network, bus_id)}.",
            "In the network model, connect the neutral to the transformer's star point and earth "
            "it, on the primary side too if that is a wye. A delta winding has no neutral: make "
            "it a wye, or give the meter phases without one, like ab or abc.",
            "network",
        )


def _instability(
    month: Month, meters: MeterPoints, grid: GridSeries, interval: int
) -> SettlementError | None:
    """Describe an interval that converged, but on an unstable solution; otherwise return None."""
    points = grid.operating_points(np.array([interval]))
    if not points.converged[0]:
        return None
    topology = points.topology
    node = most_strained(topology, points.voltage_pu, points.unstable_nodes(slice(None)))
    voltage = points.voltage_pu[node, 0]
    return SettlementError(
        f"The power flow at {meters.energy.period.label(interval)} finds only an unstable "
        f"solution, at which no network can run. Bus "
        f"{meters.rows.bus_ids[topology.terminal_of_node[node]]} is at {abs(voltage):.2f} pu and "
        f"{np.angle(voltage, deg=True):.0f} degrees in it.",
        "Look near that bus for a wrong impedance, shunt, voltage set point or reactive limit in "
        "the model, and for a spike or a wrong unit in the readings.",
        str(month),
    )


def divergence(
    month: Month,
    meters: MeterPoints,
    network: AnyNetwork,
    grid: GridSeries,
    held_pu: Complexes,
    failed: Indices,
) -> SettlementError:
    """Describe the first of the `failed` intervals, in which `network` holds."""
    period = meters.energy.period
    when = f"The power flow does not converge at {first_few(map(period.label, failed), 3)}"
    interval = failed[0]
    mw = meters.energy.kwh[:, interval] / 1000 / period.interval_hours
    if not isinstance(network, UnbalancedNetwork):
        if unstable := _instability(month, meters, grid, interval):
            return unstable
        largest = int(np.abs(mw).argmax())
        return SettlementError(
            f"{when}. The largest meter then is {meters.meter_id(largest)}, with "
            f"{mw[largest]:,.3f} MW.",
            f"{CANNOT_CARRY}.",
            str(month),
        )
    topology = grid.topologies[grid.topology_index[interval]]
    worst, cause, branch = faults.voltage_sag(
        topology,
        grid.withdrawal_mva[:, [interval]],
        held_pu[: topology.nodes - topology.free, [interval]],
        grid.positions[:, [interval]],
    )
    bus_id = meters.rows.points[worst].bus_id
    largest = int((np.abs(mw) * (meters.point_of_connection == cause)).argmax())
    return SettlementError(
        f"{when}: the voltage collapses at bus {bus_id}{_fed_by(network, bus_id)}. The largest "
        f"part of the drop is across {meters.rows.branch_ids[branch]}, and the meter that adds "
        f"most to it is {meters.meter_id(largest)}, with {1000 * mw[largest]:,.1f} kW.",
        f"{CANNOT_CARRY}, rating or phase.",
        str(month),
    )
