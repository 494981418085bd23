"""Turn a network of pypowsybl into records, by its bus-breaker view. RAW and CGMES share this."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gridsettle.errors import missing_extra
from gridsettle.grid.model.balanced import Network
from gridsettle.readers.files import DAMAGED, InputFile
from gridsettle.readers.network.declarations import Record, Voltage, declared_network
from gridsettle.readers.network.injections import Injection, Injections, Kind

LIMIT_TO_MVA = {"CURRENT": math.sqrt(3) / 1000, "APPARENT_POWER": None, "ACTIVE_POWER": None}
SIDES = {"ONE": "1", "TWO": "2", "THREE": "3", "NONE": ""}
INJECTIONS: dict[str, Kind] = {"loads": "load", "generators": "generator", "batteries": "storage"}

# PowSyBl writes "no limit" as a huge number.
UNLIMITED = 1e9
# The acceptable duration of a limit that holds for ever.
PERMANENT = -1


def load(file: InputFile, path: Path, kind: str) -> Any:
    """Return pypowsybl's network for a path. `kind` names the format in refusals."""
    logging.getLogger("powsybl").setLevel(logging.ERROR)
    logging.getLogger("pypowsybl").setLevel(logging.ERROR)
    try:
        import pypowsybl
    except ImportError:
        raise missing_extra("psse", f"A {kind} file") from None
    try:
        return pypowsybl.network.load(str(path))
    except pypowsybl.PyPowsyblError as error:
        raise file.error(f"It cannot be read as {kind}: {str(error)[:300]}", DAMAGED) from None


def border_bus(name: str, row: Record) -> str:
    """Return the id of the bus at a boundary line's far end."""
    return str(row["pairing_key"] or f"{name}:border")


def holds_voltage(compensator: Record) -> bool:
    """Return whether a static var compensator's row has its voltage control on."""
    return bool(compensator["regulating"]) and compensator["regulation_mode"] == "VOLTAGE"


