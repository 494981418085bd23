"""Refuse a network that cannot be solved or billed, naming the element.

Of a network's tables, only the buses, lines and switches that `readers.network.notable` picks out
come here. A new rule for those kinds needs its counterpart there.
"""

import math
from collections import Counter
from collections.abc import Iterable
from itertools import product

from gridsettle.errors import SettlementError, first_few
from gridsettle.grid.model.balanced import (
    ELEMENT_TYPES,
    Impedance,
    Line,
    Network,
    Regulator,
    Transformer,
)
from gridsettle.grid.model.taps import impedance_on_tap, transformer_on_tap
from gridsettle.grid.model.two_ports import LEAST_IMPEDANCE

# No quantity of a real network is outside these, and arithmetic on one that is could overflow.
LEAST_POSITIVE = 1e-12
GREATEST = 1e15
# Coordinates are only drawn, and some files write "no limit" as a huge number.
UNBOUNDED = ("x", "y", "min_q_mvar", "max_q_mvar", "rating_a", "rating_mva")
# A winding further than this from its bus's voltage is on the wrong bus, or in the wrong unit.
LOWEST_WINDING_PU = 0.7
HIGHEST_WINDING_PU = 1.3


def validate(network: Network) -> None:
    """Raise for the first fault that a balanced network has."""
    _require_unique("bus", (bus.bus_id for bus in network.buses))
    _require_unique("branch", (branch.branch_id for branch in network.branches))
    _require_unique("switch", (switch.switch_id for switch in network.switches))
    nominal_kv = {bus.bus_id: bus.nominal_kv for bus in network.buses}
    _require_buses(network, nominal_kv)
    _require_real_sizes(network)
    for bus in network.buses:
        _require_positive(f"Bus {bus.bus_id}", "nominal voltage", bus.nominal_kv)
    if not network.supplies:
        raise SettlementError(
            "The network has no supply point in service.",
            "Add one: a row in supplies.csv, or an ext_grid in a pandapower file.",
        )
    for supply in network.supplies:
        _require_positive(f"The supply point at bus {supply.bus_id}", "voltage", supply.vm_pu)
    for line in network.lines:
        _check_line(line, nominal_kv)
    for transformer in network.transformers:
        _check_transformer(transformer, nominal_kv)
    for branch in network.impedances:
        _check_impedance(branch)
    for regulator in network.regulators:
        _check_regulator(regulator)
    _check_switches(network, nominal_kv)
    _check_taps(network, nominal_kv)


def _require_unique(kind: str, ids: Iterable[str]) -> None:
    repeated = [name for name, count in Counter(ids).items() if count > 1]
    if repeated:
        raise SettlementError(
            f"More than one {kind} has the id {first_few(repeated)}.",
            f"Give each {kind} its own id.",
        )


def _require_positive(element: str, quantity: str, value: float) -> None:
    if not (math.isfinite(value) and value >= LEAST_POSITIVE):
        raise SettlementError(f"{element} has no {quantity}.", f"Give it a {quantity} above zero.")


def _require_real_sizes(network: Network) -> None:
    for kind in ELEMENT_TYPES:
        for element in getattr(network, kind):
            for field, value in vars(element).items():
                is_bounded = isinstance(value, float) and field not in UNBOUNDED
                if is_bounded and not abs(value) <= GREATEST:
                    element_id = next(iter(vars(element).values()))
                    raise SettlementError(
                        f"Among the {kind}, {element_id} has {field} = {value:g}.",
                        "Correct that value, or those from which it follows.",
                    )


def _require_buses(network: Network, nominal_kv: dict[str, float]) -> None:
    references: list[tuple[str, str | None]] = []
    for branch in network.branches:
        references += product([f"Branch {branch.branch_id}"], [branch.from_bus, branch.to_bus])
    for switch in network.switches:
        references += product([f"Switch {switch.switch_id}"], [switch.bus_id, switch.to_bus])
    references += [(f"Shunt {shunt.shunt_id}", shunt.bus_id) for shunt in network.shunts]
    references += [(f"Ward {ward.ward_id}", ward.bus_id) for ward in network.wards]
    for unit in network.regulators:
        references += product([f"Generator {unit.regulator_id}"], [unit.bus_id, unit.held_bus])
    references += [("A supply point", supply.bus_id) for supply in network.supplies]
    for element, bus_id in references:
        if bus_id is not None and bus_id not in nominal_kv:
            raise SettlementError(
                f"{element} is on bus {bus_id}, which the network does not have.",
                "Correct the bus id, or add the bus.",
            )


def _require_same_level(element: str, near: str, far: str, nominal_kv: dict[str, float]) -> None:
    """Refuse a line or a switch unless it joins two different buses of one voltage."""
    if near == far:
        raise SettlementError(f"{element} joins bus {near} to itself.", "Correct one of its ends.")
    if not math.isclose(nominal_kv[near], nominal_kv[far], rel_tol=1e-6):
        raise SettlementError(
            f"{element} joins bus {near} at {nominal_kv[near]:g} kV "
            f"to bus {far} at {nominal_kv[far]:g} kV.",
            "Correct the nominal voltages, or model it as a transformer.",
        )


