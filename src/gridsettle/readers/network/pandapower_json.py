"""A network from pandapower's JSON.

pandapower's own loader imports and calls whatever classes a file names. This one reads the
tables as plain data, so a network file cannot run code.
"""

import json
import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from gridsettle.errors import SettlementError, first_few
from gridsettle.grid.model.balanced import Network
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.declarations import declared_network
from gridsettle.readers.network.injections import Injection, Injections, Kind
from gridsettle.readers.network.pandapower_account import account_for
from gridsettle.readers.network.pandapower_devices import Records, devices
from gridsettle.readers.network.pandapower_net import Net
from gridsettle.readers.network.pandapower_rows import Record, Row
from gridsettle.readers.network.pandapower_transformers import three_winding, two_winding

INJECTIONS: dict[str, Kind] = {
    "load": "load",
    "asymmetric_load": "load",
    "motor": "load",
    "sgen": "generator",
    "asymmetric_sgen": "generator",
    "storage": "storage",
    "gen": "generator",
}
# The buses of a line may differ by this factor in nominal voltage, as 20 and 22 kV do.
MAX_LEVEL_RATIO = 1.15
# Resistances are given at this temperature, and rise by `alpha` for each kelvin above it.
REFERENCE_CELSIUS = 20
DEFAULT_ALPHA = 0.004


def read_pandapower(file: InputFile) -> Network:
    """Read a network that pandapower.to_json wrote."""
    with _opened(file) as net:
        reactive_limits = _has_limits(net, file.layout.reactive_limits)
        account_for(file, net, reactive_limits)
        return declared_network(file, _records(net, file.notes, reactive_limits))


def from_pandapower(entries: Record, notes: list[str]) -> Network:
    """Convert a parsed JSON network that is in no site, and append to `notes` what is assumed."""
    net = Net.of(entries)
    return Network.from_records(_records(net, notes, _has_limits(net, None)))


def pandapower_injections(file: InputFile) -> Injections:
    """Return the loads, generators and storage that are in service, but for the supply's."""
    injections = Injections()
    out_of_service = []
    supplies = []
    declared = file.layout.supply_buses
    with _opened(file) as net:
        for table, kind in INJECTIONS.items():
            for row in net.rows(table):
                is_supply = row.flag("slack", False)
                if declared and table == "gen":
                    is_supply = row.bus("bus") in declared
                if not row.in_service:
                    out_of_service.append(row.name)
                elif is_supply:
                    supplies.append(row.name)
                else:
                    injections.found.append(Injection(row.name, row.bus("bus"), kind))
    injections.note_left_out(out_of_service, supplies)
    return injections


@contextmanager
def _opened(file: InputFile) -> Iterator[Net]:
    """Yield the network. Whatever fails on the shape of its tables becomes a refusal."""
    try:
        document = json.loads(file.text())
        entries = document.get("_object", document)
        yield Net.of(json.loads(entries) if isinstance(entries, str) else entries)
    except json.JSONDecodeError as error:
        raise file.error(
            f"This is not valid JSON: {error}.", "Write it again with pandapower.to_json."
        ) from None
    except (AttributeError, LookupError, TypeError, ValueError, ArithmeticError, RecursionError):
        raise file.error(
            "This JSON is not a pandapower network.", "Write it with pandapower.to_json."
        ) from None


def _has_limits(net: Net, declared: bool | None) -> bool:
    """Say whether reactive limits hold: as site.toml declares, or else as the file does."""
    return bool(net.options.get("enforce_q_lims")) if declared is None else declared


def _records(net: Net, notes: list[str], reactive_limits: bool) -> Records:
    """Convert the tables to the records of a network, by their kind."""
    slack = [row for row in net.running("gen") if row.flag("slack", False)]
    records: Records = defaultdict(list, devices(net, notes, reactive_limits))
    records["buses"] += map(_bus, net.rows("bus"))
    records["supplies"] += [_supply(row, net) for row in net.running("ext_grid") + slack]
    records["impedances"] += map(_impedance, net.rows("impedance"))
    _add_lines(net, notes, records)
    for table, convert in (("trafo", two_winding), ("trafo3w", three_winding)):
        for row in net.rows(table):
            for kind, parts in convert(row, net, notes).items():
                records[kind] += parts
    _add_switches(net, notes, records)
    if not net.keeps_angles:
        notes.append(
            "By its calculate_voltage_angles, phase shifts and supply angles are left out."
        )
    return records


def _bus(row: Row) -> Record:
    bus = {"bus_id": row.index, "nominal_kv": row.number("vn_kv"), "in_service": row.in_service}
    with suppress(KeyError, TypeError, ValueError):  # coordinates only serve the diagram
        x, y = map(float, json.loads(row.cells["geo"])["coordinates"][:2])
        bus |= {"x": x, "y": y} if math.isfinite(x + y) else {}
    return bus


def _supply(row: Row, net: Net) -> Record:
    return {
        "bus_id": row.bus("bus"),
        "vm_pu": row.number("vm_pu"),
        "va_degree": row.number("va_degree", 0) if net.keeps_angles else 0.0,
    }


