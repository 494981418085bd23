"""From a model's files to an unbalanced network."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

from gridsettle.errors import SettlementError, first_few
from gridsettle.grid.model.balanced import Bus
from gridsettle.grid.model.unbalanced import Element, UnbalancedNetwork
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.injections import Injections
from gridsettle.readers.network.opendss.controls import capacitor_control, regulator_control
from gridsettle.readers.network.opendss.elements import (
    class_of,
    element_of,
    is_connected,
    source_of,
)
from gridsettle.readers.network.opendss.engine import Compiled, compile_statements
from gridsettle.readers.network.opendss.folder import find_master, opened
from gridsettle.readers.network.opendss.metered import injections_of
from gridsettle.readers.network.opendss.policy import METERED_CLASSES
from gridsettle.readers.network.opendss.script import Script, read_script
from gridsettle.readers.network.opendss.syntax import is_yes
from gridsettle.readers.network.opendss.voltage_levels import nominal_voltages
from gridsettle.readers.network.opendss.worker import Device
from gridsettle.readers.network.ratings import DEFAULT_RATING_NOTE

Control = TypeVar("Control")
ELEMENT_CLASSES = ("line", "transformer", "reactor", "capacitor")
MIN_SERIES_REACTOR_A = 10


def read_opendss(name: str, files: Sequence[InputFile]) -> UnbalancedNetwork:
    """Read a model's network. `name` is a script or a zip, or a folder that holds `files`."""
    return read_model(name, files)[0]


def read_model(name: str, files: Sequence[InputFile]) -> tuple[UnbalancedNetwork, Injections]:
    """Return the network, and where the model has its loads and generation."""
    try:
        with opened(name, files) as folder:
            master = find_master(folder)
            script = read_script(folder, master)
        model = _Builder(script, compile_statements(script.statements), folder.whole).model()
    except SettlementError as error:
        raise error.within(name) from None
    if folder.assumed_encoding:
        script.notes.append(
            f"{first_few(sorted(folder.assumed_encoding))} is not UTF-8 and was read as "
            "Windows-1252. If that is wrong, declare its encoding in site.toml."
        )
    # The notes go with the master, or with the zip that holds it.
    noted = folder.files[master] if folder.files[master] in files else folder.whole
    noted.notes.extend(note for note in script.notes if note not in noted.notes)
    return model


