"""A network from PSS/E RAW or CGMES, through pypowsybl's bus-breaker view."""

import logging
import math
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from gridsettle.errors import first_few, missing_extra
from gridsettle.grid.model.balanced import Network
from gridsettle.readers.files import DAMAGED, InputFile, unpacked
from gridsettle.readers.network.injections import Injection, Injections, Kind
from gridsettle.readers.network.ratings import with_ratings
from gridsettle.readers.xml import parse_xml

NOT_MODELLED = ("hvdc_lines", "static_var_compensators", "dc_lines", "grounds")
LIMIT_TO_MVA = {"CURRENT": math.sqrt(3) / 1000, "APPARENT_POWER": None, "ACTIVE_POWER": None}
SIDES = {"ONE": "1", "TWO": "2", "THREE": "3", "NONE": ""}
INJECTIONS: dict[str, Kind] = {"loads": "load", "generators": "generator", "batteries": "storage"}

# PowSyBl writes "no limit" as a huge number.
UNLIMITED = 1e9
# The acceptable duration of a limit that holds for ever.
PERMANENT = -1

Record = dict[str, Any]


def is_raw(file: InputFile) -> bool:
    """Recognise a PSS/E RAW file by its suffix, or by its first record."""
    return file.name.lower().endswith(".raw") or bool(
        re.match(r"(@!.*\n)*\s*0\s*,\s*[\d.]+\s*,\s*\d\d\s*,", file.head_text)
    )


def read_raw(file: InputFile) -> Network:
    """Read a PSS/E RAW file. Buses keep their numbers as ids."""
    return _raw(file).network()


def raw_injections(file: InputFile, supply_buses: set[str]) -> Injections:
    """Return a RAW file's loads and generators, but for the generators on supply buses."""
    return _raw(file).injections(supply_buses)


def read_cgmes(model: InputFile, files: Sequence[InputFile]) -> Network:
    """Read the CGMES profiles in `files`. `model` stands for them all, in refusals."""
    return _cgmes(model, files).network()


def cgmes_injections(
    model: InputFile, files: Sequence[InputFile], supply_buses: set[str]
) -> Injections:
    """Return a CGMES model's loads, generators, batteries and exchanges at its borders."""
    return _cgmes(model, files).injections(supply_buses)


def _raw(file: InputFile) -> "_Converter":
    path = file.scratch_path().with_suffix(".raw")
    path.write_text(file.text(), encoding="utf-8")
    return _Converter(file, _load(file, str(path), "PSS/E RAW"), numbered_buses=True)


def _cgmes(model: InputFile, files: Sequence[InputFile]) -> "_Converter":
    """Load the profiles, repacked into one zip after the same checks as any other XML."""
    path = model.scratch_path().with_suffix(".zip")
    with zipfile.ZipFile(path, "w") as archive:
        for number, member in enumerate(member for file in files for member in unpacked(file)):
            if member.format != "xml" or parse_xml(member).tag != "RDF":
                raise member.error(
                    "This is not a CGMES profile.", "Remove it from the network model."
                )
            archive.write(member.path, f"{path.stem}_{number}.xml")
    return _Converter(model, _load(model, str(path), "CGMES"))


def _load(file: InputFile, path: str, kind: str) -> Any:
    """Return pypowsybl's network for a path. `kind` names the format in refusals."""
    logging.getLogger("powsybl").setLevel(logging.ERROR)
    logging.getLogger("pypowsybl").setLevel(logging.ERROR)
    try:
        import pypowsybl
    except ImportError:
        raise missing_extra("psse", f"A {kind} file") from None
    try:
        return pypowsybl.network.load(path)
    except pypowsybl.PyPowsyblError as error:
        raise file.error(f"It cannot be read as {kind}: {str(error)[:300]}", DAMAGED) from None


