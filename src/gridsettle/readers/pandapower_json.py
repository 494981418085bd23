"""A network from pandapower's JSON.

pandapower's own loader imports and calls whatever classes a file names. This one reads the
tables as plain data, so a network file cannot run code.
"""

import json
import math
from collections.abc import Callable
from typing import Any

from gridsettle.errors import SettlementError, some
from gridsettle.grid.model import Network
from gridsettle.readers.files import InputFile

# Meters supply the injections, so these tables are not needed.
INJECTIONS = {"load", "sgen", "storage", "motor", "asymmetric_load", "asymmetric_sgen"}
MODELLED = {"bus", "line", "trafo", "switch", "shunt", "ext_grid"}
NOT_MODELLED = "Replace it with modelled elements and meters, or set it out of service."

Record = dict[str, Any]


class Row:
    """One element. A missing or null cell is refused unless a default is given."""

    def __init__(self, table: str, index: Any, cells: Record) -> None:
        self.index = _id(index)
        self.name = f"{table}:{self.index}"
        self.cells = {k: v for k, v in cells.items() if v is not None and v == v}

    def get(self, field: str, default: Any = None) -> Any:
        if field not in self.cells and default is None:
            raise SettlementError(f"{self.name} has no {field}.", f"Give it a {field}.")
        return self.cells.get(field, default)

    def number(self, field: str, default: float | None = None) -> float:
        value = self.get(field, default)
        if isinstance(value, str | list | dict) or not math.isfinite(value):
            raise SettlementError(f"{self.name} has {field} = {value}.", "Give it a finite number.")
        return float(value)

    def bus(self, field: str) -> str:
        return _id(self.get(field))

    def flag(self, field: str, default: bool | None = None) -> bool:
        value = self.get(field, default)
        if value not in (True, False):
            raise SettlementError(f"{self.name} has {field} = {value}.", "Use true or false.")
        return bool(value)

    @property
    def in_service(self) -> bool:
        return self.flag("in_service", True)

    def refuse(self, feature: str, remedy: str) -> SettlementError:
        return SettlementError(f"{self.name} has {feature}, which is not modelled.", remedy)


def _id(value: Any) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def read_pandapower(file: InputFile) -> Network:
    try:
        document = json.loads(file.text())
        net = document.get("_object", document)
        return from_pandapower(json.loads(net) if isinstance(net, str) else net, file.notes)
    except json.JSONDecodeError as error:
        raise file.error(
            f"This is not valid JSON: {error}.", "Write it again with pandapower.to_json."
        ) from None
    except (AttributeError, KeyError, TypeError, ValueError, ArithmeticError, RecursionError):
        raise file.error(
            "This JSON is not a pandapower network.", "Write it with pandapower.to_json."
        ) from None


def from_pandapower(net: Record, notes: list[str]) -> Network:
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
        return [convert(row) for row in tables.get(table, ()) if all_rows or row.in_service]

    return Network.from_records(
        {
            "buses": each("bus", _bus),
            "supplies": each("ext_grid", _supply, all_rows=False),
            "lines": each("line", lambda row: _line(row, frequency_hz)),
            "transformers": each("trafo", lambda row: _transformer(row, notes)),
            "switches": [_switch(row) for row in tables.get("switch", ()) if row.get("et") != "t3"],
            "shunts": each("shunt", lambda row: _shunt(row, nominal_kv), all_rows=False),
        }
    )


def _rows(name: str, entry: Record) -> list[Row]:
    table = json.loads(entry["_object"])
    if "data" not in table:  # pandas's other layout: column, then index
        indices = dict.fromkeys(index for cells in table.values() for index in cells)
        return [
            Row(name, at, {key: cells.get(at) for key, cells in table.items()}) for at in indices
        ]
    return [
        Row(name, index, dict(zip(map(str, table["columns"]), cells, strict=True)))
        for index, cells in zip(table["index"], table["data"], strict=True)
    ]


def _refuse_unmodelled(tables: dict[str, list[Row]]) -> None:
    """Any other table with an in_service column holds equipment or controllers."""
    for table, rows in tables.items():
        active = [row.name for row in rows if row.cells.get("in_service")]
        if table not in MODELLED and active:
            raise SettlementError(
                f"The element type '{table}' is not modelled: {some(active)}.", NOT_MODELLED
            )


