"""The last step of every reader of a balanced network: what site.toml declares acts on it."""

from collections.abc import Mapping
from typing import Any

from gridsettle.errors import first_few
from gridsettle.grid.model.balanced import Branch, Network
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.ratings import fill_ratings

Record = dict[str, Any]
# A bus's voltage in per unit, and its angle in degrees.
Voltage = tuple[float, float]


def declared_network(
    file: InputFile,
    records: Mapping[str, list[Record]],
    solved: Mapping[str, Voltage] | None = None,
) -> Network:
    """Build the network of a file's records, under `supply_buses` and `default_rating_mva`.

    records: as `Network.from_records` takes them, with the file's own supplies, if it has any. A
        line or impedance without a rating has 0, or leaves it out. List a slack generator among
        the regulators too: it then goes on holding its voltage if the supply moves elsewhere.
    solved: the voltages that the file has from an earlier power flow, by bus id. They serve a
        declared supply bus for which the file has no set point.
    """
    fill_ratings(file, records)
    network = Network.from_records({**records, "supplies": _supplies(file, records, solved or {})})
    _note_negative_resistance(file, network)
    return network


def _supplies(
    file: InputFile, records: Mapping[str, list[Record]], solved: Mapping[str, Voltage]
) -> list[Record]:
    """Return the supply points that site.toml names, or else the file's own."""
    own = records.get("supplies", [])
    declared = list(dict.fromkeys(file.layout.supply_buses or ()))
    if not declared:
        return own
    bus_ids = [bus["bus_id"] for bus in records.get("buses", ())]
    if unknown := sorted(set(declared) - set(bus_ids)):
        raise file.error(
            f"supply_buses names bus {first_few(unknown)}, which the network does not have.",
            f"Correct it in site.toml. The buses have ids like {first_few(bus_ids, 3)}.",
        )
    kept = [supply for supply in own if supply["bus_id"] in declared]
    if dropped := [supply["bus_id"] for supply in own if supply["bus_id"] not in declared]:
        file.notes.append(
            f"By supply_buses, bus {first_few(dropped)} is no supply point. Whatever enters there "
            "needs a meter."
        )
    set_points = {
        regulator.get("held_bus") or regulator["bus_id"]: regulator["vm_pu"]
        for regulator in records.get("regulators", ())
    }
    already = {supply["bus_id"] for supply in kept}
    added = []
    for bus_id in declared:
        if bus_id in already:
            continue
        vm_pu, va_degree = solved.get(bus_id, (1.0, 0.0))
        vm_pu = set_points.get(bus_id, vm_pu)
        added.append({"bus_id": bus_id, "vm_pu": vm_pu, "va_degree": va_degree})
        lacks_angle = bus_id not in solved and len(declared) > 1
        if lacks_angle and _turns_phase(records):
            raise file.error(
                f"supply_buses adds bus {bus_id} to other supply points, and the file gives no "
                "angle for it, though its buses differ in phase.",
                "Make it a supply point in the file itself, with its voltage and angle.",
            )
        if lacks_angle or (bus_id not in solved and bus_id not in set_points):
            file.notes.append(
                f"The supply point at bus {bus_id} is taken to be at {vm_pu:g} pu and 0 degrees."
            )
    return kept + added


def _turns_phase(records: Mapping[str, list[Record]]) -> bool:
    """Say whether any transformer shifts the phase, or any supply point has an angle."""
    return any(
        record.get("shift_degree") or record.get("va_degree")
        for kind in ("transformers", "impedances", "supplies")
        for record in records.get(kind, ())
    )


def _note_negative_resistance(file: InputFile, network: Network) -> None:
    """Note such branches, since one may be a slip. In the star of a transformer they are usual."""
    negative: list[Branch] = [
        *(line for line in network.lines if line.r_ohm < 0),
        *(unit for unit in network.transformers if unit.vkr_percent < 0 and not unit.part_of),
        *(branch for branch in network.impedances if branch.r_pu < 0 and not branch.part_of),
    ]
    if ids := [branch.branch_id for branch in negative if branch.in_service]:
        file.notes.append(
            f"Branch {first_few(ids)} has a negative resistance, which lowers the loss. That is "
            "right only in the equivalent of a larger network."
        )