class _Builder:
    """Turns a compiled circuit into a network, and adds to the script's notes."""

    def __init__(self, script: Script, compiled: Compiled, whole: InputFile) -> None:
        self.script = script
        self.compiled = compiled
        self.whole = whole
        self.notes = script.notes
        self.devices = sorted(compiled.circuit["devices"], key=lambda device: device["id"])
        self.elements = {
            device["id"]: device for device in self.devices if class_of(device) in ELEMENT_CLASSES
        }

    def model(self) -> tuple[UnbalancedNetwork, Injections]:
        """Return the network and its injections."""
        if self.compiled.circuit["is_positive_sequence"]:
            raise SettlementError(
                "This is a positive-sequence equivalent (Set CktModel=Positive).",
                "Use the model with all its phases, or a balanced format.",
            )
        connected = [
            device
            for device in self.devices
            if class_of(device) == "vsource" and is_connected(device)
        ]
        if not connected:
            raise SettlementError("Every source is disabled or open.", "Enable one.")
        sources = []
        for device in connected:
            with self._placed(device["id"]):
                sources.append(source_of(self.compiled, device))
        self._refuse_other_supplies({source.bus_id for source in sources})
        elements = self._elements()
        nominal_kv = nominal_voltages(
            self.compiled.circuit, connected, list(self.elements.values()), self.notes
        )
        self._check_ends(elements, nominal_kv)
        self._note_reactors(elements)
        network = UnbalancedNetwork(
            buses=tuple(self._bus(bus_id, kv) for bus_id, kv in nominal_kv.items()),
            sources=tuple(sources),
            elements=self._with_ratings(elements, nominal_kv),
            regulator_controls=self._controls("regcontrol", "transformer", regulator_control),
            capacitor_controls=self._controls("capcontrol", "capacitor", capacitor_control),
        )
        self._note_controls()
        metered = [device for device in self.devices if class_of(device) in METERED_CLASSES]
        self._note_metered(metered)
        return network, injections_of(metered, network)

    @contextmanager
    def _placed(self, object_id: str) -> Iterator[None]:
        """Place a refusal at the line that makes an object."""
        try:
            yield
        except SettlementError as error:
            raise error.within(self.script.objects.places.get(object_id, "")) from None

    def _refuse_other_supplies(self, source_buses: set[str]) -> None:
        """A source has an impedance and phases, which a bus's name in site.toml cannot give."""
        declared = self.whole.layout.supply_buses
        if self.whole.as_issued or not declared:
            return
        if {bus_id.lower() for bus_id in declared} != source_buses:
            raise SettlementError(
                f"supply_buses in site.toml names bus {first_few(declared)}, and the model's "
                f"sources are at {first_few(sorted(source_buses))}.",
                "supply_buses cannot move a source of an OpenDSS model. Give the model a Vsource "
                "at each supply point, and remove supply_buses or narrow its pattern.",
            )

    def _bus(self, bus_id: str, nominal_kv: float) -> Bus:
        x, y = self.script.coordinates.get(bus_id, (None, None))
        return Bus(bus_id, nominal_kv, x=x, y=y)

    def _elements(self) -> list[Element]:
        regulated = {
            f"transformer.{settings['transformer']}": int(settings["tapwinding"]) - 1
            for control_id, settings in self.compiled.circuit["controls"].items()
            if control_id.startswith("regcontrol.")
        }
        elements = []
        for element_id, device in self.elements.items():
            with self._placed(element_id):
                elements.append(element_of(self.compiled, device, regulated.get(element_id)))
        return elements

    def _check_ends(self, elements: list[Element], nominal_kv: dict[str, float]) -> None:
        for element in elements:
            if element.is_branch and (not element.bus_ids or element.from_bus not in nominal_kv):
                with self._placed(element.element_id):
                    raise SettlementError(
                        f"{element.element_id} starts at ground, on no bus of the network.",
                        "Give its first bus a node other than 0, or swap its buses.",
                    )

    def _note_reactors(self, elements: list[Element]) -> None:
        """Note the series reactors whose rating looks like OpenDSS's default.

        OpenDSS rates a reactor by its kvar and kV, even one that is given by its impedance.
        """
        unrated = [
            element.element_id
            for element in elements
            if element.kind == "reactor"
            and element.is_branch
            and 0 < element.terminals[0].rating_a < MIN_SERIES_REACTOR_A
        ]
        if unrated:
            self.notes.append(
                f"{first_few(unrated)} is rated under {MIN_SERIES_REACTOR_A} A, as OpenDSS rates a "
                "reactor by default. Give it its NormAmps, on which loading and charges depend."
            )

    def _with_ratings(
        self, elements: list[Element], nominal_kv: dict[str, float]
    ) -> tuple[Element, ...]:
        unrated = {
            element.element_id: element
            for element in elements
            if not 0 < element.terminals[0].rating_a < math.inf and element.is_branch
        }
        if not unrated:
            return tuple(elements)
        default_mva = self.whole.layout.default_rating_mva
        if not default_mva:
            raise self.whole.undeclared(
                f"{first_few(unrated)} has no rating. Give each its NormAmps, or declare one "
                "rating for all that lack it.",
                "default_rating_mva = ...  # in MVA",
            )
        self.notes.append(f"{len(unrated):,} branches {DEFAULT_RATING_NOTE}")
        rated = {}
        for element_id, element in unrated.items():
            rating_a = 1000 * default_mva / (math.sqrt(3) * nominal_kv[element.bus_ids[0]])
            terminals = tuple(replace(end, rating_a=rating_a) for end in element.terminals)
            rated[element_id] = replace(element, terminals=terminals)
        return tuple(rated.get(element.element_id, element) for element in elements)

    @property
    def _controls_are_off(self) -> bool:
        return self.compiled.circuit["options"]["controlmode"] == "off"

    def _controls(
        self,
        class_name: str,
        controlled_class: str,
        convert: Callable[[str, dict[str, str], dict[str, Device]], Control],
    ) -> tuple[Control, ...]:
        controls = []
        control_of: dict[str, str] = {}
        for control_id, settings in sorted(self.compiled.circuit["controls"].items()):
            if self._controls_are_off or not control_id.startswith(f"{class_name}."):
                continue
            controlled = f"{controlled_class}.{settings[controlled_class]}"
            with self._placed(control_id):
                if controlled not in self.elements:
                    raise SettlementError(
                        f"{control_id} controls nothing.", f"Name its {controlled_class}."
                    )
                if control_of.setdefault(controlled, control_id) != control_id:
                    raise SettlementError(
                        f"{control_of[controlled]} and {control_id} both control {controlled}.",
                        "Disable one of them.",
                    )
                controls.append(convert(control_id, settings, self.elements))
        return tuple(controls)

    def _note_controls(self) -> None:
        controls = self.compiled.circuit["controls"]
        inverse = [
            name for name in sorted(controls) if is_yes(controls[name].get("inversetime", ""))
        ]
        if controls and self._controls_are_off:
            self.notes.append(
                "The script sets ControlMode=Off, so taps and capacitors stay where it puts them "
                "unless SCADA moves them. A Solve before that does not move them."
            )
        elif inverse:
            self.notes.append(f"{first_few(inverse)} acts after its fixed delay, not inverse time.")

    def _note_metered(self, metered: list[Device]) -> None:
        counts = Counter(class_of(device) for device in metered if device["enabled"])
        if counts:
            listed = ", ".join(f"{name}: {count:,}" for name, count in counts.items())
            self.notes.append(
                f"The model's loads and generation ({listed}) are not part of the network. "
                "Power comes from the meters in meters.csv."
            )