def _bus(row: Row) -> Record:
    return {"bus_id": row.index, "nominal_kv": row.number("vn_kv"), "in_service": row.in_service}


def _supply(row: Row) -> Record:
    return {
        "bus_id": row.bus("bus"),
        "vm_pu": row.number("vm_pu"),
        "va_degree": row.number("va_degree", 0),
    }


def _line(row: Row, frequency_hz: float) -> Record:
    km, parallel = row.number("length_km"), row.number("parallel", 1)
    return {
        "branch_id": row.name,
        "from_bus": row.bus("from_bus"),
        "to_bus": row.bus("to_bus"),
        "r_ohm": row.number("r_ohm_per_km") * km / parallel,
        "x_ohm": row.number("x_ohm_per_km") * km / parallel,
        "b_us": 2 * math.pi * frequency_hz * row.number("c_nf_per_km") / 1000 * km * parallel,
        "g_us": row.number("g_us_per_km", 0) * km * parallel,
        "rating_a": 1000 * row.number("max_i_ka", 0) * row.number("df", 1) * parallel,
        "in_service": row.in_service,
    }


def _transformer(row: Row, notes: list[str]) -> Record:
    if row.flag("tap_dependency_table", False) or row.flag("tap_dependent_impedance", False):
        raise row.refuse("a tap-dependent impedance", "Give it the values of its usual tap.")
    if row.number("tap2_pos", 0) != row.number("tap2_neutral", 0):
        raise row.refuse("a second tap changer", "Fold its position into the rated voltage.")
    if any(
        row.number(f"leakage_{part}_ratio_hv", 0.5) != 0.5 for part in ("resistance", "reactance")
    ):
        raise row.refuse("an uneven leakage impedance", "Set both leakage ratios to 0.5.")
    parallel = row.number("parallel", 1)
    return {
        "branch_id": row.name,
        "from_bus": row.bus("hv_bus"),
        "to_bus": row.bus("lv_bus"),
        "rated_mva": row.number("sn_mva", 0) * parallel,
        "hv_kv": row.number("vn_hv_kv"),
        "lv_kv": row.number("vn_lv_kv"),
        "vk_percent": row.number("vk_percent"),
        "vkr_percent": row.number("vkr_percent"),
        "iron_loss_kw": row.number("pfe_kw") * parallel,
        "no_load_current_percent": row.number("i0_percent"),
        "shift_degree": row.number("shift_degree", 0),
        "rating_factor": row.number("df", 1),
        "in_service": row.in_service,
        **_tap(row, notes),
    }


def _tap(row: Row, notes: list[str]) -> Record:
    if row.get("tap_side", "") not in ("hv", "lv"):
        return {}
    kind = row.get("tap_changer_type", "")
    if not kind and "tap_phase_shifter" in row.cells:  # as written before pandapower 3
        kind = "Ideal" if row.flag("tap_phase_shifter") else "Ratio"
    if kind not in ("", "Ratio", "Symmetrical", "Ideal"):
        raise row.refuse(f"a tap changer of type {kind}", "Use Ratio, Symmetrical or Ideal.")
    neutral = row.number("tap_neutral", row.number("tap_pos", 0))
    position = row.number("tap_pos", neutral)
    if not kind and position != neutral:
        notes.append(f"{row.name} has no tap_changer_type, so as in pandapower its tap is neutral.")
    return {
        "tap_side": row.get("tap_side"),
        "tap_neutral": neutral,
        "tap_position": position if kind else neutral,
        "tap_step_percent": row.number("tap_step_percent", 0),
        "tap_step_degree": row.number("tap_step_degree", 0),
        "tap_shifts_phase_only": kind == "Ideal",
    }


def _switch(row: Row) -> Record:
    switch = {"switch_id": row.name, "bus_id": row.bus("bus"), "closed": row.flag("closed")}
    if row.get("et") != "b":
        table = {"l": "line", "t": "trafo"}[row.get("et")]
        return switch | {"branch_id": f"{table}:{row.bus('element')}"}
    if row.number("z_ohm", 0) > 0:
        raise row.refuse("an impedance", "Set z_ohm to 0, or model it as a line.")
    return switch | {"to_bus": row.bus("element")}


def _shunt(row: Row, nominal_kv: dict[str, float]) -> Record:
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