@dataclass
class Converter:
    """Collects the records of a `Network` from `source`, a network of pypowsybl."""

    file: InputFile
    source: Any
    numbered_buses: bool = False
    records: dict[str, list[Record]] = field(default_factory=lambda: defaultdict(list))
    nominal_kv: dict[str, float] = field(default_factory=dict)
    _tables: dict[str, dict[Any, Record]] = field(default_factory=dict)

    def table(self, name: str) -> dict[Any, Record]:
        """Return the rows of one of pypowsybl's tables, by id. A reader may amend them."""
        if name not in self._tables:
            self._tables[name] = dict(self.listed(name))
        return self._tables[name]

    def rows(self, name: str) -> Iterable[tuple[Any, Record]]:
        """Return the id and the cells of each row of a table."""
        return self.table(name).items()

    def listed(self, name: str) -> Iterable[tuple[Any, Record]]:
        """Return the rows as pypowsybl gives them, for a table in which an id may repeat."""
        frame = getattr(self.source, f"get_{name}")(all_attributes=True)
        return zip(frame.index, frame.to_dict("records"), strict=True)

    def bus_id(self, name: str) -> str:
        """Return a bus's id, without the B that PowSyBl puts before a RAW file's numbers."""
        return name.removeprefix("B") if self.numbered_buses and name[1:].isdecimal() else name

    def add_bus(self, bus_id: str, kv: float) -> str:
        """Add a bus unless it is known, and return its id."""
        if bus_id not in self.nominal_kv:
            self.nominal_kv[bus_id] = kv
            self.records["buses"].append({"bus_id": bus_id, "nominal_kv": kv})
        return bus_id

    def add_equipment(self) -> None:
        """Add the records of all buses, switches, shunts, branches and voltage controls."""
        levels = {name: row["nominal_v"] for name, row in self.rows("voltage_levels")}
        for name, row in self.rows("bus_breaker_view_buses"):
            self.add_bus(self.bus_id(name), levels[row["voltage_level_id"]])
        self._add_switches()
        self._add_shunts()
        self._add_branches(levels)
        self._add_regulators()
        self._add_compensators()

    def network(self) -> Network:
        """Return the network of the records, under what site.toml declares."""
        return declared_network(self.file, self.records, self.solved_voltages())

    def solved_voltages(self) -> dict[str, Voltage]:
        """Return the voltage of each bus for which the file has one."""
        solved = {}
        for name, row in self.rows("bus_breaker_view_buses"):
            bus_id = self.bus_id(name)
            if row["v_mag"] > 0:
                va_degree = row["v_angle"] if math.isfinite(row["v_angle"]) else 0.0
                solved[bus_id] = (row["v_mag"] / self.nominal_kv[bus_id], va_degree)
        return solved

    def _add_switches(self) -> None:
        for name, row in self.rows("switches"):
            from_bus = self.bus_id(row["bus_breaker_bus1_id"])
            to_bus = self.bus_id(row["bus_breaker_bus2_id"])
            if from_bus and to_bus and from_bus != to_bus:
                self.records["switches"].append(
                    {
                        "switch_id": name.strip(),
                        "bus_id": from_bus,
                        "to_bus": to_bus,
                        "closed": not row["open"],
                    }
                )

    def _add_shunts(self) -> None:
        for name, row in self.rows("shunt_compensators"):
            if row["connected"]:
                bus_id = self.bus_id(row["bus_breaker_bus_id"])
                kv_squared = self.nominal_kv[bus_id] ** 2
                self.records["shunts"].append(
                    {
                        "shunt_id": name,
                        "bus_id": bus_id,
                        "q_mvar": -row["b"] * kv_squared,
                        "p_mw": row["g"] * kv_squared,
                    }
                )

    def injections(self, supply_buses: set[str]) -> Injections:
        """Return what needs a meter: all that is connected, but for the supply's generators."""
        injections = Injections()
        out_of_service = []
        supplies = []
        for table, kind in INJECTIONS.items():
            for name, row in self.rows(table):
                bus_id = self.bus_id(row["bus_breaker_bus_id"])
                if not row["connected"]:
                    out_of_service.append(name.strip())
                elif kind == "generator" and bus_id in supply_buses:
                    supplies.append(name.strip())
                else:
                    injections.found.append(Injection(name.strip(), bus_id, kind))
        injections.note_left_out(out_of_service, supplies)
        return injections

    def _add_branches(self, levels: dict[str, float]) -> None:
        """Add lines, transformers and boundary lines. `levels` has each voltage level's kV."""
        limits = defaultdict(list)
        for (name, side, kind, duration, _), row in self.listed("loading_limits"):
            if duration == PERMANENT and row["selected"] and kind in LIMIT_TO_MVA:
                limits[name, SIDES[side]].append((LIMIT_TO_MVA[kind], row["value"]))

        def end(name: str, row: Record, side: str, branch_id: str) -> tuple[str, list[float]]:
            """Return an end's bus and its limits in MVA. A disconnected end gets an open switch."""
            kv = levels[row[f"voltage_level{side}_id"]]
            end_id = f"{name.strip()}:end{side}"
            bus_id = self.add_bus(self.bus_id(row[f"bus_breaker_bus{side}_id"]) or end_id, kv)
            if not row[f"connected{side}"]:
                self.records["switches"].append(
                    {"switch_id": end_id, "bus_id": bus_id, "branch_id": branch_id, "closed": False}
                )
            return bus_id, [
                value * (factor * kv if factor else 1) for factor, value in limits[name, side]
            ]

        for table in ("lines", "2_windings_transformers"):
            for name, row in self.rows(table):
                branch_id = name.strip()
                from_bus, from_ratings = end(name, row, "1", branch_id)
                to_bus, to_ratings = end(name, row, "2", branch_id)
                self.add_branch(branch_id, from_bus, to_bus, row, "", from_ratings + to_ratings)
        for name, row in self.rows("3_windings_transformers"):
            star = self.add_bus(f"{name.strip()}:star", row["rated_u0"])
            for side in "123":
                leg = f"{name.strip()}:{side}"
                bus_id, ratings = end(name, row, side, leg)
                self.add_branch(leg, bus_id, star, row, side, ratings)["part_of"] = name.strip()
        for name, row in self.rows("boundary_lines"):
            bus_id, ratings = end(name, row, "", name)
            border = self.add_bus(border_bus(name, row), self.nominal_kv[bus_id])
            self.add_branch(name, bus_id, border, row, "", ratings)

    def add_branch(
        self,
        branch_id: str,
        from_bus: str,
        to_bus: str,
        row: Record,
        side: str,
        ratings: list[float],
    ) -> Record:
        """Add a branch, per unit on 100 MVA, and return it.

        `side` is a leg's number, or empty. PowSyBl gives ohms and siemens on the second side of the
        ideal transformer.
        """

        def value(name: str, *others: str) -> float:
            """Return a parameter at the present tap, or else its plain value, or else 0."""
            keys = (f"{name}{side}_at_current_tap", f"{name}{side}", *others)
            return float(next((row[key] for key in keys if key in row), 0))

        base_ohm = self.nominal_kv[to_bus] ** 2 / 100
        branch = {
            "branch_id": branch_id,
            "from_bus": from_bus,
            "to_bus": to_bus,
            "r_pu": value("r") / base_ohm,
            "x_pu": value("x") / base_ohm,
            "g_from_pu": value("g", "g1") * base_ohm,
            "b_from_pu": value("b", "b1") * base_ohm,
            "g_to_pu": 0.0 if side else value("g2") * base_ohm,
            "b_to_pu": 0.0 if side else value("b2") * base_ohm,
            "ratio": self.nominal_kv[to_bus] / self.nominal_kv[from_bus] / (value("rho") or 1),
            "shift_degree": -value("alpha"),
            "rating_mva": min(
                (mva for mva in ratings if 0 < mva < UNLIMITED), default=value("rated_s")
            ),
        }
        self.records["impedances"].append(branch)
        return branch

    def _add_regulators(self) -> None:
        """Add the generators that hold a voltage, with their limits unless site.toml says not."""
        limited = self.file.layout.reactive_limits is not False
        for name, row in self.rows("generators"):
            if row["connected"] and row["voltage_regulator_on"]:
                regulator = self._add_regulator(name, row)
                for bound in ("min", "max"):
                    q_mvar = row[f"{bound}_q_at_target_p"]
                    if limited and abs(q_mvar) < UNLIMITED:
                        regulator[f"{bound}_q_mvar"] = q_mvar

    def _add_compensators(self) -> None:
        """Add the static var compensators that hold a voltage."""
        for name, row in self.rows("static_var_compensators"):
            if row["connected"] and holds_voltage(row):
                regulator = self._add_regulator(name, row)
                regulator["is_compensator"] = True
                for bound in ("min", "max"):
                    q_mvar = row[f"b_{bound}"] * self.nominal_kv[regulator["bus_id"]] ** 2
                    if abs(q_mvar) < UNLIMITED:
                        regulator[f"{bound}_q_mvar"] = q_mvar

    def _add_regulator(self, name: str, row: Record) -> Record:
        bus_id = self.bus_id(row["bus_breaker_bus_id"])
        held = self.bus_id(row["regulated_bus_breaker_bus_id"]) or bus_id
        regulator = {
            "regulator_id": name.strip(),
            "bus_id": bus_id,
            "held_bus": held,
            "vm_pu": row["target_v"] / self.nominal_kv[held],
        }
        self.records["regulators"].append(regulator)
        return regulator

    def sharing_regulators(self) -> list[list[Record]]:
        """Return the regulators of each bus that is held from more than one bus."""
        nodes = {
            self.bus_id(name): row["bus_id"] or name
            for name, row in self.rows("bus_breaker_view_buses")
        }
        by_held_node = defaultdict(list)
        for regulator in self.records["regulators"]:
            held = regulator["held_bus"]
            by_held_node[nodes.get(held, held)].append(regulator)
        return [
            group
            for group in by_held_node.values()
            if len({nodes.get(regulator["bus_id"]) for regulator in group}) > 1
        ]
