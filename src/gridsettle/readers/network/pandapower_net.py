"""The tables and options of a pandapower network, as plain data."""

import json
import math
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from gridsettle.errors import SettlementError
from gridsettle.readers.network.pandapower_rows import Record, Row

# Columns that pandapower 2 renamed, with the name that it gave them.
RENAMED = {"p_kw": "p_mw", "sn_kva": "sn_mva"}
# Above this, `calculate_voltage_angles = "auto"` is on.
AUTO_ANGLES_KV = 70


def plain(value: Any) -> Any:
    """Return a value without the class that pandapower wraps around numpy's and its own."""
    if isinstance(value, dict) and "_class" in value:
        inner = value["_object"]
        is_flag = str(value["_class"]).startswith("bool") and isinstance(inner, str)
        return inner.lower() == "true" if is_flag else plain(inner)
    return [plain(item) for item in value] if isinstance(value, list) else value


@dataclass(frozen=True)
class Net:
    """`entries` is the parsed JSON. `tables` has its data frames, without those of results."""

    entries: Record
    columns: dict[str, list[str]]
    tables: dict[str, list[Row]]

    @classmethod
    def of(cls, entries: Record) -> "Net":
        """Parse the tables, and refuse a file of pandapower 1."""
        net = cls(entries, {}, {})
        for name, entry in entries.items():
            if _is_frame(entry) and not name.startswith(("res_", "_")):
                net.columns[name], net.tables[name] = _frame(name, entry)
        net._refuse_version_1()
        if "bus" not in net.tables:
            raise KeyError("bus")
        return net

    def _refuse_version_1(self) -> None:
        """The earliest files state no version, and hold their tables as bare columns."""
        buses = self.entries["bus"]
        has_old_columns = any(
            old in self.columns.get(table, ()) and new not in self.columns[table]
            for table in ("load", "trafo")
            for old, new in RENAMED.items()
        )
        has_bare_columns = not _is_frame(buses) and "vn_kv" in buses
        if has_old_columns or has_bare_columns or () < self.version < (2,):
            raise SettlementError(
                "This network was written by pandapower 1.x, in kW and with other column names.",
                "Load it with pandapower.from_json in version 2 or later, which converts it, and "
                "write it again with pandapower.to_json.",
            )

    @cached_property
    def version(self) -> tuple[int, ...]:
        """The first two numbers of the file format's version, or none if it states none."""
        stated = plain(self.entries.get("format_version") or self.entries.get("version"))
        return tuple(map(int, re.findall(r"\d{1,4}", str(stated))[:2]))

    @cached_property
    def options(self) -> Record:
        """The options of the power flow that the file's author set."""
        options = self.entries.get("user_pf_options") or {}
        return {name: plain(value) for name, value in options.items()}

    @cached_property
    def frequency_hz(self) -> float:
        f_hz = plain(self.entries.get("f_hz"))
        with suppress(TypeError, ValueError):
            if 0 <= float(f_hz) < math.inf:
                return float(f_hz)
        raise SettlementError(f"The network has f_hz = {f_hz}.", "Give it its frequency in Hz.")

    @cached_property
    def nominal_kv(self) -> dict[str, float]:
        return {row.index: row.positive("vn_kv") for row in self.tables["bus"]}

    @cached_property
    def keeps_angles(self) -> bool:
        """Whether the phase shifts of transformers and the angles of supply points count."""
        choice = self.options.get("calculate_voltage_angles", True)
        if choice == "auto":
            return any(self.bus_kv(row, "from_bus") > AUTO_ANGLES_KV for row in self.rows("line"))
        return bool(choice)

    def rows(self, table: str) -> list[Row]:
        return self.tables.get(table, [])

    def running(self, table: str) -> list[Row]:
        """Return a table's elements that are in service."""
        return [row for row in self.rows(table) if row.in_service]

    def bus_kv(self, row: Row, field: str = "bus") -> float:
        """Return the nominal voltage of the bus that a cell names."""
        if row.bus(field) not in self.nominal_kv:
            raise SettlementError(
                f"{row.name} is on bus {row.bus(field)}, which the network does not have.",
                "Correct the bus id, or add the bus.",
            )
        return self.nominal_kv[row.bus(field)]

    def steps_of(self, row: Row, table: str) -> dict[float, Row]:
        """Return, by step, the rows of the characteristic that an element names."""
        wanted = row.bus("id_characteristic_table")
        steps = {
            step.number("step"): step
            for step in self.rows(table)
            if step.bus("id_characteristic") == wanted
        }
        if not steps:
            raise SettlementError(
                f"{row.name} takes its steps from {table}, which has none with the id {wanted}.",
                "Add them, or correct its id_characteristic_table.",
            )
        return steps


def _is_frame(entry: Any) -> bool:
    return isinstance(entry, dict) and entry.get("_class") == "DataFrame"


def _frame(name: str, entry: Record) -> tuple[list[str], list[Row]]:
    """Return the columns and the rows of a data frame as pandas serialises it."""
    table = json.loads(entry["_object"])
    if "data" not in table:  # pandas's other layout: column, then index
        indices = dict.fromkeys(index for cells in table.values() for index in cells)
        return list(table), [
            Row(name, index, {key: cells.get(index) for key, cells in table.items()})
            for index in indices
        ]
    columns = [str(column) for column in table["columns"]]
    return columns, [
        Row(name, index, dict(zip(columns, cells, strict=True)))
        for index, cells in zip(table["index"], table["data"], strict=True)
    ]
