"""A network from a MATPOWER case, as text or as a .mat file."""

import math

from gridsettle.errors import first_few
from gridsettle.grid.model.balanced import Network
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.declarations import Record, Voltage, declared_network
from gridsettle.readers.network.injections import Injection, Injections, Kind
from gridsettle.readers.network.matpower_case import Case, read_case
from gridsettle.readers.network.matpower_fields import BASE_KV
from gridsettle.readers.network.supplies import ask_for_supply, islands

# Bus types.
PV = 2
REFERENCE = 3
ISOLATED = 4


def is_matpower(file: InputFile) -> bool:
    """Recognise a case by its content, or by the suffix .m."""
    return (
        file.head.startswith(b"MATLAB")
        or file.name.lower().endswith(".m")
        or "function mpc" in file.head_text
    )


def read_matpower(file: InputFile) -> Network:
    """Read a case's buses, branches, shunts and voltage set points."""
    case = read_case(file)
    if not case.bus[:, BASE_KV].all():
        file.notes.append("Buses without a baseKV count as 1 kV, so their amperes mean nothing.")
    buses = []
    shunts = []
    solved: dict[str, Voltage] = {}
    for bus, kind, _, _, g_mw, b_mvar, _, vm_pu, va_degree, kv in case.bus.tolist():
        bus_id = f"{bus:.0f}"
        buses.append({"bus_id": bus_id, "nominal_kv": kv or 1, "in_service": kind != ISOLATED})
        solved[bus_id] = (vm_pu, va_degree)
        if g_mw or b_mvar:
            shunt = {"shunt_id": bus_id, "bus_id": bus_id, "q_mvar": -b_mvar, "p_mw": g_mw}
            shunts.append(shunt | {"is_demand": bool(g_mw)})
    records = {
        "buses": buses,
        "shunts": shunts,
        "regulators": _regulators(file, case),
        "impedances": _branches(case),
    }
    records["supplies"] = _supplies(file, case, records, solved)
    ask_for_supply(file, records, "It has no reference bus.")
    return declared_network(file, records, solved)


def matpower_injections(file: InputFile, supply_buses: set[str]) -> Injections:
    """Return a load for each bus that has a demand, and each generator by its row."""
    case = read_case(file)
    injections = Injections()
    out_of_service = []
    supplies = []
    isolated = {bus for bus, kind in case.bus[:, :2].tolist() if kind == ISOLATED}
    for bus, _, p_mw, q_mvar in case.bus[:, :4].tolist():
        bus_id = f"{bus:.0f}"
        if (p_mw or q_mvar) and bus in isolated:
            out_of_service.append(f"load:{bus_id}")
        elif p_mw or q_mvar:
            kind: Kind = "generator" if p_mw < 0 else "load"
            injections.found.append(Injection(f"load:{bus_id}", bus_id, kind))
    for row, (bus, *_, on) in enumerate(case.gen.tolist(), 1):
        bus_id = f"{bus:.0f}"
        if not on > 0 or bus in isolated:
            out_of_service.append(f"gen:{row}")
        elif bus_id in supply_buses:
            supplies.append(f"gen:{row}")
        else:
            injections.found.append(Injection(f"gen:{row}", bus_id, "generator"))
    injections.note_left_out(out_of_service, supplies)
    return injections


def _regulators(file: InputFile, case: Case) -> list[Record]:
    """Return a record for each running generator on a bus whose voltage is held."""
    bus_types = dict(case.bus[:, :2].tolist())
    regulators = []
    for row, (bus, _, _, q_max, q_min, vm_pu, _, on) in enumerate(case.gen.tolist(), 1):
        if on > 0 and bus_types[bus] in (PV, REFERENCE):
            regulator = {"regulator_id": f"gen:{row}", "bus_id": f"{bus:.0f}", "vm_pu": vm_pu}
            if file.layout.reactive_limits:
                limits = {"min_q_mvar": q_min, "max_q_mvar": q_max}
                regulator |= {name: mvar for name, mvar in limits.items() if math.isfinite(mvar)}
            regulators.append(regulator)
    last = {regulator["bus_id"]: regulator["vm_pu"] for regulator in regulators}
    differing = [unit for unit in regulators if unit["vm_pu"] != last[unit["bus_id"]]]
    for regulator in differing:
        regulator["vm_pu"] = last[regulator["bus_id"]]
    if buses := dict.fromkeys(regulator["bus_id"] for regulator in differing):
        file.notes.append(
            f"The generators at bus {first_few(buses)} differ in Vg. The last one's holds, as in "
            "MATPOWER."
        )
    return regulators


def _supplies(
    file: InputFile, case: Case, records: dict[str, list[Record]], solved: dict[str, Voltage]
) -> list[Record]:
    """Return a supply point for each reference bus, or for the bus that takes its place."""
    set_points = {unit["bus_id"]: unit["vm_pu"] for unit in records["regulators"]}
    marked = [f"{bus:.0f}" for bus, kind in case.bus[:, :2].tolist() if kind == REFERENCE]
    bus_ids = [bus_id for bus_id in marked if bus_id in set_points]
    idle = [bus_id for bus_id in marked if bus_id not in set_points]
    if idle and not file.layout.supply_buses:
        bus_ids += _stand_ins(file, idle, bus_ids, records)
    supplies = []
    for bus_id in bus_ids:
        vm_pu, va_degree = solved[bus_id]
        vm_pu = set_points.get(bus_id, vm_pu)
        supplies.append({"bus_id": bus_id, "vm_pu": vm_pu, "va_degree": va_degree})
    return supplies


def _stand_ins(
    file: InputFile, idle: list[str], running: list[str], records: dict[str, list[Record]]
) -> list[str]:
    """Return the supply buses of the islands whose reference buses have no running generator.

    As in MATPOWER, the first PV bus takes over. An island that has none keeps its reference bus.
    """
    island = islands(records)
    holding = {regulator["bus_id"] for regulator in records["regulators"]}
    first_holding = {island[bus_id]: bus_id for bus_id in reversed(island) if bus_id in holding}
    supply_of = {island[bus_id]: bus_id for bus_id in running}
    stand_ins = []
    for bus_id in idle:
        number = island[bus_id]
        if number not in supply_of:
            supply_of[number] = first_holding.get(number, bus_id)
            stand_ins.append(supply_of[number])
        file.notes.append(
            f"Reference bus {bus_id} has no running generator. Bus {supply_of[number]} supplies "
            "its island, unless supply_buses names another."
        )
    return stand_ins


def _branches(case: Case) -> list[Record]:
    """Return a record for each row of the branch matrix, per unit on 100 MVA."""
    per_unit = 100 / case.base_mva
    branches = [
        {
            "branch_id": f"branch:{row}",
            "from_bus": f"{from_bus:.0f}",
            "to_bus": f"{to_bus:.0f}",
            "r_pu": r * per_unit,
            "x_pu": x * per_unit,
            "b_from_pu": b / 2 / per_unit,
            "b_to_pu": b / 2 / per_unit,
            "rating_mva": rating,
            "ratio": ratio or 1,
            "shift_degree": shift,
            "in_service": bool(on),
        }
        for row, (from_bus, to_bus, r, x, b, rating, _, _, ratio, shift, on) in enumerate(
            case.branch.tolist(), 1
        )
    ]
    for branch, g in zip(branches, case.branch_g.tolist(), strict=True):
        branch["g_from_pu"] = branch["g_to_pu"] = g / 2 / per_unit
    for row, neutral, step_percent in case.tap_changer.tolist():
        branches[int(row) - 1] |= {"tap_neutral": neutral, "tap_step_percent": step_percent}
    return branches