def _add_lines(net: Net, notes: list[str], records: Records) -> None:
    """Add the lines. One between buses of slightly different voltage becomes an impedance."""
    uneven = []
    for row in net.rows("line"):
        line = _line(row, net)
        from_kv = net.bus_kv(row, "from_bus")
        low_kv, high_kv = sorted([from_kv, net.bus_kv(row, "to_bus")])
        if math.isclose(low_kv, high_kv, rel_tol=1e-6) or high_kv / low_kv > MAX_LEVEL_RATIO:
            records["lines"].append(line)
        else:
            records["impedances"].append(_in_per_unit(line, from_kv, low_kv))
            uneven.append(row.name)
    if uneven:
        notes.append(
            f"The buses of {first_few(uneven)} differ in nominal voltage. As in pandapower, both "
            "ends count as being at that of the from_bus."
        )


def _in_per_unit(line: Record, from_kv: float, low_kv: float) -> Record:
    """Restate a line on 100 MVA. Its end of lower voltage has the higher current."""
    base_ohm = from_kv**2 / 100
    shunts = {
        f"{part}_{side}_pu": line[f"{part}_us"] * 1e-6 * base_ohm / 2
        for part in "gb"
        for side in ("from", "to")
    }
    return {
        **{name: line[name] for name in ("branch_id", "from_bus", "to_bus", "in_service")},
        "r_pu": line["r_ohm"] / base_ohm,
        "x_pu": line["x_ohm"] / base_ohm,
        "rating_mva": math.sqrt(3) * low_kv * line["rating_a"] / 1000,
        **shunts,
    }


def _warming(row: Row, net: Net) -> float:
    """Return the factor by which a line's temperature raises its resistance, if that counts."""
    if not (net.options.get("consider_line_temperature") and row.in_service):
        return 1
    alpha = row.number("alpha", 0) if "alpha" in net.columns["line"] else DEFAULT_ALPHA
    return 1 + alpha * (row.number("temperature_degree_celsius") - REFERENCE_CELSIUS)


def _line(row: Row, net: Net) -> Record:
    km = row.number("length_km")
    parallel = row.positive("parallel", 1)
    if km < 0:
        raise SettlementError(f"{row.name} has a negative length.", "Correct its length_km.")
    return {
        "branch_id": row.name,
        "from_bus": row.bus("from_bus"),
        "to_bus": row.bus("to_bus"),
        "r_ohm": row.number("r_ohm_per_km") * km / parallel * _warming(row, net),
        "x_ohm": row.number("x_ohm_per_km") * km / parallel,
        "b_us": 2 * math.pi * net.frequency_hz * row.number("c_nf_per_km") / 1000 * km * parallel,
        "g_us": row.number("g_us_per_km", 0) * km * parallel,
        "rating_a": 1000 * row.number("max_i_ka", 0) * row.number("df", 1) * parallel,
        "length_km": km,
        "in_service": row.in_service,
    }


def _impedance(row: Row) -> Record:
    """Convert a series impedance from its own base to per unit on 100 MVA."""
    if any(row.number(f"{part}ft_pu") != row.number(f"{part}tf_pu") for part in "rx"):
        raise row.refuse("a different impedance each way", "Make both ways equal.")
    per_unit = 100 / row.positive("sn_mva")
    shunts = {
        f"{part}_{side}_pu": row.number(f"{part}{side[0]}_pu", 0) / per_unit
        for part in "gb"
        for side in ("from", "to")
    }
    return {
        "branch_id": row.name,
        "from_bus": row.bus("from_bus"),
        "to_bus": row.bus("to_bus"),
        "r_pu": row.number("rft_pu") * per_unit,
        "x_pu": row.number("xft_pu") * per_unit,
        "rating_mva": row.number("sn_mva"),
        "in_service": row.in_service,
        **shunts,
    }


def _add_switches(net: Net, notes: list[str], records: Records) -> None:
    legs = {
        (leg["part_of"], leg[end]): leg["branch_id"]
        for leg in records["transformers"]
        for end in ("from_bus", "to_bus")
        if "part_of" in leg
    }
    with_impedance = []
    for row in net.rows("switch"):
        records["switches"].append(_switch(row, legs))
        if row.get("et") == "b" and row.number("z_ohm", 0) > 0:
            if row.flag("closed"):
                raise row.refuse("an impedance", "Set z_ohm to 0, or model it as a line.")
            with_impedance.append(row.name)
    if with_impedance:
        notes.append(
            f"{first_few(with_impedance)} is open. If SCADA closes it, its z_ohm counts as 0."
        )


def _switch(row: Row, legs: dict[tuple[str, str], str]) -> Record:
    """Convert a switch. `legs` gives the leg of a three-winding transformer at each bus."""
    switch = {"switch_id": row.name, "bus_id": row.bus("bus"), "closed": row.flag("closed")}
    element = row.bus("element")
    match row.get("et"):
        case "b":
            return switch | {"to_bus": element}
        case "l":
            return switch | {"branch_id": f"line:{element}"}
        case "t":
            return switch | {"branch_id": f"trafo:{element}"}
        case "t3":
            whole = f"trafo3w:{element}"
            return switch | {"branch_id": legs.get((whole, row.bus("bus")), whole)}
    raise row.refuse(f"et = {row.get('et')}", "Use b, l, t or t3.")
