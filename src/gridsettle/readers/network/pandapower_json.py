"""A network from pandapower's JSON.

pandapower's own loader imports and calls whatever classes a file names. This one reads the
tables as plain data, so a network file cannot run code.
"""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from gridsettle.errors import SettlementError, first_few
from gridsettle.grid.model.balanced import Network
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.injections import Injection, Injections, Kind
from gridsettle.readers.network.pandapower_rows import Record, Row
from gridsettle.readers.network.pandapower_transformers import three_winding, two_winding

# Meters supply the injections, so these tables are not needed.
INJECTIONS: dict[str, Kind] = {
    "load": "load",
    "asymmetric_load": "load",
    "motor": "load",
    "sgen": "generator",
    "asymmetric_sgen": "generator",
    "storage": "storage",
}
MODELLED = {"bus", "line", "trafo", "switch", "shunt", "ext_grid", "gen", "trafo3w", "impedance"}
NOT_MODELLED = "Replace it with modelled elements and meters, or set it out of service."


def read_pandapower(file: InputFile) -> Network:
    """Read a network that pandapower.to_json wrote."""
    with _opened(file) as net:
        return from_pandapower(net, file.notes, bool(file.layout.reactive_limits))


def pandapower_injections(file: InputFile) -> Injections:
    """Return the loads, generators and storage that are in service, but for the slack."""
    injections = Injections()
    out_of_service = []
    supplies = []
    kinds: dict[str, Kind] = {**INJECTIONS, "gen": "generator"}
    with _opened(file) as net:
        for table, kind in kinds.items():
            for row in _rows(table, net[table]) if table in net else ():
                if not row.in_service:
                    out_of_service.append(row.name)
                elif row.flag("slack", False):
                    supplies.append(row.name)
                else:
                    injections.found.append(Injection(row.name, row.bus("bus"), kind))
    injections.note_left_out(out_of_service, supplies)
    return injections


@contextmanager
def _opened(file: InputFile) -> Iterator[Record]:
    """Yield the network's tables by name. Whatever fails on their shape becomes a refusal."""
    try:
        document = json.loads(file.text())
        net = document.get("_object", document)
        yield json.loads(net) if isinstance(net, str) else net
    except json.JSONDecodeError as error:
        raise file.error(
            f"This is not valid JSON: {error}.", "Write it again with pandapower.to_json."
        ) from None
    except (AttributeError, KeyError, TypeError, ValueError, ArithmeticError, RecursionError):
        raise file.error(
            "This JSON is not a pandapower network.", "Write it with pandapower.to_json."
        ) from None


def from_pandapower(net: Record, notes: list[str], reactive_limits: bool = False) -> Network:
    """Convert the tables of a parsed JSON network, and append to `notes` what is assumed."""
    tables = {
        name: _rows(name, entry)
        for name, entry in net.items()
        if isinstance(entry, dict)
        and entry.get("_class") == "DataFrame"
        and not name.startswith(("res_", "_"))
        and name not in INJECTIONS
    }
    if "bus" not in tables:
        raise KeyError("bus")
    _refuse_unmodelled(tables)
    frequency_hz = float(net["f_hz"])
    nominal_kv = {row.index: row.number("vn_kv") for row in tables["bus"]}

    def each(table: str, convert: Callable[[Row], Record], all_rows: bool = True) -> list[Record]:
        """Convert a table's rows: all of them, or only those in service."""
        return [convert(row) for row in tables.get(table, ()) if all_rows or row.in_service]

    generators = [row for row in tables.get("gen", ()) if row.in_service]
    records = {
        "buses": each("bus", _bus),
        "supplies": each("ext_grid", _supply, all_rows=False)
        + [_supply(row) for row in generators if row.flag("slack", False)],
        "regulators": [_regulator(row, reactive_limits) for row in generators],
        "lines": each("line", lambda row: _line(row, frequency_hz)),
        "transformers": each("trafo", lambda row: two_winding(row, notes)),
        "impedances": each("impedance", _impedance),
        "shunts": each("shunt", lambda row: _shunt(row, nominal_kv), all_rows=False),
    }
    for row in tables.get("trafo3w", ()):
        for kind, parts in three_winding(row, nominal_kv, notes).items():
            records[kind] += parts
    legs = {
        (leg["part_of"], leg[end]): leg["branch_id"]
        for leg in records["transformers"]
        for end in ("from_bus", "to_bus")
        if "part_of" in leg
    }
    return Network.from_records(
        records | {"switches": each("switch", lambda row: _switch(row, legs))}
    )


