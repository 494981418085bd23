"""Turn the engine's lines, transformers, reactors, capacitors and sources into the model's."""

import cmath
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np

from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Complexes
from gridsettle.grid.model.unbalanced import GROUND, Element, Source, TapChanger, Terminal
from gridsettle.readers.network.opendss.engine import Compiled
from gridsettle.readers.network.opendss.worker import Device, Winding

# By the engine's numbers for mi, kft, km, m, ft, in, cm and mm. Its 0 is no unit.
KM_PER_UNIT = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 3.048e-4, 6: 2.54e-5, 7: 1e-5, 8: 1e-6}
USUAL_TAP_STEP_PU = 0.00625
PHASE_ORDER = {"positive": -1, "zero": 0, "negative": 1}


def class_of(device: Device) -> str:
    """Return a device's OpenDSS class, such as "line"."""
    return device["id"].partition(".")[0]


def number(object_id: str, settings: Mapping[str, str], name: str, positive: bool = False) -> float:
    """Return a property's value, and refuse one that is not finite or, if asked, not positive."""
    # The engine shows what is not a number as dashes.
    value = float(settings[name].replace("----", "nan"))
    if not math.isfinite(value) or (positive and value <= 0):
        raise SettlementError(
            f"{object_id} has {name}={value:g}.",
            "Give it a number above zero." if positive else "Give it a number.",
        )
    return value


def element_of(compiled: Compiled, device: Device, regulated_winding: int | None) -> Element:
    """Convert a line, transformer, reactor or capacitor.

    `regulated_winding` is the one that a control taps, if any, counted from 0.
    """
    admittance_s = _admittance_s(compiled, device)
    match class_of(device):
        case "line":
            return _line(device, admittance_s)
        case "transformer":
            return _transformer(compiled, device, admittance_s, regulated_winding)
        case "capacitor":
            return _capacitor(compiled, device, admittance_s)
        case _:
            return _element(device, "reactor", admittance_s, admittance_s)


def _admittance_s(compiled: Compiled, device: Device) -> Complexes:
    admittance_s = compiled.matrix(device["matrix"], device)
    if not np.isfinite(admittance_s).all():
        raise SettlementError(
            f"The admittance of {device['id']} is not a number.",
            "Give it an impedance, a voltage and a size that are not zero.",
        )
    return admittance_s


def _element(
    device: Device,
    kind: Literal["line", "transformer", "reactor", "capacitor"],
    admittance_s: Complexes,
    series_admittance_s: Complexes,
) -> Element:
    if kind == "transformer":
        ratings_a = [_winding_rating_a(winding, device["phases"]) for winding in device["windings"]]
    else:
        ratings_a = [device["normal_amps"]] * len(device["buses"])
    terminals = tuple(
        Terminal(bus_id, tuple(nodes), rating_a, tuple(open_conductors))
        for bus_id, nodes, rating_a, open_conductors in zip(
            device["buses"], device["nodes"], ratings_a, device["open_conductors"], strict=True
        )
    )
    return Element(
        device["id"], kind, terminals, admittance_s, series_admittance_s, device["enabled"]
    )


def _line(device: Device, admittance_s: Complexes) -> Element:
    if not device["length"] > 0:
        raise SettlementError(
            f"{device['id']} has length={device['length']:g}.", "Give it a length above zero."
        )
    # Charging sits only in the blocks on the diagonal.
    size = len(admittance_s) // 2
    series_s = admittance_s.copy()
    series_s[:size, :size] = -admittance_s[:size, size:]
    series_s[size:, size:] = -admittance_s[size:, :size]
    line = _element(device, "line", admittance_s, series_s)
    km_per_unit = KM_PER_UNIT.get(device["length_unit"])
    return replace(line, length_km=device["length"] * km_per_unit) if km_per_unit else line


def winding_v(winding: Winding, phases: int) -> float:
    """Return the rated volts across one coil. With two or three phases, kV is line to line."""
    line_to_line = phases in (2, 3) and not winding["is_delta"]
    return 1000 * winding["kv"] / (math.sqrt(3) if line_to_line else 1)


def _winding_rating_a(winding: Winding, phases: int) -> float:
    coil_a = 1000 * winding["kva"] / phases / winding_v(winding, phases)
    # In a closed delta, each conductor feeds two coils.
    closed_delta = winding["is_delta"] and phases >= 3
    return coil_a * 2 * math.sin(math.pi / phases) if closed_delta else coil_a


def _transformer(
    compiled: Compiled, device: Device, admittance_s: Complexes, regulated_winding: int | None
) -> Element:
    windings = device["windings"]
    for winding in windings:
        if not min(winding["kv"], winding["kva"], winding["tap"]) > 0:
            raise SettlementError(
                f"A winding of {device['id']} has a kV, kVA or tap of zero or less.", "Correct it."
            )
    off_neutral = [index for index, winding in enumerate(windings) if winding["tap"] != 1]
    tapped = regulated_winding if regulated_winding is not None else min(off_neutral, default=0)
    series_s = compiled.matrix(device["series_matrix"], device)
    transformer = _element(device, "transformer", admittance_s, series_s)
    return replace(transformer, tap_changer=_tap_changer(tapped, windings[tapped]))


