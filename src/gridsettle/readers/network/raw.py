"""A network from a PSS/E RAW file.

The file's own records are parsed here. pypowsybl converts a plain copy of them, and every record
must then be found again in what it returned.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator

from gridsettle.errors import SettlementError, first_few
from gridsettle.grid.model.balanced import Network
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.declarations import Record
from gridsettle.readers.network.injections import Injection, Injections, Kind
from gridsettle.readers.network.powsybl import Converter, load
from gridsettle.readers.network.raw_records import RawRecord, parse_raw
from gridsettle.readers.network.raw_rewrite import (
    ISOLATED_BUS,
    SWING_BUS,
    complete_case,
    devices_as_branches,
    is_jumper,
    rewritten,
)
from gridsettle.readers.network.raw_sections import account_for_sections, bus_numbers, element_id
from gridsettle.readers.network.raw_substations import match_terminals, refuse_substations
from gridsettle.readers.network.raw_transformers import finish_transformers
from gridsettle.readers.network.supplies import ask_for_supply, islands

# pypowsybl's table for each section of equipment. Branches come first, so that the first part of a
# bus in a substation is one that leads somewhere.
TABLES = {
    "branches": "lines",
    "transformers": "2_windings_transformers",
    "loads": "loads",
    "fixed shunts": "shunt_compensators",
    "generators": "generators",
    "FACTS devices": "static_var_compensators",
    "switched shunts": "shunt_compensators",
}
# The winding that each STAT of a three-winding transformer takes out of service.
WINDING_OUT = {2: "2", 3: "3", 4: "1"}
# PSS/E's default THRSHZ, up to which it takes a reactance as none.
NO_REACTANCE_PU = 1e-4


def is_raw(file: InputFile) -> bool:
    """Recognise a PSS/E RAW file by its suffix, or by its first record."""
    return file.name.lower().endswith(".raw") or bool(
        re.match(r"(@!.*\n)*\s*0\s*,\s*[\d.]+\s*,\s*\d\d\s*,", file.head_text)
    )


def is_rawx(file: InputFile) -> bool:
    """Recognise PSS/E's JSON format, which is not read."""
    return file.name.lower().endswith(".rawx") or bool(
        re.match(r'(?is)\s*\{.*"network"\s*:\s*\{.*"caseid"', file.head_text)
    )


def read_raw(file: InputFile) -> Network:
    """Read a PSS/E RAW file. Buses keep their numbers as ids."""
    return _RawModel(file).network()


def raw_injections(file: InputFile, supply_buses: set[str]) -> Injections:
    """Return a RAW file's loads and machines, but for the generators on supply buses."""
    return _RawModel(file).injections(supply_buses)


