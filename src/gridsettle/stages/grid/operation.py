"""How a section was operated in the month: its switches, taps and supply voltages, by SCADA."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from gridsettle.grid.arrays import Flags, Floats, Indices
from gridsettle.grid.model.balanced import Network
from gridsettle.grid.solve.power_flow import no_positions
from gridsettle.metering.findings import Flag
from gridsettle.periods import Period
from gridsettle.stages.grid.conditions import Conditions
from gridsettle.stages.grid.section_grid import LoadedBlock, SectionGrid
from gridsettle.stages.grid.tap_positions import require_tap_changers, tap_positions
from gridsettle.stages.metering.outputs import ConnectionEnergy, ScadaValues

ACTS_ON_GRID = pl.col("measures").is_in(["switch_state", "tap_position"])


@dataclass(frozen=True, eq=False)
class Operation:
    """What the whole site's month tells a section, interval by interval.

    scada: the points on switches and taps.
    network_index: which of the month's models holds.
    supply_vm_pu: by bus; NaN where the model's set point holds.
    in_outage: where a supply failed or returned within the interval; see `outage_intervals`.
    """

    scada: ScadaValues
    network_index: Indices
    supply_vm_pu: dict[str, Floats]
    in_outage: Flags

    def conditions(self, section: SectionGrid) -> Conditions:
        """Return the section's states and voltages, without the positions of its devices.

        A switch has the state that it held for most of an interval. In an outage, one that was
        closed for any part of it counts as closed.
        """
        period = section.period
        scada = self.scada_of(section)
        require_tap_changers(period, scada, section.networks, self.network_index)
        taps = tap_positions(period, scada, section.networks, self.network_index)
        closed = {
            name: np.where(self.in_outage, np.ceil(share), np.floor(share + 0.5))
            for name, share in closed_shares(scada).items()
        }
        buses = section.rows.row_of_bus
        vm_pu = {bus_id: values for bus_id, values in self.supply_vm_pu.items() if bus_id in buses}
        states, state_index = section.states.states(self.network_index, closed, taps, vm_pu)
        return Conditions(states, state_index, vm_pu, no_positions(period.count))

    def scada_of(self, section: SectionGrid) -> ScadaValues:
        """Return the points on a section's elements. An unbalanced network has only one section."""
        if self.scada.rows.is_empty() or not section.rows.is_balanced:
            return self.scada
        balanced = (network for network in section.networks if isinstance(network, Network))
        switch_ids = [switch.switch_id for network in balanced for switch in network.switches]
        is_own = pl.col("element_id").is_in([*switch_ids, *section.rows.branch_ids])
        return ScadaValues(self.scada.rows.filter(is_own))

    def outage_flags(self, period: Period) -> list[Flag]:
        """Flag each switch and interval in which an outage overrules the usual state."""
        return [
            (
                "partial_outage",
                name,
                period.instant(at),
                f"It was closed for {share[at]:.0%} of the interval.",
            )
            for name, share in closed_shares(self.scada).items()
            for at in np.flatnonzero(self.in_outage & _is_brief(share))
        ]


def closed_shares(scada: ScadaValues) -> dict[str, Floats]:
    """Return the part of each interval for which each switch was closed."""
    return {name: rows["value"].to_numpy() for name, rows in scada.points("switch_state").items()}


def has_brief_closings(scada: ScadaValues) -> bool:
    """Say whether any switch was closed for less than half of some interval."""
    return any(_is_brief(share).any() for share in closed_shares(scada).values())


def _is_brief(share: Floats) -> Flags:
    return (share > 0) & (share < 0.5)


def stranded(block: LoadedBlock) -> Flags:
    """Return, connections by intervals, where there is energy on a bus that has no supply."""
    meters = block.meters
    dead = ~np.column_stack([topology.ports.energised for topology in block.topologies])
    cut_off = dead[meters.point_of_connection]
    if not cut_off.any():
        return np.zeros(meters.energy.kwh.shape, bool)
    return meters.carrying & cut_off[:, block.topology_index]


def outage_intervals(
    section: SectionGrid, usual: Operation, blocks: Iterable[ConnectionEnergy]
) -> Flags:
    """Return the intervals in which the switches' usual states strand a meter's energy.

    The supply then failed or returned within the interval. It is none if no switch can explain it.
    """
    if not has_brief_closings(usual.scada_of(section)):
        return np.zeros(section.period.count, bool)
    conditions = usual.conditions(section)
    return np.concatenate(
        [stranded(section.block(energy, conditions)).any(axis=0) for energy in blocks]
    )