def _tap_changer(terminal: int, winding: Winding) -> TapChanger:
    span_pu = winding["max_tap"] - winding["min_tap"]
    movable = span_pu > 0 and winding["tap_count"] > 0
    step_pu = span_pu / winding["tap_count"] if movable else USUAL_TAP_STEP_PU

    def position(ratio: float) -> float:
        """Return a turns ratio as a number of steps from neutral."""
        # Rounded, so that a tap that is on a step is a whole number.
        return round((ratio - 1) / step_pu, 10) + 0.0

    present = position(winding["tap"])
    lowest = position(winding["min_tap"]) if movable else present
    highest = position(winding["max_tap"]) if movable else present
    return TapChanger(terminal, step_pu, present, lowest, highest)


def _capacitor(compiled: Compiled, device: Device, admittance_s: Complexes) -> Element:
    steps = len(device["states"])
    if steps > 1:
        admittance_s = steps * _step_admittance_s(compiled, device)
    capacitor = _element(device, "capacitor", admittance_s, admittance_s)
    steps_on = sum(state != 0 for state in device["states"])
    first, *others = capacitor.terminals
    if len(first.open_conductors) >= device["phases"]:
        # This is how OpenDSS switches a bank off. As steps, a control can switch it on again.
        steps_on = 0
        first = replace(first, open_conductors=())
    return replace(
        capacitor,
        terminals=(first, *others),
        series_admittance_s=admittance_s if capacitor.is_branch else np.zeros_like(admittance_s),
        steps=steps,
        steps_on=steps_on,
    )


def _step_admittance_s(compiled: Compiled, device: Device) -> Complexes:
    """Return the admittance of one step of a bank, and refuse steps that differ.

    Steps are measured alone. With several on, the engine counts a delta bank's more than once.
    """
    first_s, *others_s = (compiled.matrix(start, device) for start in device["step_matrices"])
    # The engine gives every step the first one's kvar, whatever the script says of the others.
    stated_kvar = {float(kvar) for kvar in device["properties"]["kvar"].strip("[]").split()} - {0}
    alike = all(np.allclose(step_s, first_s, rtol=1e-6, atol=0) for step_s in others_s)
    if len(stated_kvar) > 1 or not alike:
        raise SettlementError(
            f"The steps of {device['id']} are not equal.", "Make each step a capacitor of its own."
        )
    return first_s


def is_connected(source: Device) -> bool:
    """Return whether a source is enabled, and has no terminal that is wholly open."""
    all_open = any(len(opened) == source["phases"] for opened in source["open_conductors"])
    return source["enabled"] and not all_open


def source_of(compiled: Compiled, device: Device) -> Source:
    """Convert a Vsource to its phase voltages behind an admittance."""
    _check_source(compiled, device)
    name = device["id"]
    settings = device["properties"]
    phases = device["phases"]
    magnitude_v = 1000 * number(name, settings, "basekv", positive=True)
    magnitude_v *= number(name, settings, "pu", positive=True)
    if phases > 1:
        # The voltage is given between neighbouring phases, which are evenly spaced.
        magnitude_v /= 2 * math.sin(math.pi / phases)
    spacing_degree = PHASE_ORDER[settings["sequence"]] * 360 / phases
    angles_degree = number(name, settings, "angle") + spacing_degree * np.arange(phases)
    return Source(
        source_id=name,
        bus_id=device["buses"][0],
        nodes=tuple(device["nodes"][0]),
        voltage_v=np.array([cmath.rect(magnitude_v, angle) for angle in np.radians(angles_degree)]),
        admittance_s=_admittance_s(compiled, device)[:phases, :phases].copy(),
    )


def _check_source(compiled: Compiled, device: Device) -> None:
    """Refuse a source that is not grounded, is partly open, or runs at another frequency."""
    name = device["id"]
    settings = device["properties"]
    live_nodes, return_nodes = device["nodes"]
    if any(return_nodes) or GROUND in live_nodes:
        raise SettlementError(
            f"{name} is not connected between a bus and ground.",
            "Remove its bus2, and give its bus1 no node 0. A delta winding can isolate a system.",
        )
    if any(device["open_conductors"]):
        raise SettlementError(f"Some conductors of {name} are open.", "Open a line instead.")
    options = compiled.circuit["options"]
    base_hz = float(options["basefrequency"])
    for hz in (number(name, settings, "frequency"), float(options["frequency"])):
        if not math.isclose(hz, base_hz):
            raise SettlementError(
                f"{name} is run at {hz:g} Hz, but the circuit's base frequency is {base_hz:g} Hz.",
                "Give the frequency once, with Set DefaultBaseFrequency before New Circuit.",
            )