def _check_line(line: Line, nominal_kv: dict[str, float]) -> None:
    name = f"Branch {line.branch_id}"
    _require_same_level(name, line.from_bus, line.to_bus, nominal_kv)
    if line.in_service:
        _require_positive(name, "rating", line.rating_a)
        _require_impedance(name, line.r_ohm, line.x_ohm)


def _check_impedance(branch: Impedance) -> None:
    name = f"Branch {branch.branch_id}"
    _require_positive(name, "rating", branch.rating_mva)
    _require_positive(name, "ratio", branch.ratio)
    if branch.in_service and not branch.part_of:
        _require_impedance(name, branch.r_pu, branch.x_pu)


def _check_regulator(regulator: Regulator) -> None:
    name = f"Generator {regulator.regulator_id}"
    _require_positive(name, "voltage", regulator.vm_pu)
    _require_positive(name, "share", regulator.share)
    low = regulator.min_q_mvar
    high = regulator.max_q_mvar
    if low is not None and high is not None and low > high:
        raise SettlementError(f"{name} has min_q_mvar above max_q_mvar.", "Swap them.")


def _require_impedance(name: str, resistance: float, reactance: float) -> None:
    if not math.hypot(resistance, reactance) >= LEAST_IMPEDANCE:
        raise SettlementError(
            f"{name} has zero impedance, so the flow on it cannot be computed.",
            "Give it its real impedance, or replace it with a closed switch between its buses.",
        )


def _check_transformer(transformer: Transformer, nominal_kv: dict[str, float]) -> None:
    name = f"Branch {transformer.branch_id}"
    _require_positive(name, "rating", transformer.rated_mva)
    _require_positive(name, "rating factor", transformer.rating_factor)
    needs_impedance = transformer.in_service and not transformer.part_of
    lacks_impedance = needs_impedance and abs(transformer.vk_percent) < LEAST_IMPEDANCE
    if lacks_impedance or abs(transformer.vkr_percent) > abs(transformer.vk_percent):
        raise SettlementError(
            f"{name} has zero impedance, or a resistance above its impedance.",
            "Give it the vk_percent and vkr_percent of its nameplate.",
        )
    for bus_id, winding_kv in (
        (transformer.from_bus, transformer.hv_kv),
        (transformer.to_bus, transformer.lv_kv),
    ):
        if not LOWEST_WINDING_PU < winding_kv / nominal_kv[bus_id] < HIGHEST_WINDING_PU:
            raise SettlementError(
                f"{name} has a {winding_kv:g} kV winding on bus {bus_id}, "
                f"which is at {nominal_kv[bus_id]:g} kV.",
                "Check that its ends are not swapped and that both voltages are in kV.",
            )


def _check_taps(network: Network, nominal_kv: dict[str, float]) -> None:
    """Check each branch on the model's own tap position, and on every tabulated one."""
    _require_unique(
        "tap step", (f"{step.branch_id} at {step.position:g}" for step in network.tap_steps)
    )
    for step in network.tap_steps:
        name = f"Tap step {step.position:g} of {step.branch_id}"
        branch = network.tap_changers.get(step.branch_id)
        if branch is None:
            raise SettlementError(
                f"{name} is on no transformer or impedance.", "Correct its branch_id."
            )
        for field, value in vars(step).items():
            if value is not None and field not in ("position", "ratio", *vars(branch)):
                raise SettlementError(
                    f"{name} has a {field}, which that kind of branch lacks.", "Leave it blank."
                )
        _require_positive(name, "ratio", 1 if step.ratio is None else step.ratio)
        if isinstance(branch, Impedance):
            _check_impedance(impedance_on_tap(network, branch, step.position))
        else:
            _check_transformer(transformer_on_tap(network, branch, step.position)[0], nominal_kv)
    for transformer in network.transformers:
        transformer_on_tap(network, transformer, None)


def _check_switches(network: Network, nominal_kv: dict[str, float]) -> None:
    ends = {branch.branch_id: (branch.from_bus, branch.to_bus) for branch in network.branches}
    for switch in network.switches:
        name = f"Switch {switch.switch_id}"
        if (switch.to_bus is None) == (switch.branch_id is None):
            raise SettlementError(
                f"{name} must lead to either a bus or a branch.",
                "Fill in exactly one of to_bus and branch_id.",
            )
        if switch.to_bus is not None:
            _require_same_level(name, switch.bus_id, switch.to_bus, nominal_kv)
        elif switch.bus_id not in ends.get(switch.branch_id or "", ()):
            raise SettlementError(
                f"{name} is at bus {switch.bus_id}, where no branch {switch.branch_id} ends.",
                "Correct its bus or its branch.",
            )