@dataclass
class _Converter:
    """Collects the records of a `Network` from `source`, a network of pypowsybl."""

    file: InputFile
    source: Any
    numbered_buses: bool = False
    records: dict[str, list[Record]] = field(default_factory=lambda: defaultdict(list))
    nominal_kv: dict[str, float] = field(default_factory=dict)

    def rows(self, table: str) -> Iterator[tuple[Any, Record]]:
        """Return the index and the cells of each row of one of pypowsybl's tables."""
        frame = getattr(self.source, f"get_{table}")(all_attributes=True)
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

    def network(self) -> Network:
        """Convert the whole model."""
        self._refuse_unmodelled()
        levels = {name: row["nominal_v"] for name, row in self.rows("voltage_levels")}
        for name, row in self.rows("bus_breaker_view_buses"):
            self.add_bus(self.bus_id(name), levels[row["voltage_level_id"]])
        self._add_switches()
        self._add_shunts()
        self._add_branches(levels)
        self._add_regulators()
        self._add_supplies()
        with_ratings(self.file, self.records["impedances"])
        return Network.from_records(self.records)

    def _refuse_unmodelled(self) -> None:
        for table in NOT_MODELLED:
            active = [
                name
                for name, row in self.rows(table)
                if row.get("connected", row.get("connected1", True))
            ]
            if active:
                raise self.file.error(
                    f"The element type '{table}' is not modelled: {first_few(active)}.",
                    "Replace it with modelled elements and meters, or disconnect it.",
                )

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
        # What crosses a border to a network that is not in the model needs a meter too.
        for name, row in self.rows("boundary_lines"):
            if row["connected"] and not row["paired"] and (row["p0"] or row["q0"]):
                border = row["pairing_key"] or f"{name}:border"
                kind = "generator" if row["p0"] < 0 else "load"
                injections.found.append(Injection(f"{name}:border", border, kind))
        injections.note_left_out(out_of_service, supplies)
        return injections

    def _add_branches(self, levels: dict[str, float]) -> None:
        """Add lines, transformers and boundary lines. `levels` has each voltage level's kV."""
        limits = defaultdict(list)
        for (name, side, kind, duration, _), row in self.rows("operational_limits"):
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
            border = self.add_bus(row["pairing_key"] or f"{name}:border", self.nominal_kv[bus_id])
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
                bus_id = self.bus_id(row["bus_breaker_bus_id"])
                held = self.bus_id(row["regulated_bus_breaker_bus_id"]) or bus_id
                limits = {
                    f"{bound}_q_mvar": row[f"{bound}_q_at_target_p"] for bound in ("min", "max")
                }
                self.records["regulators"].append(
                    {
                        "regulator_id": name.strip(),
                        "bus_id": bus_id,
                        "held_bus": held,
                        "vm_pu": row["target_v"] / self.nominal_kv[held],
                    }
                    | {bound: q for bound, q in limits.items() if limited and abs(q) < UNLIMITED}
                )

    def _add_supplies(self) -> None:
        """Add the buses that site.toml names, or else the slack's, at the file's voltage."""
        generators = dict(self.rows("generators"))
        marked = [*self.source.get_extensions("slackTerminal")["element_id"]]
        priorities = self.source.get_extensions("referencePriorities")["priority"]
        marked = marked or list(priorities.index[priorities == 1])
        slack = [
            self.bus_id(generators[name]["bus_breaker_bus_id"])
            for name in marked
            if name in generators
        ]
        if not (buses := self.file.layout.supply_buses or slack):
            raise self.file.undeclared(
                "It marks no slack generator.",
                'supply_buses = ["..."]  # the buses that balance it',
            )
        solved = {self.bus_id(name): row for name, row in self.rows("bus_breaker_view_buses")}
        set_points = {
            regulator["held_bus"]: regulator["vm_pu"] for regulator in self.records["regulators"]
        }
        for bus_id in buses:
            row = solved.get(bus_id, {"v_mag": math.nan, "v_angle": math.nan})
            vm_pu = set_points.get(bus_id) or row["v_mag"] / self.nominal_kv.get(bus_id, 1)
            va_degree = row["v_angle"] if math.isfinite(row["v_angle"]) else 0.0
            self.records["supplies"].append(
                {"bus_id": bus_id, "vm_pu": vm_pu, "va_degree": va_degree}
            )
