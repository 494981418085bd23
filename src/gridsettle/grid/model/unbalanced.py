"""An unbalanced network, conductor by conductor, in volts, amperes and siemens.

A bus has numbered nodes. 0 is ground, 1 to 3 are the phases a to c, and 4 is the neutral.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from gridsettle.grid.arrays import Complexes
from gridsettle.grid.model.balanced import Bus, Supply

GROUND = 0
PHASES = (1, 2, 3)
NEUTRAL = 4


@dataclass(frozen=True)
class Terminal:
    """Where an element meets a bus: a line's end, or a transformer's winding.

    `nodes` has the node of each conductor, and `open_conductors` the places in `nodes` of those
    that are disconnected. `rating_a` is for each conductor.
    """

    bus_id: str
    nodes: tuple[int, ...]
    rating_a: float
    open_conductors: tuple[int, ...] = ()


@dataclass(frozen=True)
class TapChanger:
    """The tapped winding of a transformer. Its ratio is 1 + position x `step_pu`.

    `terminal` counts from 0. `position` is the model's own, and need not be whole.
    """

    terminal: int
    step_pu: float
    position: float
    lowest: float
    highest: float


@dataclass(frozen=True, eq=False)
class Element:
    """A line, transformer, reactor or capacitor, by its primitive admittance matrix.

    Rows and columns are the conductors, terminal after terminal. `admittance_s` gives the
    currents into them with every conductor connected, the taps where the model has them, and
    all of a capacitor's steps on. `series_admittance_s` is the same without line charging,
    magnetising current and iron loss, and with every tap at 1.

    A capacitor has equal `steps`, of which the model has `steps_on` switched on.
    """

    element_id: str
    kind: Literal["line", "transformer", "reactor", "capacitor"]
    terminals: tuple[Terminal, ...]
    admittance_s: Complexes
    series_admittance_s: Complexes
    in_service: bool = True
    length_km: float | None = None
    tap_changer: TapChanger | None = None
    steps: int = 1
    steps_on: int = 1

    @cached_property
    def bus_ids(self) -> tuple[str, ...]:
        """The distinct buses, in the order of the terminals. One that is all ground is none."""
        connected = (terminal.bus_id for terminal in self.terminals if any(terminal.nodes))
        return tuple(dict.fromkeys(connected))

    @property
    def is_branch(self) -> bool:
        """Whether it has a cost and a flow. A shunt capacitor or an earthing resistor has not."""
        return self.kind in ("line", "transformer") or len(self.bus_ids) > 1

    @property
    def is_closed(self) -> bool:
        """Whether the model has it in service, with no terminal wholly open."""
        wholly_open = (len(end.open_conductors) == len(end.nodes) for end in self.terminals)
        return self.in_service and not any(wholly_open)

    @property
    def is_shunt_capacitor(self) -> bool:
        return self.kind == "capacitor" and not self.is_branch

    @property
    def is_movable(self) -> bool:
        """Whether it has positions: taps, or steps."""
        return self.tap_changer is not None or self.is_shunt_capacitor

    @property
    def branch_id(self) -> str:
        return self.element_id

    @property
    def from_bus(self) -> str:
        return self.terminals[0].bus_id

    @property
    def to_bus(self) -> str:
        return self.bus_ids[1] if len(self.bus_ids) > 1 else self.from_bus


@dataclass(frozen=True, eq=False)
class Source:
    """The upstream grid: a voltage to ground for each of `nodes`, behind an impedance.

    `admittance_s` is the inverse of that impedance matrix.
    """

    source_id: str
    bus_id: str
    nodes: tuple[int, ...]
    voltage_v: Complexes
    admittance_s: Complexes


@dataclass(frozen=True)
class Sensor:
    """What a control measures at one terminal of an element. Everything counts from 0.

    `voltage_pairs` lists pairs of that terminal's conductors, between which a voltage is taken;
    a second conductor of None is ground. `conductors` lists those whose current is taken. Where
    there are several, `choose_voltage` and `choose_current` say how they make one figure.
    """

    element_id: str
    terminal: int
    voltage_pairs: tuple[tuple[int, int | None], ...]
    conductors: tuple[int, ...]
    choose_voltage: Literal["max", "min", "mean"] = "max"
    choose_current: Literal["max", "min", "mean"] = "max"


@dataclass(frozen=True)
class RegulatorControl:
    """Moves a transformer's tap to hold a voltage, with line-drop compensation.

    Settings in `_v` are on the secondary of the voltage transformer, whose ratio is `pt_ratio`.
    The sensor has a conductor for each voltage pair, and the chosen pair's current counts.
    `winding_v` is the rated voltage across the sensed winding.
    """

    control_id: str
    transformer_id: str
    sensor: Sensor
    winding_v: float
    set_point_v: float
    band_v: float
    pt_ratio: float
    ct_primary_a: float
    compensation_r_v: float = 0.0
    compensation_x_v: float = 0.0
    limit_v: float | None = None
    max_tap_change: int = 16
    delay_s: float = 15.0


@dataclass(frozen=True)
class CapacitorControl:
    """Switches a capacitor's steps on and off.

    By `follows`, `on_setting` and `off_setting` are secondary amperes, secondary volts, the kvar
    into the sensor's terminal, or hours of the day. Outside `override_v`, a lowest and a highest
    secondary voltage, the voltage decides instead.
    """

    control_id: str
    capacitor_id: str
    sensor: Sensor
    follows: Literal["current", "voltage", "kvar", "time"]
    on_setting: float
    off_setting: float
    pt_ratio: float
    ct_ratio: float
    override_v: tuple[float, float] | None = None
    on_delay_s: float = 15.0
    off_delay_s: float = 15.0


@dataclass(frozen=True, eq=False)
class UnbalancedNetwork:
    """Every list is in order of id. A bus's `nominal_kv` is line to line, whatever its phases."""

    buses: tuple[Bus, ...]
    sources: tuple[Source, ...]
    elements: tuple[Element, ...]
    regulator_controls: tuple[RegulatorControl, ...] = ()
    capacitor_controls: tuple[CapacitorControl, ...] = ()

    @cached_property
    def branches(self) -> tuple[Element, ...]:
        return tuple(element for element in self.elements if element.is_branch)

    @cached_property
    def element_of(self) -> dict[str, Element]:
        return {element.element_id: element for element in self.elements}

    @cached_property
    def nodes_of_bus(self) -> dict[str, tuple[int, ...]]:
        """Each bus's nodes in order, without ground."""
        return self._nodes_on(self.elements)

    @cached_property
    def connected_nodes_of_bus(self) -> dict[str, tuple[int, ...]]:
        """The same without the nodes that only an open switch has, unless the bus has no other."""
        connected = self._nodes_on([element for element in self.elements if element.is_closed])
        return {bus_id: connected[bus_id] or nodes for bus_id, nodes in self.nodes_of_bus.items()}

    def _nodes_on(self, elements: Sequence[Element]) -> dict[str, tuple[int, ...]]:
        found: dict[str, set[int]] = {bus.bus_id: set() for bus in self.buses}
        for source in self.sources:
            found[source.bus_id].update(source.nodes)
        for element in elements:
            for terminal in element.terminals:
                if any(terminal.nodes):
                    found[terminal.bus_id].update(terminal.nodes)
        return {bus_id: tuple(sorted(nodes - {GROUND})) for bus_id, nodes in found.items()}

    @property
    def windings(self) -> dict[str, dict[str, float]]:
        """No transformer is split into several branches, as on a balanced network one may be."""
        return {}

    @property
    def supplies(self) -> tuple[Supply, ...]:
        """The buses that have a source."""
        return tuple(Supply(bus_id) for bus_id in sorted({s.bus_id for s in self.sources}))
