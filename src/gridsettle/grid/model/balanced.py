"""A balanced three-phase network in physical units, whatever file it came from."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from operator import attrgetter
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
    """A pi section. Impedance and admittance are totals for the whole length."""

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

    A three-winding transformer is three of these around a star bus, each `part_of` it.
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

    An ideal transformer at the from end is followed by a pi section.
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


@dataclass(frozen=True)
class Regulator:
    """A generator's voltage control. Its active power comes from a meter, like anyone's."""

    regulator_id: str
    bus_id: str
    vm_pu: float
    held_bus: str | None = None
    min_q_mvar: float | None = None
    max_q_mvar: float | None = None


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
    """A constant admittance, given by what it withdraws at the bus's nominal voltage."""

    shunt_id: str
    bus_id: str
    q_mvar: float
    p_mw: float = 0.0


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

    def to_records(self) -> dict[str, list[dict[str, Any]]]:
        """Return the elements as plain values, by their kind."""
        return {kind: [vars(element) for element in getattr(self, kind)] for kind in ELEMENT_TYPES}

    @classmethod
    def from_records(cls, records: Mapping[str, list[dict[str, Any]]]) -> "Network":
        """Build a network with its elements in order of id, whatever the order of a file's rows."""

        def elements(kind: str) -> tuple[Any, ...]:
            element_type = ELEMENT_TYPES[kind]
            built = (element_type(**values) for values in records.get(kind, ()))
            return tuple(sorted(built, key=attrgetter(fields(element_type)[0].name)))

        return cls(**{kind: elements(kind) for kind in ELEMENT_TYPES})
