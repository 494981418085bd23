"""What pandapower connects to one bus: shunts, ward equivalents and voltage control."""

import math

from gridsettle.errors import SettlementError, first_few
from gridsettle.readers.network.pandapower_controllers import station_controls
from gridsettle.readers.network.pandapower_net import Net
from gridsettle.readers.network.pandapower_rows import Record, Row

# No capacitor or reactor loses this share of its Mvar. A shunt that takes more is a load.
MAX_SHUNT_LOSS = 0.25
# The source impedance of an extended ward has no rating, and no flow comes near this one.
UNRATED_MVA = 1e6

Records = dict[str, list[Record]]


def devices(net: Net, notes: list[str], reactive_limits: bool) -> Records:
    """Return the records of these elements by their kind, for those that are in service."""
    records: Records = {
        "shunts": [_shunt(row, net) for row in net.running("shunt")],
        "regulators": _generators(net, reactive_limits),
        "wards": [],
        "buses": [],
        "impedances": [],
    }
    _mark_demand(records["shunts"], notes)
    for row in net.running("ward") + net.running("xward"):
        _add_ward(row, records)
    for row in net.running("xward"):
        _add_ward_source(row, net.bus_kv(row), records)
    for row in net.running("svc"):
        _add_compensator(row, net.bus_kv(row), reactive_limits, records)
    return records


def _shunt(row: Row, net: Net) -> Record:
    """Convert a shunt to its power at its present step and its bus's nominal voltage."""
    bus_kv = net.bus_kv(row)
    scale = (bus_kv / row.positive("vn_kv", bus_kv)) ** 2
    step = row.number("step", 1)
    if row.flag("step_dependency_table", False):
        steps = net.steps_of(row, "shunt_characteristic_table")
        if step not in steps:
            raise SettlementError(
                f"{row.name} is on step {step:g}, which its table lacks.", "Correct its step."
            )
        powers = steps[step]
    else:
        powers = row
        scale *= step
    return {
        "shunt_id": row.name,
        "bus_id": row.bus("bus"),
        "q_mvar": powers.number("q_mvar") * scale,
        "p_mw": powers.number("p_mw", 0) * scale,
    }


def _mark_demand(shunts: list[Record], notes: list[str]) -> None:
    """Count the shunts' MW as demand if any of them is no capacitor or reactor.

    A case that was converted from MATPOWER has all its Gs in this table, with nothing to say so.
    """
    loads = [
        shunt["shunt_id"]
        for shunt in shunts
        if not 0 <= shunt["p_mw"] <= MAX_SHUNT_LOSS * abs(shunt["q_mvar"])
    ]
    if not loads:
        return
    notes.append(
        f"The p_mw of {first_few(loads)} cannot be a capacitor's or a reactor's loss, so the "
        "shunts' active power counts as demand."
    )
    for shunt in shunts:
        shunt["is_demand"] = bool(shunt["p_mw"])


def _generators(net: Net, reactive_limits: bool) -> list[Record]:
    """Return a regulator for each gen, and for each sgen that a station controller drives."""
    controls = station_controls(net)
    driven = [row for row in net.running("sgen") if row.name in controls]
    regulators = []
    for row in net.running("gen") + driven:
        regulator: Record = {"regulator_id": row.name, "bus_id": row.bus("bus")}
        regulator |= controls.get(row.name) or {"vm_pu": row.number("vm_pu")}
        if reactive_limits:
            limits = (name for name in ("min_q_mvar", "max_q_mvar") if name in row.cells)
            regulator |= {name: row.number(name) for name in limits}
        regulators.append(regulator)
    return regulators


def _add_ward(row: Row, records: Records) -> None:
    """Add the constant power and the impedance of a ward, plain or extended."""
    bus_id = row.bus("bus")
    records["wards"].append(
        {
            "ward_id": row.name,
            "bus_id": bus_id,
            "p_mw": row.number("ps_mw"),
            "q_mvar": row.number("qs_mvar"),
        }
    )
    records["shunts"].append(
        {
            "shunt_id": row.name,
            "bus_id": bus_id,
            "p_mw": row.number("pz_mw"),
            "q_mvar": row.number("qz_mvar"),
            "is_demand": True,
        }
    )


def _add_ward_source(row: Row, bus_kv: float, records: Records) -> None:
    """Add an extended ward's voltage source, which gives no active power, behind its impedance."""
    source = f"{row.name}:source"
    base_ohm = bus_kv**2 / 100
    records["buses"].append({"bus_id": source, "nominal_kv": bus_kv})
    records["regulators"].append(
        {"regulator_id": row.name, "bus_id": source, "vm_pu": row.number("vm_pu")}
    )
    records["impedances"].append(
        {
            "branch_id": row.name,
            "from_bus": row.bus("bus"),
            "to_bus": source,
            "r_pu": row.number("r_ohm") / base_ohm,
            "x_pu": row.number("x_ohm") / base_ohm,
            "rating_mva": UNRATED_MVA,
            "is_external": True,
        }
    )


def _add_compensator(row: Row, bus_kv: float, reactive_limits: bool, records: Records) -> None:
    """Add a static var compensator: a regulator, or a shunt if its firing angle is fixed."""
    if not row.flag("controllable", True):
        q_mvar = _drawn_mvar(row, bus_kv, row.number("thyristor_firing_angle_degree"))
        records["shunts"].append({"shunt_id": row.name, "bus_id": row.bus("bus"), "q_mvar": q_mvar})
        return
    regulator = {
        "regulator_id": row.name,
        "bus_id": row.bus("bus"),
        "vm_pu": row.number("set_vm_pu"),
        "is_compensator": True,
    }
    if reactive_limits:
        regulator["min_q_mvar"] = -_drawn_mvar(row, bus_kv, row.number("min_angle_degree", 90))
        regulator["max_q_mvar"] = -_drawn_mvar(row, bus_kv, row.number("max_angle_degree", 180))
    records["regulators"].append(regulator)


def _drawn_mvar(row: Row, bus_kv: float, firing_degree: float) -> float:
    """Return what a thyristor-controlled reactor and its capacitor withdraw at nominal voltage."""
    angle = math.radians(firing_degree)
    conducting = (2 * (math.pi - angle) + math.sin(2 * angle)) / math.pi
    if not row.number("x_cvar_ohm"):
        raise SettlementError(f"{row.name} has x_cvar_ohm = 0.", "Give it its real reactance.")
    return bus_kv**2 * (conducting / row.positive("x_l_ohm") + 1 / row.number("x_cvar_ohm"))
