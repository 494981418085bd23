"""A balanced three-phase network in physical units, whatever file it came from."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Literal


@dataclass(frozen=True)
class Bus:
    """`nominal_kv` is line to line. `x` and `y` place it in the report's diagram."""

    bus_id: str
    nominal_kv: float
    in_service: bool = True
    x: float | None = None
    y: float | None = None


@dataclass(frozen=True)
class Line:
    """A pi section. Impedance and admittance are totals for the whole length.

    Any branch may have a negative resistance, as those of a reduced network do.
    """

    branch_id: str
    from_bus: str
    to_bus: str
    r_ohm: float
    x_ohm: float
    rating_a: float
    b_us: float = 0.0
    g_us: float = 0.0
    length_km: float | None = None
    in_service: bool = True


@dataclass(frozen=True)
class Transformer:
    """A two-winding T section, from its high-voltage to its low-voltage bus.

    A three-winding transformer is three of these around a star bus, each `part_of` it. Such a leg
    may have zero impedance. If the network has `TapStep`s for a transformer, they take the place
    of its `tap_step_percent` and `tap_step_degree`.
    """

    branch_id: str
    from_bus: str
    to_bus: str
    rated_mva: float
    hv_kv: float
    lv_kv: float
    vk_percent: float
    vkr_percent: float
    iron_loss_kw: float = 0.0
    no_load_current_percent: float = 0.0
    shift_degree: float = 0.0
    tap_side: Literal["hv", "lv"] = "hv"
    tap_neutral: float = 0.0
    tap_position: float = 0.0
    tap_step_percent: float = 0.0
    tap_step_degree: float = 0.0
    tap_shifts_phase_only: bool = False
    tap_at_star_point: bool = False
    rating_factor: float = 1.0
    part_of: str | None = None
    in_service: bool = True


@dataclass(frozen=True)
class Impedance:
    """A branch as transmission formats give it, per unit on 100 MVA.

    An ideal transformer at the from end is followed by a pi section. A leg that is `part_of` a
    three-winding transformer may have zero impedance, and no other branch in service.

    These values hold wherever SCADA gives no tap position. On a position that SCADA gives, they are
    those of the branch's `TapStep`. Without such steps, a `tap_step_percent` makes the ratio
    1 + (position - tap_neutral) x tap_step_percent / 100.

    A branch that `is_external` stands for a network outside this one, so its loss is demand.
    """

    branch_id: str
    from_bus: str
    to_bus: str
    r_pu: float
    x_pu: float
    rating_mva: float
    g_from_pu: float = 0.0
    b_from_pu: float = 0.0
    g_to_pu: float = 0.0
    b_to_pu: float = 0.0
    ratio: float = 1.0
    shift_degree: float = 0.0
    part_of: str | None = None
    in_service: bool = True
    tap_neutral: float = 0.0
    tap_step_percent: float = 0.0
    is_external: bool = False


@dataclass(frozen=True)
class TapStep:
    """One position of a tabulated tap changer, numbered as SCADA does. Others are refused.

    On an `Impedance`, each value replaces the branch's own of that name, unless it is None.
    On a `Transformer`, `ratio` and `shift_degree` are the tapped winding's voltage over its rated
    voltage, and `vk_percent` and `vkr_percent` replace its own.
    """

    branch_id: str
    position: float
    ratio: float | None = None
    shift_degree: float | None = None
    r_pu: float | None = None
    x_pu: float | None = None
    g_from_pu: float | None = None
    b_from_pu: float | None = None
    g_to_pu: float | None = None
    b_to_pu: float | None = None
    vk_percent: float | None = None
    vkr_percent: float | None = None


@dataclass(frozen=True)
class Regulator:
    """A generator's voltage control. Its active power comes from a meter, like anyone's.

    The limits bound all the reactive power that it injects. Several regulators may hold one bus,
    at one voltage. Those within their limits then inject in proportion to `share`, which adds up
    over the regulators of a bus.

    A static var compensator `is_compensator`. It has no meter, and its limits are those at its
    bus's nominal voltage: like a shunt's power, they go with the square of the voltage. One that
    holds no voltage is a `Shunt` or a `Ward` instead.
    """

    regulator_id: str
    bus_id: str
    vm_pu: float
    held_bus: str | None = None
    min_q_mvar: float | None = None
    max_q_mvar: float | None = None
    share: float = 1.0
    is_compensator: bool = False


@dataclass(frozen=True)
class Switch:
    """Joins `bus_id` either to another bus or to its end of a branch."""

    switch_id: str
    bus_id: str
    closed: bool
    to_bus: str | None = None
    branch_id: str | None = None


@dataclass(frozen=True)
class Shunt:
    """A constant admittance, given by what it withdraws at the bus's nominal voltage.

    `p_mw` is the equipment's loss, unless it `is_demand`, as MATPOWER's Gs and the impedance of a
    ward equivalent are. Such demand has no meter: it is supplied and reported, but never billed.
    """

    shunt_id: str
    bus_id: str
    q_mvar: float
    p_mw: float = 0.0
    is_demand: bool = False


