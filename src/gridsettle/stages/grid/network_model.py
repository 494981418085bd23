"""The network models of a month, and the SCADA points that act on them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.errors import SettlementError, first_few
from gridsettle.grid.arrays import Floats, Indices
from gridsettle.grid.model.rows import AnyNetwork
from gridsettle.grid.model.unbalanced import UnbalancedNetwork
from gridsettle.metering.findings import Flag
from gridsettle.stages.metering.outputs import (
    ScadaValues,
)

Listing = Callable[[AnyNetwork], Iterable[str]]


def _switch_ids(network: AnyNetwork) -> Iterable[str]:
    """In an OpenDSS model any element can be opened."""
    if isinstance(network, UnbalancedNetwork):
        return network.element_of
    return (switch.switch_id for switch in network.switches)


def tap_changer_ids(network: AnyNetwork) -> Iterable[str]:
    """Return the ids of the elements on which a tap position acts."""
    if isinstance(network, UnbalancedNetwork):
        return (element.element_id for element in network.elements if element.is_movable)
    return network.tap_changers


def tap_changer_hint(network: AnyNetwork) -> str:
    """Say which of a model's elements have a tap changer, and how another gets one."""
    ids = first_few(tap_changer_ids(network)) or "none"
    return f"The model's tap changers: {ids}. Any other needs its tap steps in the model."


BRANCHES = ("a branch", lambda network: (branch.branch_id for branch in network.branches))
SUPPLIES = ("a supply bus", lambda network: (supply.bus_id for supply in network.supplies))
ELEMENTS: dict[str, tuple[str, Listing]] = {
    "supply_power": SUPPLIES,
    "supply_voltage": SUPPLIES,
    "switch_state": ("a switch", _switch_ids),
    "tap_position": ("a transformer with a tap changer", tap_changer_ids),
    "branch_power": BRANCHES,
    "branch_reactive_power": BRANCHES,
    "branch_current": BRANCHES,
    "bus_voltage": ("a bus", lambda network: (bus.bus_id for bus in network.buses)),
}


@dataclass(frozen=True)
class DatedNetworks:
    """The models that hold in a month, and the first interval of each."""

    names: list[str]
    first: list[int]

    def index(self, count: int) -> Indices:
        return np.searchsorted(self.first, np.arange(count), side="right") - 1


def dated_networks(inputs: MonthInputs) -> DatedNetworks:
    """Find the models that hold in the month. One must hold from its first day."""
    by_first = {
        inputs.period.day_index(day): name for day, name in inputs.snapshot.network_names.items()
    }
    by_first.pop(inputs.period.count, None)
    if 0 not in by_first:
        raise SettlementError(
            f"No network model holds on {inputs.month.first_day}.",
            f"Add one named by that day or an earlier one, like {inputs.month.first_day}.json.",
            "network",
        )
    return DatedNetworks(list(by_first.values()), list(by_first))


def networks_of(inputs: MonthInputs) -> list[AnyNetwork]:
    """Read the models that hold in the month, in order of time."""
    names = dated_networks(inputs).names
    networks = [inputs.snapshot.network(name) for name in names]
    for name, network in zip(names, networks, strict=True):
        if type(network) is not type(networks[0]):
            raise SettlementError(
                f"It follows {names[0]} within {inputs.month}, and only one of them is unbalanced.",
                "Change between a balanced and an OpenDSS model on the first of a month.",
                name,
            )
    if isinstance(networks[0], UnbalancedNetwork) and (
        header := inputs.snapshot.unread_meters_header("phases")
    ):
        raise SettlementError(
            f"The column '{header}' is not read, and on an unbalanced network bills depend on "
            "each meter's phases.",
            "Have one column headed phases. If this one is something else, rename it.",
            "meters.csv",
        )
    return networks


def in_no_network(
    inputs: MonthInputs,
    networks: Sequence[AnyNetwork],
    ids: Iterable[str],
    listing: Listing,
) -> list[str]:
    """Return the ids that no model lists. Others than the month's `networks` are read last."""
    left = set(ids)
    for network in networks:
        left -= set(listing(network))
    for name in inputs.snapshot.network_names.values():
        if left:
            left -= set(listing(inputs.snapshot.network(name)))
    return sorted(left)


def check_tags(inputs: MonthInputs) -> None:
    """Refuse a SCADA point whose element is in no network model."""
    networks = networks_of(inputs)
    for measures, (kind, listing) in ELEMENTS.items():
        tags = {tag.element_id: tag.tag for tag in inputs.tags if tag.measures == measures}
        for element_id in in_no_network(inputs, networks, tags, listing):
            remedy = (
                "Correct its element_id. From a pandapower file, ids look like 3, line:3 "
                "and switch:3; from OpenDSS, like 650 and line.sw1, in lower case."
            )
            if measures == "tap_position":
                remedy += f" {tap_changer_hint(networks[0])}"
            raise SettlementError(
                f"The point {tags[element_id]} is on '{element_id}', which is not {kind} in any "
                "network model.",
                remedy,
                "scada_tags.csv",
            )


def supply_voltages(
    inputs: MonthInputs, scada: ScadaValues
) -> tuple[dict[str, Floats], list[Flag]]:
    """Per unit, by bus. A dead or absurd value leaves the model's set point, and is flagged."""
    period = inputs.period
    networks = networks_of(inputs)
    nominal_kv = {bus.bus_id: bus.nominal_kv for network in networks for bus in network.buses}
    voltages: dict[str, Floats] = {}
    flags: list[Flag] = []
    for bus_id, rows in scada.points("supply_voltage").items():
        if bus_id not in nominal_kv:
            continue
        tag = rows["tag"][0]
        vm_pu = rows["value"].to_numpy() / (nominal_kv[bus_id] if rows["unit"][0] == "kV" else 1)
        absurd = np.flatnonzero(np.abs(vm_pu - 1) > 0.25)
        if absurd.size > rows["value"].count() / 2:
            raise SettlementError(
                f"The point {tag} gives {vm_pu[absurd[0]]:.3g} pu at bus {bus_id}.",
                "Correct its unit or scale. Voltages are line to line.",
                "scada_tags.csv",
            )
        if absurd.size:
            detail = (
                f"{absurd.size:,} intervals are over 25% off nominal; the set point holds in them."
            )
            flags.append(("scada_missing", tag, period.instant(absurd[0]), detail))
            vm_pu[absurd] = np.nan
        voltages[bus_id] = vm_pu
    return voltages, flags
