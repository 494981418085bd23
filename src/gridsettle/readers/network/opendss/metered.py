"""Say where a model's loads and generation are connected, in the words of meters.csv."""

from collections.abc import Sequence

from gridsettle.errors import first_few
from gridsettle.grid.model.unbalanced import GROUND, NEUTRAL, PHASES, UnbalancedNetwork
from gridsettle.readers.network.injections import Injection, Injections, Kind
from gridsettle.readers.network.opendss.elements import class_of
from gridsettle.readers.network.opendss.worker import Device

KINDS: dict[str, Kind] = {
    "load": "load",
    "generator": "generator",
    "pvsystem": "generator",
    "storage": "storage",
}
LETTERS = dict(zip(PHASES, "abc", strict=True))


def injections_of(devices: Sequence[Device], network: UnbalancedNetwork) -> Injections:
    """Return the devices that are switched on, each with its bus and phases, and notes."""
    injections = Injections()
    switched_off = []
    unwritten = []
    unreached = []
    for device in devices:
        if not device["enabled"] or len(device["open_conductors"][0]) >= device["phases"]:
            switched_off.append(device["id"])
            continue
        bus_id = device["buses"][0]
        nodes = device["nodes"][0]
        bus_nodes = network.nodes_of_bus.get(bus_id, ())
        is_delta = device["properties"]["conn"] == "delta"
        phases = phases_of(nodes, device["phases"], is_delta, bus_nodes)
        if phases is None:
            # A blank would pass for all phases. This is refused until someone decides.
            phases = "?" + ".".join(map(str, nodes))
            unwritten.append(device["id"])
        elif not set(nodes) <= {GROUND, *bus_nodes}:
            unreached.append(device["id"])
        injections.found.append(Injection(device["id"], bus_id, KINDS[class_of(device)], phases))
    injections.note_left_out(switched_off, [])
    if unwritten:
        injections.notes.append(
            f"The connection of {first_few(unwritten)} cannot be written as phases, so that column "
            "has ? and its nodes. Choose the nearest, or split it into several meters."
        )
    if unreached:
        injections.notes.append(
            f"{first_few(unreached)} is on a bus or phase that no line or transformer reaches. "
            "Correct or remove its row."
        )
    return injections


def phases_of(
    nodes: Sequence[int], phase_count: int, is_delta: bool, bus_nodes: Sequence[int]
) -> str | None:
    """Return a device's `phases` for meters.csv; None if they cannot be written.

    A wye's last node is its star point.
    """
    if phase_count == 1:
        # One coil has no wye or delta, and its ends may come in either order.
        nodes = sorted(nodes[:2], key=lambda node: node not in PHASES)
        is_delta = nodes[1] in PHASES
    elif is_delta and phase_count != 3:
        return None
    live = nodes if is_delta else nodes[:-1]
    if not set(live) <= set(PHASES) or len(set(live)) < len(live):
        return None
    letters = "".join(LETTERS[node] for node in sorted(live))
    if is_delta:
        return letters
    if nodes[-1] == GROUND:
        return letters + ("g" if NEUTRAL in bus_nodes else "n")
    # Without a neutral at the bus, n would mean ground, and this star point floats.
    return letters + "n" if nodes[-1] == NEUTRAL and NEUTRAL in bus_nodes else None
