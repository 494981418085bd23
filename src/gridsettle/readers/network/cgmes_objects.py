"""The objects in a CGMES model's own XML, and the account of them against pypowsybl's."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from urllib.parse import unquote_plus

from gridsettle.errors import counted, first_few
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.cgmes_classes import CONVERTERS, HARMLESS, METERED, SWITCHES, USED
from gridsettle.readers.network.powsybl import Converter
from gridsettle.readers.xml import Element

RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
# Profiles of which a power flow needs nothing.
OTHER_PROFILES = re.compile("DiagramLayout|GeographicalLocation|Dynamics")
STEADY_STATE = "SteadyStateHypothesis"
# Tables of pypowsybl whose elements are not modelled, if they are connected.
NOT_MODELLED = ("lcc_converter_stations", "vsc_converter_stations", "grounds")
# The properties that are read here as well as by the library.
PROPERTIES = {
    "Terminal.ConductingEquipment",
    "Terminal.TopologicalNode",
    "Terminal.ConnectivityNode",
    "ACDCTerminal.connected",
    "Terminal.connected",
    "Equipment.inService",
    "RegulatingCondEq.controlEnabled",
    "EquivalentInjection.regulationCapability",
    "EquivalentInjection.regulationStatus",
    "EquivalentInjection.minQ",
    "EquivalentInjection.maxQ",
    "StaticVarCompensator.q",
    "Switch.open",
}


def plain_id(reference: str) -> str:
    """Return an RDF id or reference as pypowsybl spells it."""
    return unquote_plus(reference.rpartition("#")[2].removeprefix("urn:uuid:").removeprefix("_"))


@dataclass
class CimObjects:
    """What the profiles say of each object, by its id."""

    class_of: dict[str, str] = field(default_factory=dict)
    values: dict[str, dict[str, str]] = field(default_factory=lambda: defaultdict(dict))
    steady_states: Counter[str] = field(default_factory=Counter)
    other_profiles: set[str] = field(default_factory=set)

    def add_profile(self, root: Element) -> None:
        """Take in the objects of one file."""
        profiles = [profile.text or "" for profile in root.iterfind("FullModel/Model.profile")]
        others = [match[0] for profile in profiles if (match := OTHER_PROFILES.search(profile))]
        if others and len(others) == len(profiles):
            self.other_profiles.update(others)
            return
        if any(STEADY_STATE in profile for profile in profiles):
            self.steady_states[root.findtext("FullModel/Model.modelingAuthoritySet") or ""] += 1
        for element in root:
            if element.tag != "FullModel":
                self._add_object(element)

    def _add_object(self, element: Element) -> None:
        defined = element.get(f"{RDF}ID")
        object_id = plain_id(defined or element.get(f"{RDF}about") or "")
        # A profile that only adds to an object may call it by a more general class.
        if defined or self.class_of.get(object_id) in (None, "Equipment", "Description"):
            self.class_of[object_id] = element.tag
        for child in element:
            if child.tag in PROPERTIES:
                reference = child.get(f"{RDF}resource")
                text = plain_id(reference) if reference else (child.text or "").strip().lower()
                self.values[object_id][child.tag] = text

    def is_regulating_equivalent(self, object_id: str) -> bool:
        """Return whether an object is an equivalent injection that holds its bus's voltage."""
        values = self.values.get(object_id, {})
        switches = ("regulationCapability", "regulationStatus")
        return all(values.get(f"EquivalentInjection.{name}") == "true" for name in switches)

    def out_of_service(self) -> set[str]:
        """Return the ids of the equipment that the steady state takes out of service."""
        return {
            object_id
            for object_id, values in self.values.items()
            if values.get("Equipment.inService") == "false"
        }

    def terminals(self) -> dict[str, list[dict[str, str]]]:
        """Return the properties of each terminal, by the id of its equipment."""
        terminals = defaultdict(list)
        for values in self.values.values():
            if equipment_id := values.get("Terminal.ConductingEquipment"):
                terminals[equipment_id].append(values)
        return terminals


def account_for_classes(file: InputFile, objects: CimObjects, converter: Converter) -> None:
    """Account for every class, and refuse equipment that matters and is not in the conversion."""
    _account_for_profiles(file, objects)
    unread = _unread_equipment(objects, converter)
    for name, count in sorted(Counter(objects.class_of.values()).items()):
        size = counted(count, "object")
        if name in unread:
            file.unknown(name, _problem(name, unread[name]))
        elif name in USED:
            file.used(name, f"{size}: {USED[name]}")
        elif name in HARMLESS:
            file.harmless(name, f"{size}: {HARMLESS[name]}")
        elif name in (*CONVERTERS, "Ground"):
            file.harmless(name, f"{size}: not connected")
        else:
            file.unknown(name, f"The class {name} is not known.")


def _account_for_profiles(file: InputFile, objects: CimObjects) -> None:
    for profile in sorted(objects.other_profiles):
        file.harmless(profile, "a profile that has no part in a power flow")
    if not objects.steady_states:
        file.notes.append("It has no SSH profile, so switches, taps and shunts are as is normal.")
    elif max(objects.steady_states.values()) > 1:
        file.unknown(
            "further SSH profiles",
            "It has several SSH profiles from one authority, and they are merged in no set "
            "order. Keep one for each EQ profile.",
        )


def _problem(name: str, ids: list[str]) -> str:
    if name in CONVERTERS:
        return (
            f"DC links are not modelled: {name} {first_few(ids)}. Ignore them only if a meter at "
            "each converter gives their power."
        )
    if name in USED:
        return (
            f"pypowsybl left out {name} {first_few(ids)}. Check its values and terminals, and that "
            "the boundary set is there."
        )
    return f"The class {name} is not modelled: {first_few(ids)}."


def _unread_equipment(objects: CimObjects, converter: Converter) -> dict[str, list[str]]:
    """Return by class the ids of equipment that changes the power flow and is not modelled."""
    returned = set(converter.source.get_identifiables().index)
    borders = converter.table("boundary_lines").values()
    returned.update(row.get("CGMES.EquivalentInjection") for row in borders)
    for table in NOT_MODELLED:
        returned -= {name for name, row in converter.rows(table) if row["connected"]}
    idle = objects.out_of_service()
    unread = defaultdict(list)
    for equipment_id, terminals in objects.terminals().items():
        name = objects.class_of.setdefault(equipment_id, "ConductingEquipment")
        is_accounted = equipment_id in returned or equipment_id in idle or name in HARMLESS
        if not is_accounted and _matters(name, objects.values[equipment_id], terminals):
            unread[name].append(equipment_id)
    return unread


def _matters(name: str, values: dict[str, str], terminals: list[dict[str, str]]) -> bool:
    """Return whether the power flow would differ with a piece of equipment in it."""
    states = (
        terminal.get("ACDCTerminal.connected", terminal.get("Terminal.connected"))
        for terminal in terminals
    )
    if all(state == "false" for state in states):
        return False
    if name in METERED:
        controls = ("RegulatingCondEq.controlEnabled", "EquivalentInjection.regulationStatus")
        return any(values.get(control) == "true" for control in controls)
    if name in SWITCHES:
        nodes = {
            terminal.get("Terminal.TopologicalNode", terminal.get("Terminal.ConnectivityNode"))
            for terminal in terminals
        }
        return len(nodes) > 1 and values.get("Switch.open") != "true"
    return True