class _RawModel:
    """A file's records beside pypowsybl's conversion of them."""

    def __init__(self, file: InputFile) -> None:
        self.file = file
        self.case = parse_raw(file)
        account_for_sections(file, self.case)
        complete_case(file, self.case)
        self.sections = self.case.sections
        self.devices = devices_as_branches(self.case)
        match_terminals(file, self.case, self._equipment())
        self.converter = self._converted()
        self.records = self.converter.records
        self.isolated = {bus["I"] for bus in self.sections["buses"] if bus["IDE"] == ISOLATED_BUS}
        # In a substation, one bus of the file may be several in the model.
        self.parts_of_bus: dict[float, list[str]] = defaultdict(list)
        self._match_records()

    def _converted(self) -> Converter:
        """Hand pypowsybl the copy. It fails on some substations, such as one with a split bus."""
        path = self.file.scratch_path().with_suffix(".raw")
        path.write_text(rewritten(self.case), encoding="utf-8")
        try:
            source = load(self.file, path, "PSS/E RAW")
        except SettlementError:
            if not self.sections["substations"]:
                raise
            problem = "pypowsybl cannot convert its substations. A switch may join two buses."
            refuse_substations(self.file, self.case, problem)
            return self._converted()
        return Converter(self.file, source, numbered_buses=True)

    def _equipment(self) -> Iterator[RawRecord]:
        """Yield each record that the library must have returned."""
        for section in TABLES:
            for record in self.sections[section]:
                if section != "fixed shunts" or record["GL"] or record["BL"]:
                    yield record
        yield from (branch for _, branch in self.devices)

    def _row(self, record: RawRecord) -> Record | None:
        """Return the library's row for a record."""
        table = "3_windings_transformers" if record.fields.get("K") else TABLES[record.kind]
        return self.converter.table(table).get(element_id(record))

    def _match_records(self) -> None:
        """Find every record in the library's tables, and give its row the file's own status."""
        lost = []
        for record in self._equipment():
            if row := self._row(record):
                self._match_ends(record, row)
            else:
                lost.append(element_id(record).strip())
        stations = self.sections["substations"]
        in_substation = {node["I"] for station in stations for node in station.parts_of("node")}
        for bus in self.sections["buses"]:
            if element_id(bus) in self.converter.table("bus_breaker_view_buses"):
                self.parts_of_bus[bus["I"]] = [f"{bus['I']:.0f}"]
            elif bus["I"] not in in_substation:
                lost.append(f"bus {bus['I']:.0f}")
        if lost:
            raise self.file.error(
                f"pypowsybl, which converts the file, left out {first_few(lost)}.",
                "Check those records, and give them identifiers of letters and digits.",
            )
        listed = sum(len(station.parts_of("node switch")) for station in stations)
        if (found := len(self.converter.table("switches"))) < listed:
            problem = f"Of the {listed:,} switches in substations, pypowsybl returned {found:,}."
            refuse_substations(self.file, self.case, problem)

    def _match_ends(self, record: RawRecord, row: Record) -> None:
        numbers = bus_numbers(record)
        sides = "123"[: len(numbers)] if len(numbers) > 1 else [""]
        status = record["MODE"] if record.kind == "FACTS devices" else record["STAT"]
        for side, number in zip(sides, numbers, strict=True):
            bus_id = self.converter.bus_id(row[f"bus_breaker_bus{side}_id"])
            if bus_id and bus_id not in self.parts_of_bus[number]:
                self.parts_of_bus[number].append(bus_id)
            # Within a substation the library goes by the switches alone.
            is_out = not status or (len(numbers) == 3 and WINDING_OUT.get(status) == side)
            if is_out or (not side and number in self.isolated):
                row[f"connected{side}"] = False

    def network(self) -> Network:
        """Convert the whole model."""
        self._set_voltage_controls()
        self.converter.add_equipment()
        branches = {branch["branch_id"]: branch for branch in self.records["impedances"]}
        self.records["tap_steps"] = finish_transformers(self.file, self.case, branches)
        self._replace_with_switches(branches)
        isolated = {bus_id for number in self.isolated for bus_id in self.parts_of_bus[number]}
        for bus in self.records["buses"]:
            bus["in_service"] = bus["bus_id"] not in isolated
        self._share_control()
        self._note_switched_shunts()
        self._add_supplies()
        ask_for_supply(self.file, self.records, "It has no swing bus.")
        return self.converter.network()

    def _set_voltage_controls(self) -> None:
        """Give each machine's row the control in its record, where the library has dropped it.

        It does so if it finds no terminal to measure at, as in a substation without an NREG.
        """
        bus_kv = {bus["I"]: bus["BASKV"] or 1 for bus in self.sections["buses"]}
        for unit in (*self.sections["generators"], *self.sections["FACTS devices"]):
            row = self._row(unit)
            if row is None or row["target_v"] > 0:
                continue
            held_bus = next(iter(self.parts_of_bus[unit["IREG"]]), "")
            held_kv = bus_kv[unit["IREG"] if held_bus else unit["I"]]
            row["regulated_bus_breaker_bus_id"] = held_bus
            if unit.kind == "generators":
                row["voltage_regulator_on"] = unit["QB"] < unit["QT"]
                row["target_v"] = unit["VS"] * held_kv
            else:
                row |= {"regulating": True, "regulation_mode": "VOLTAGE"}
                row["target_v"] = unit["VSET"] * held_kv

    def _replace_with_switches(self, branches: dict[str, Record]) -> None:
        """Make a switch of each switching device, and of each branch that is only a jumper."""
        jumpers = [(branch, branch) for branch in self.sections["branches"] if is_jumper(branch)]
        switches = []
        for record, stand_in in (*self.devices, *jumpers):
            branch = branches[element_id(stand_in).strip()]
            switch = {
                "switch_id": element_id(record).strip(),
                "bus_id": branch["from_bus"],
                "closed": bool(record["STAT"]),
            }
            if abs(record["X"]) > NO_REACTANCE_PU:
                switches.append(switch | {"branch_id": branch["branch_id"]})
            else:
                switches.append(switch | {"to_bus": branch["to_bus"]})
                del branches[branch["branch_id"]]
        self.records["impedances"] = list(branches.values())
        self.records["switches"] = switches + [
            switch
            for switch in self.records["switches"]
            if "to_bus" in switch or switch["branch_id"] in branches
        ]

    def _share_control(self) -> None:
        """Divide each plant's RMPCT among its machines, where several plants hold one bus."""
        units = (*self.sections["generators"], *self.sections["FACTS devices"])
        percent = {element_id(unit).strip(): unit["RMPCT"] for unit in units}
        machines = Counter(unit["bus_id"] for unit in self.records["regulators"])
        for group in self.converter.sharing_regulators():
            for unit in group:
                unit["share"] = percent[unit["regulator_id"]] / 100 / machines[unit["bus_id"]]

    def _note_switched_shunts(self) -> None:
        shunts = self.sections["switched shunts"]
        if buses := [f"{shunt['I']:.0f}" for shunt in shunts if shunt["STAT"] and shunt["MODSW"]]:
            self.file.notes.append(
                f"The switched shunts at bus {first_few(buses)} stay at their BINIT, and are not "
                "switched to hold a voltage."
            )

    def _add_supplies(self) -> None:
        """Add every swing bus, at the voltage that its generators hold whatever their limits."""
        rows = self.converter.table("generators")
        running = {
            generator["I"]: rows[element_id(generator)]
            for generator in self.sections["generators"]
            if rows[element_id(generator)]["connected"]
        }
        idle = []
        for bus in self.sections["buses"]:
            if bus["IDE"] == SWING_BUS and (row := running.get(bus["I"])):
                bus_id = self.converter.bus_id(row["bus_breaker_bus_id"])
                self._add_supply(bus, bus_id, row["target_v"] / self.converter.nominal_kv[bus_id])
            elif bus["IDE"] == SWING_BUS and self.parts_of_bus[bus["I"]]:
                idle.append(bus)
        if idle and not self.file.layout.supply_buses:
            self._add_idle_swing_buses(idle)

    def _add_idle_swing_buses(self, buses: list[RawRecord]) -> None:
        """Add those swing buses without a running generator whose island has no other supply."""
        island = islands(self.records)
        supplied = {island.get(supply["bus_id"]) for supply in self.records["supplies"]}
        for bus in buses:
            bus_id = self.parts_of_bus[bus["I"]][0]
            if island.get(bus_id) in supplied:
                outcome = "is no supply point"
            else:
                outcome = f"supplies its island at {bus['VM']:g} pu all the same"
                self._add_supply(bus, bus_id, bus["VM"])
            self.file.notes.append(f"Swing bus {bus_id} has no running generator, and {outcome}.")

    def _add_supply(self, bus: RawRecord, bus_id: str, vm_pu: float) -> None:
        self.records["supplies"].append({"bus_id": bus_id, "vm_pu": vm_pu, "va_degree": bus["VA"]})

    def injections(self, supply_buses: set[str]) -> Injections:
        """Return what needs a meter. The library knows nothing of induction machines."""
        injections = self.converter.injections(supply_buses)
        out_of_service = []
        for machine in self.sections["induction machines"]:
            name = element_id(machine).strip()
            bus_ids = self.parts_of_bus[machine["I"]]
            if machine["STAT"] and bus_ids and machine["I"] not in self.isolated:
                kind: Kind = "generator" if machine["PSET"] < 0 else "load"
                injections.found.append(Injection(name, bus_ids[0], kind))
            else:
                out_of_service.append(name)
        injections.note_left_out(out_of_service, [])
        return injections