def _rows(name: str, entry: Record) -> list[Row]:
    """Return the rows of a data frame as pandas serialises it."""
    table = json.loads(entry["_object"])
    if "data" not in table:  # pandas's other layout: column, then index
        indices = dict.fromkeys(index for cells in table.values() for index in cells)
        return [
            Row(name, index, {key: cells.get(index) for key, cells in table.items()})
            for index in indices
        ]
    return [
        Row(name, index, dict(zip(map(str, table["columns"]), cells, strict=True)))
        for index, cells in zip(table["index"], table["data"], strict=True)
    ]


def _refuse_unmodelled(tables: dict[str, list[Row]]) -> None:
    """Refuse elements in service of a type that is not modelled.

    Any other table with an in_service column holds equipment or controllers.
    """
    for table, rows in tables.items():
        active = [row.name for row in rows if row.cells.get("in_service")]
        if table not in MODELLED and active:
            raise SettlementError(
                f"The element type '{table}' is not modelled: {first_few(active)}.", NOT_MODELLED
            )


def _bus(row: Row) -> Record:
    bus = {"bus_id": row.index, "nominal_kv": row.number("vn_kv"), "in_service": row.in_service}
    with suppress(KeyError, TypeError, ValueError):  # coordinates only serve the diagram
        x, y = map(float, json.loads(row.cells["geo"])["coordinates"][:2])
        bus |= {"x": x, "y": y} if math.isfinite(x + y) else {}
    return bus


def _supply(row: Row) -> Record:
    return {
        "bus_id": row.bus("bus"),
        "vm_pu": row.number("vm_pu"),
        "va_degree": row.number("va_degree", 0),
    }


def _line(row: Row, frequency_hz: float) -> Record:
    km = row.number("length_km")
    parallel = row.number("parallel", 1)
    return {
        "branch_id": row.name,
        "from_bus": row.bus("from_bus"),
        "to_bus": row.bus("to_bus"),
        "r_ohm": row.number("r_ohm_per_km") * km / parallel,
        "x_ohm": row.number("x_ohm_per_km") * km / parallel,
        "b_us": 2 * math.pi * frequency_hz * row.number("c_nf_per_km") / 1000 * km * parallel,
        "g_us": row.number("g_us_per_km", 0) * km * parallel,
        "rating_a": 1000 * row.number("max_i_ka", 0) * row.number("df", 1) * parallel,
        "length_km": km,
        "in_service": row.in_service,
    }


def _impedance(row: Row) -> Record:
    """Convert a series impedance from its own base to per unit on 100 MVA."""
    if any(row.number(f"{part}ft_pu") != row.number(f"{part}tf_pu") for part in "rx"):
        raise row.refuse("a different impedance each way", "Make both ways equal.")
    per_unit = 100 / row.number("sn_mva")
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


def _regulator(row: Row, reactive_limits: bool) -> Record:
    limits = [
        name for name in ("min_q_mvar", "max_q_mvar") if reactive_limits and name in row.cells
    ]
    return {
        "regulator_id": row.name,
        "bus_id": row.bus("bus"),
        "vm_pu": row.number("vm_pu"),
        **{name: row.number(name) for name in limits},
    }


def _switch(row: Row, legs: dict[tuple[str, str], str]) -> Record:
    """Convert a switch. `legs` gives the leg of a three-winding transformer at each bus."""
    switch = {"switch_id": row.name, "bus_id": row.bus("bus"), "closed": row.flag("closed")}
    if row.get("et") == "t3":
        return switch | {"branch_id": legs[f"trafo3w:{row.bus('element')}", row.bus("bus")]}
    if row.get("et") != "b":
        table = {"l": "line", "t": "trafo"}[row.get("et")]
        return switch | {"branch_id": f"{table}:{row.bus('element')}"}
    if row.number("z_ohm", 0) > 0:
        raise row.refuse("an impedance", "Set z_ohm to 0, or model it as a line.")
    return switch | {"to_bus": row.bus("element")}


def _shunt(row: Row, nominal_kv: dict[str, float]) -> Record:
    """Convert a shunt to its power at its present step and its bus's nominal voltage."""
    if row.flag("step_dependency_table", False):
        raise row.refuse("a step table", "Give it the values of its usual step.")
    bus_kv = nominal_kv.get(row.bus("bus"), 1)
    scale = row.number("step", 1) * (bus_kv / row.number("vn_kv", bus_kv)) ** 2
    return {
        "shunt_id": row.name,
        "bus_id": row.bus("bus"),
        "q_mvar": row.number("q_mvar") * scale,
        "p_mw": row.number("p_mw", 0) * scale,
    }
