"""Each bus's nominal voltage, line to line.

OpenDSS picks the listed base that is nearest to a solution without load. That is wrong for a dead
bus, or if the right base is not listed, so it is held against the voltage that the equipment is
rated for.
"""

import math
import re
from collections import defaultdict, deque
from collections.abc import Sequence

from gridsettle.errors import first_few
from gridsettle.grid.model.unbalanced import PHASES
from gridsettle.readers.network.opendss.elements import class_of
from gridsettle.readers.network.opendss.worker import Circuit, Device

# A base may be this far from the rated voltage, as 400 V is from a 433 V winding.
MAX_BASE_DEVIATION = 0.1


def nominal_voltages(
    circuit: Circuit, sources: Sequence[Device], elements: Sequence[Device], notes: list[str]
) -> dict[str, float]:
    """Return the kV of every bus at which a source or an element has a live conductor."""
    rated_kv = _rated_voltages(sources, elements)
    listed_kv = [float(kv) for kv in re.findall(r"[\d.e+-]+", circuit["options"]["voltagebases"])]
    has_bases = any(circuit["base_kv"].values())
    single_coils_kv = _single_coils_kv(elements)
    nominal_kv = {}
    derived = []
    unknown = []
    for bus_id in sorted({bus for device in (*sources, *elements) for bus in _live_buses(device)}):
        chosen_kv = float(f"{circuit['base_kv'].get(bus_id, 0) * math.sqrt(3):.12g}")
        if bus_id not in rated_kv:
            nominal_kv[bus_id] = rated_kv[sources[0]["buses"][0]]
            unknown.append(bus_id)
        elif _fits(chosen_kv, rated_kv[bus_id], single_coils_kv):
            nominal_kv[bus_id] = chosen_kv
        else:
            nominal_kv[bus_id] = _nearest(listed_kv if has_bases else [], rated_kv[bus_id])
            derived.append(bus_id)
    if derived:
        examples = first_few(f"{bus_id} ({nominal_kv[bus_id]:g} kV)" for bus_id in derived)
        notes.append(
            "Where the model gives no fitting voltage base, the nominal voltage follows from its "
            f"sources and transformers: {examples}."
        )
    if unknown:
        notes.append(
            f"No source or transformer leads to bus {first_few(unknown)}, whatever the switches. "
            f"It is listed at the voltage of {sources[0]['id']}."
        )
    return nominal_kv


def _single_coils_kv(elements: Sequence[Device]) -> set[float]:
    """Return the ratings of single-phase windings that lie between two phase nodes."""
    return {
        winding["kv"]
        for device in elements
        if class_of(device) == "transformer" and device["phases"] == 1
        for nodes, winding in zip(device["nodes"], device["windings"], strict=True)
        if set(nodes) <= set(PHASES)
    }


def _fits(base_kv: float, rated_kv: float, single_coils_kv: set[float]) -> bool:
    # A 240 V coil on its own has 120 V at each end, for which the base is 208 V.
    if rated_kv in single_coils_kv and _deviation(base_kv, rated_kv * math.sqrt(3) / 2) < 0.01:
        return True
    return _deviation(base_kv, rated_kv) <= MAX_BASE_DEVIATION


def _deviation(base_kv: float, rated_kv: float) -> float:
    return abs(base_kv / rated_kv - 1)


def _nearest(bases_kv: Sequence[float], rated_kv: float) -> float:
    fitting = [kv for kv in bases_kv if _deviation(kv, rated_kv) <= MAX_BASE_DEVIATION]
    return min(fitting, key=lambda kv: _deviation(kv, rated_kv), default=rated_kv)


def _live_buses(device: Device) -> list[str]:
    return [bus for bus, nodes in zip(device["buses"], device["nodes"], strict=True) if any(nodes)]


def _rated_voltages(sources: Sequence[Device], elements: Sequence[Device]) -> dict[str, float]:
    """Spread voltages outwards from the sources, through open and disabled elements too."""
    neighbours: dict[str, list[str]] = defaultdict(list)
    transformers_at: dict[str, list[Device]] = defaultdict(list)
    transformers = [device for device in elements if class_of(device) == "transformer"]
    for device in elements:
        buses = _live_buses(device)
        for bus_id in buses:
            if class_of(device) == "transformer":
                transformers_at[bus_id].append(device)
            elif _joins_phases(device):
                neighbours[bus_id] += buses

    rated_kv: dict[str, float] = {}
    waiting = deque((source["buses"][0], _source_kv(source)) for source in sources)
    # Last come the parts that no source reaches, which their own transformers tell about.
    leftovers = deque(level for device in transformers for level in _winding_levels(device))
    while waiting or leftovers:
        start, kv = (waiting or leftovers).popleft()
        same_level = [start]
        while same_level:
            bus_id = same_level.pop()
            if bus_id not in rated_kv:
                rated_kv[bus_id] = kv
                same_level += neighbours[bus_id]
                for transformer in transformers_at[bus_id]:
                    waiting += _levels_beyond(transformer, bus_id, kv)
    return rated_kv | _neutral_buses(elements, rated_kv)


def _joins_phases(device: Device) -> bool:
    """Return whether every terminal has a phase. A neutral alone may join two voltage levels."""
    return all(set(nodes) & set(PHASES) for nodes in device["nodes"])


def _neutral_buses(elements: Sequence[Device], rated_kv: dict[str, float]) -> dict[str, float]:
    """Extend `rated_kv` to the buses that only neutrals lead to, from where those come."""
    neighbours: dict[str, list[str]] = defaultdict(list)
    for buses in map(_live_buses, elements):
        for bus_id in buses:
            neighbours[bus_id] += buses
    extended_kv = dict(rated_kv)
    waiting = deque(rated_kv)
    while waiting:
        bus_id = waiting.popleft()
        for neighbour in neighbours[bus_id]:
            if neighbour not in extended_kv:
                extended_kv[neighbour] = extended_kv[bus_id]
                waiting.append(neighbour)
    return extended_kv


def _levels_beyond(transformer: Device, bus_id: str, kv: float) -> list[tuple[str, float]]:
    levels = _winding_levels(transformer)
    own_kv = dict(levels)[bus_id]
    # A regulator is rated alike on both sides, and keeps the level whatever that rating is.
    return [(other, kv if other_kv == own_kv else other_kv) for other, other_kv in levels]


def _winding_levels(transformer: Device) -> list[tuple[str, float]]:
    levels = []
    for bus_id, nodes, winding in zip(
        transformer["buses"], transformer["nodes"], transformer["windings"], strict=True
    ):
        between_phases = transformer["phases"] > 1 or set(nodes) <= set(PHASES)
        levels.append((bus_id, winding["kv"] if between_phases else _line_to_line(winding["kv"])))
    return levels


def _source_kv(source: Device) -> float:
    kv = float(source["properties"]["basekv"])
    if source["phases"] == 3:
        return kv
    spread = 1 if source["phases"] == 1 else 2 * math.sin(math.pi / source["phases"])
    return _line_to_line(kv / spread)


def _line_to_line(phase_kv: float) -> float:
    """Rounded as nameplates are: 0.12 gives 0.208, 2.4 gives 4.16, and 7.2 gives 12.47."""
    kv = phase_kv * math.sqrt(3)
    return float(f"{kv:.3g}" if kv < 10 else f"{kv:.4g}")