@dataclass(frozen=True)
class Ward:
    """A constant withdrawal that no meter covers. It is supplied and reported, but never billed.

    The impedance of a ward equivalent is a `Shunt` that `is_demand`.
    """

    ward_id: str
    bus_id: str
    p_mw: float = 0.0
    q_mvar: float = 0.0


@dataclass(frozen=True)
class Supply:
    """A connection to the upstream grid, which holds its bus's voltage."""

    bus_id: str
    vm_pu: float = 1.0
    va_degree: float = 0.0


Branch = Line | Transformer | Impedance

ELEMENT_TYPES: Mapping[str, type] = {
    "buses": Bus,
    "supplies": Supply,
    "lines": Line,
    "transformers": Transformer,
    "impedances": Impedance,
    "regulators": Regulator,
    "switches": Switch,
    "shunts": Shunt,
    "wards": Ward,
    "tap_steps": TapStep,
}
# A network's records are hashed. These kinds and fields are left out of them where they are not
# used, so that a model keeps the hash under which earlier releases stored it.
OPTIONAL_KINDS = ("wards", "tap_steps")
OPTIONAL_FIELDS: Mapping[type, tuple[str, ...]] = {
    Impedance: ("tap_neutral", "tap_step_percent", "is_external"),
    Regulator: ("share", "is_compensator"),
    Shunt: ("is_demand",),
}


@dataclass(frozen=True)
class Network:
    """A balanced network. Branch ids are unique across lines, transformers and impedances."""

    buses: tuple[Bus, ...]
    supplies: tuple[Supply, ...]
    lines: tuple[Line, ...] = ()
    transformers: tuple[Transformer, ...] = ()
    switches: tuple[Switch, ...] = ()
    shunts: tuple[Shunt, ...] = ()
    impedances: tuple[Impedance, ...] = ()
    regulators: tuple[Regulator, ...] = ()
    wards: tuple[Ward, ...] = ()
    tap_steps: tuple[TapStep, ...] = ()

    @property
    def branches(self) -> tuple[Branch, ...]:
        return self.lines + self.transformers + self.impedances

    @property
    def windings(self) -> dict[str, dict[str, float]]:
        """For each three-winding transformer, its branches and their shares of its rating."""
        rated: dict[str, dict[str, float]] = {}
        for branch in self.branches:
            if not isinstance(branch, Line) and branch.part_of:
                mva = branch.rated_mva if isinstance(branch, Transformer) else branch.rating_mva
                rated.setdefault(branch.part_of, {})[branch.branch_id] = mva
        return {
            whole: {branch_id: mva / sum(parts.values()) for branch_id, mva in parts.items()}
            for whole, parts in rated.items()
        }

    @cached_property
    def tap_tables(self) -> dict[str, dict[float, TapStep]]:
        """The tabulated steps, by branch id and position."""
        tables: dict[str, dict[float, TapStep]] = {}
        for step in self.tap_steps:
            tables.setdefault(step.branch_id, {})[step.position] = step
        return tables

    @cached_property
    def tap_changers(self) -> dict[str, Transformer | Impedance]:
        """The branches on which a tap position acts, by id."""
        return {
            branch.branch_id: branch
            for branch in self.transformers + self.impedances
            if branch.tap_step_percent
            or (isinstance(branch, Transformer) and branch.tap_step_degree)
            or branch.branch_id in self.tap_tables
        }

    def to_records(self) -> dict[str, list[dict[str, Any]]]:
        """Return the elements as plain values, by their kind."""
        return {
            kind: [to_record(kind, vars(element)) for element in getattr(self, kind)]
            for kind in ELEMENT_TYPES
            if getattr(self, kind) or kind not in OPTIONAL_KINDS
        }

    @classmethod
    def from_records(cls, records: Mapping[str, list[dict[str, Any]]]) -> "Network":
        """Build a network with its elements in order of id, whatever the order of a file's rows."""

        def elements(kind: str) -> tuple[Any, ...]:
            element_type = ELEMENT_TYPES[kind]
            built = (element_type(**values) for values in records.get(kind, ()))
            return tuple(sorted(built, key=_sort_key))

        return cls(**{kind: elements(kind) for kind in ELEMENT_TYPES})


def to_record(kind: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return an element's fields, without the optional ones that have their defaults."""
    element_type = ELEMENT_TYPES[kind]
    record = dict(values)
    for name in OPTIONAL_FIELDS.get(element_type, ()):
        if record[name] == getattr(element_type, name):
            del record[name]
    return record


def _sort_key(element: Any) -> tuple[str, float]:
    element_id = getattr(element, fields(element)[0].name)
    return element_id, element.position if isinstance(element, TapStep) else 0
