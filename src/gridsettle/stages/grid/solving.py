"""From a month's networks, SCADA and energy to solved power flows, or a refusal."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from gridsettle.digests import digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.errors import SettlementError
from gridsettle.grid.model.unbalanced import UnbalancedNetwork
from gridsettle.grid.solve.time_series import GridSeries
from gridsettle.metering.findings import Flag
from gridsettle.periods import Month
from gridsettle.stages.grid import refusals
from gridsettle.stages.grid.conditions import Conditions
from gridsettle.stages.grid.device_positions import (
    DevicePositions,
    find_positions,
    measured_positions,
)
from gridsettle.stages.grid.network_model import check_tags, dated_networks, supply_voltages
from gridsettle.stages.grid.network_parts import month_parts
from gridsettle.stages.grid.operation import ACTS_ON_GRID, Operation, outage_intervals, stranded
from gridsettle.stages.grid.section_grid import LoadedBlock, SectionGrid
from gridsettle.stages.metering.outputs import ConnectionEnergy, ScadaValues


def network_sources(inputs: MonthInputs) -> dict[str, str]:
    """Hash the network models that the month's power flows use."""
    dated = dated_networks(inputs)
    return {
        f"network: {name}": digest(first, inputs.snapshot.network_digest(name))
        for name, first in zip(dated.names, dated.first, strict=True)
    }


def usual_operation(inputs: MonthInputs, scada: ScadaValues) -> tuple[Operation, list[Flag]]:
    """Return the site's operation before any outage is known, and flags on its supply voltages."""
    count = inputs.period.count
    check_tags(inputs)
    supply_vm_pu, flags = supply_voltages(inputs, scada)
    acting = ScadaValues(scada.rows.filter(ACTS_ON_GRID)) if scada.rows.height else scada
    network_index = dated_networks(inputs).index(count)
    return Operation(acting, network_index, supply_vm_pu, np.zeros(count, bool)), flags


def operate(
    section: SectionGrid, operation: Operation, blocks: Callable[[], Iterable[ConnectionEnergy]]
) -> tuple[Conditions, DevicePositions]:
    """Find a section's conditions. `blocks` reads its energy, which only controls need."""
    conditions = operation.conditions(section)
    if not section.rows.device_ids:
        return conditions, DevicePositions.none(section.period)
    loaded_points = np.zeros(len(section.rows.points), bool)
    for energy in blocks():
        block = section.block(energy, conditions)
        require_solvable(block)
        loaded_points |= block.withdrawal_mva.any(axis=1)
    measured = measured_positions(section.period, operation.scada, section.networks)
    loaded = (section.block(energy, conditions) for energy in blocks())
    devices = find_positions(section, conditions, measured, loaded_points, loaded)
    return replace(conditions, positions=devices.positions), devices


def require_solvable(block: LoadedBlock) -> list[Flag]:
    """Refuse energy that the grid cannot take where it is, and flag meters that could have none."""
    meters = block.meters
    networks = block.section.networks
    flags = meters.check_buses()
    for index, network in enumerate(networks):
        if isinstance(network, UnbalancedNetwork):
            flags += meters.check_phases(index, network, block.conditions.network_index == index)
    if (without_supply := stranded(block)).any():
        at = int(without_supply.any(axis=0).argmax())
        raise SettlementError(
            f"Meter {meters.listed(without_supply[:, at])} carries energy at "
            f"{meters.energy.period.label(at)}, while its bus is de-energised or not in the model "
            "in force.",
            "Correct the switch states or the meter's bus. If the supply was really off, deliver "
            "zero readings, so that none are estimated.",
            "meters.csv",
        )
    _require_return_paths(block)
    return flags


def _require_return_paths(block: LoadedBlock) -> None:
    """Refuse a meter whose current has no way back. Most blocks pose the same case again."""
    section = block.section
    for index, state in enumerate(block.conditions.states):
        if isinstance(network := section.networks[state.network], UnbalancedNetwork):
            loaded = block.meters.carrying.any(axis=1, where=block.topology_index == index)
            case = (state, np.packbits(loaded).tobytes())
            if case not in section.with_return_paths:
                topology = block.topologies[index]
                refusals.require_return_paths(block.meters, network, topology, np.asarray(loaded))
                section.with_return_paths.add(case)


def solve_block(month: Month, block: LoadedBlock) -> GridSeries:
    """Solve an AC power flow for every interval of a block, or refuse."""
    grid, converged = block.solve()
    if (failed := np.flatnonzero(~converged)).size:
        network = block.section.networks[block.conditions.network_index[failed[0]]]
        raise refusals.divergence(month, block.meters, network, grid, block.held_pu, failed)
    return grid


def solve_month(inputs: MonthInputs, scada: ScadaValues, energy: ConnectionEnergy) -> GridSeries:
    """Solve the month of `inputs` in one piece, for energy that is in memory. Nothing is stored."""
    parts = month_parts(inputs)
    networks = parts.models(parts.buses["part"].unique().to_list())
    operation, _ = usual_operation(inputs, scada)
    measured = measured_positions(inputs.period, scada, networks)
    section = SectionGrid(networks, energy.connections, inputs.period, list(measured))
    operation = replace(operation, in_outage=outage_intervals(section, operation, [energy]))
    conditions, _ = operate(section, operation, lambda: [energy])
    block = section.block(energy, conditions)
    require_solvable(block)
    return solve_block(inputs.month, block)
