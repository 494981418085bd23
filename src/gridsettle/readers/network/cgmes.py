"""A network from a CGMES model, through pypowsybl, checked against the model's own objects."""

import math
import zipfile
from collections import defaultdict
from collections.abc import Sequence

from gridsettle.errors import first_few
from gridsettle.grid.model.balanced import Network
from gridsettle.readers.files import DAMAGED, InputFile, unpacked
from gridsettle.readers.network.cgmes_classes import METERED
from gridsettle.readers.network.cgmes_objects import CimObjects, account_for_classes
from gridsettle.readers.network.declarations import Record
from gridsettle.readers.network.injections import Injection, Injections, Kind
from gridsettle.readers.network.powsybl import SIDES, Converter, border_bus, holds_voltage, load
from gridsettle.readers.network.supplies import ask_for_supply
from gridsettle.readers.xml import parse_xml

# The tables whose rows say for each end whether it is connected.
CONNECTED = (
    "lines",
    "2_windings_transformers",
    "3_windings_transformers",
    "boundary_lines",
    "shunt_compensators",
    "static_var_compensators",
    "generators",
    "loads",
    "batteries",
)
# A tap step's deviations in percent, and the branch's fields on which they act.
DEVIATIONS = {"r": "r_pu", "x": "x_pu", "g": "g_from_pu", "b": "b_from_pu"}


def read_cgmes(model: InputFile, files: Sequence[InputFile]) -> Network:
    """Read the CGMES profiles in `files`. `model` stands for them all, in refusals."""
    network = _CgmesModel(model, files).network()
    model.require_answers()
    return network


def cgmes_injections(
    model: InputFile, files: Sequence[InputFile], supply_buses: set[str]
) -> Injections:
    """Return a CGMES model's loads, generators, batteries and exchanges at its borders."""
    return _CgmesModel(model, files).injections(supply_buses)


class _CgmesModel:
    """A model's own objects beside pypowsybl's conversion of them."""

    def __init__(self, model: InputFile, files: Sequence[InputFile]) -> None:
        """Load the profiles, repacked into one zip after the same checks as any other XML."""
        self.file = model
        self.objects = CimObjects()
        path = model.scratch_path().with_suffix(".zip")
        with zipfile.ZipFile(path, "w") as archive:
            for number, member in enumerate(member for file in files for member in unpacked(file)):
                if member.format != "xml" or (root := parse_xml(member)).tag != "RDF":
                    raise member.error(
                        "This is not a CGMES profile.", "Remove it from the network model."
                    )
                self.objects.add_profile(root)
                archive.write(member.path, f"{path.stem}_{number}.xml")
        self.converter = Converter(model, load(model, path, "CGMES"))
        self.records = self.converter.records
        self._take_out_of_service()
        self._switch_on_equivalents()

    def _take_out_of_service(self) -> None:
        """Disconnect what the steady state marks as out of service, whatever its terminals say."""
        idle = self.objects.out_of_service()
        for table in CONNECTED:
            rows = self.converter.table(table)
            for name in idle & rows.keys():
                rows[name] |= {key: False for key in rows[name] if key.startswith("connected")}

    def _switch_on_equivalents(self) -> None:
        """Let the equivalent injections that regulate do so. The library can leave them off."""
        lines = self.converter.table("boundary_lines")
        rows = dict(self.converter.table("generators"))
        for name, row in self.converter.rows("boundary_lines_generation"):
            rows[lines[name].get("CGMES.EquivalentInjection")] = row
        for injection_id, row in rows.items():
            if self.objects.is_regulating_equivalent(injection_id) and row["target_v"] > 0:
                row["voltage_regulator_on"] = True

    def network(self) -> Network:
        """Convert the whole model."""
        account_for_classes(self.file, self.objects, self.converter)
        self.converter.add_equipment()
        self._add_equivalents()
        self._add_compensators()
        self._add_tap_steps()
        self._share_control()
        self._add_supplies()
        self._note_what_is_held()
        ask_for_supply(self.file, self.records, "It marks no slack generator.")
        return self.converter.network()

    def _number(self, object_id: str, name: str) -> float:
        """Return a numeric property of an object, or 0 if it has none."""
        text = self.objects.values[object_id].get(name) or "0"
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.file.error(f"{name} of {object_id} is not a number.", DAMAGED)
        return value

    def _add_equivalents(self) -> None:
        """Add what stands for the networks outside, but for their power, which meters give."""
        nominal_kv = self.converter.nominal_kv
        for shunt in self.records["shunts"]:
            if self.objects.class_of.get(shunt["shunt_id"]) == "EquivalentShunt":
                shunt["is_demand"] = bool(shunt["p_mw"])
        lines = self.converter.table("boundary_lines")
        for name, row in self.converter.rows("boundary_lines_generation"):
            line = lines[name]
            if row["voltage_regulator_on"] and line["connected"] and not line["paired"]:
                bus_id = border_bus(name, line)
                vm_pu = row["target_v"] / nominal_kv[bus_id]
                self.records["regulators"].append(
                    {
                        "regulator_id": f"{name}:border",
                        "bus_id": bus_id,
                        "held_bus": bus_id,
                        "vm_pu": vm_pu,
                    }
                    | self._border_limits(line.get("CGMES.EquivalentInjection", ""))
                )

    def _border_limits(self, injection_id: str) -> Record:
        """Return the reactive limits of an equivalent injection, which the library leaves out."""
        names = {"min_q_mvar": "EquivalentInjection.minQ", "max_q_mvar": "EquivalentInjection.maxQ"}
        return {
            limit: self._number(injection_id, name)
            for limit, name in names.items()
            if name in self.objects.values[injection_id]
            and self.file.layout.reactive_limits is not False
        }

    def _add_compensators(self) -> None:
        """Add the static var compensators that hold no voltage, and account for any slope."""
        sloped = []
        slopes = self.converter.source.get_extensions("voltagePerReactivePowerControl")["slope"]
        for name, row in self.converter.rows("static_var_compensators"):
            if not row["connected"]:
                continue
            if holds_voltage(row):
                sloped += [name] if slopes.get(name) else []
                continue
            steady_mvar = self._number(name, "StaticVarCompensator.q")
            q_mvar = row["target_q"] if row["regulating"] else steady_mvar
            ward = {"ward_id": name, "bus_id": row["bus_breaker_bus_id"], "q_mvar": q_mvar}
            self.records["wards"].append(ward)
        if sloped:
            self.file.unknown(
                "StaticVarCompensator.slope",
                f"The slope of the static var compensator {first_few(sloped)} is not modelled. "
                "If it is ignored, the set point is held exactly.",
            )

    def _add_tap_steps(self) -> None:
        """Add the steps of each transformer or leg that has one tap changer, by their numbers."""
        branches = {branch["branch_id"]: branch for branch in self.records["impedances"]}
        changers = defaultdict(list)
        for kind in ("ratio", "phase"):
            steps: dict[str, dict[int, Record]] = defaultdict(dict)
            for (name, position), row in self.converter.listed(f"{kind}_tap_changer_steps"):
                steps[_leg_id(name, row)][position] = row
            for name, row in self.converter.listed(f"{kind}_tap_changers"):
                if len(table := steps[_leg_id(name, row)]) > 1:
                    changers[_leg_id(name, row)].append((table[row["tap"]], table))
        for branch_id, found in changers.items():
            # With two tap changers, nothing says which of them a SCADA point reports.
            if len(found) == 1:
                present, table = found[0]
                self.records["tap_steps"] += [
                    _tap_step(branches[branch_id], position, step, present)
                    for position, step in table.items()
                ]

    def _share_control(self) -> None:
        """Share a bus's control by qPercent, where each of its generators has one."""
        percent = self.converter.source.get_extensions("coordinatedReactiveControl")["q_percent"]
        for group in self.converter.sharing_regulators():
            if all(percent.get(unit["regulator_id"], 0) > 0 for unit in group):
                for unit in group:
                    unit["share"] = float(percent[unit["regulator_id"]])

    def _add_supplies(self) -> None:
        """Add the bus of each connected generator that the model marks as a slack."""
        source = self.converter.source
        generators = self.converter.table("generators")
        priorities = source.get_extensions("referencePriorities")["priority"]
        marked = [*source.get_extensions("slackTerminal")["element_id"]]
        marked = marked or list(priorities.index[priorities == 1])
        rows = [generators[name] for name in marked if name in generators]
        solved = self.converter.solved_voltages()
        set_points = {unit["held_bus"]: unit["vm_pu"] for unit in self.records["regulators"]}
        for bus_id in dict.fromkeys(row["bus_breaker_bus_id"] for row in rows if row["connected"]):
            vm_pu, va_degree = solved.get(bus_id, (math.nan, 0.0))
            self.records["supplies"].append(
                {"bus_id": bus_id, "vm_pu": set_points.get(bus_id, vm_pu), "va_degree": va_degree}
            )

    def _note_what_is_held(self) -> None:
        """Note what the model has as a snapshot, and the month takes from elsewhere or keeps."""
        switched = [
            name
            for name, row in self.converter.rows("shunt_compensators")
            if row["connected"] and row["voltage_regulation_on"]
        ]
        if switched:
            self.file.notes.append(
                f"The shunt {first_few(switched)} keeps the sections that the model gives it, and "
                "is not switched to hold a voltage."
            )
        equivalents = [
            row["bus_breaker_bus_id"]
            for name, row in self.converter.rows("generators")
            if self.objects.class_of.get(name) == "EquivalentInjection"
            if row["connected"] and (row["target_p"] or row["target_q"])
        ]
        if buses := [*equivalents, *(exchange.bus_id for exchange in self._exchanges())]:
            self.file.notes.append(
                f"Power is exchanged with other networks at bus {first_few(dict.fromkeys(buses))}. "
                "Each needs a meter, unless it is a supply point."
            )

    def _exchanges(self) -> list[Injection]:
        """Return what crosses a border to a network that is not in the model."""
        generation = self.converter.table("boundary_lines_generation")
        exchanges = []
        for name, row in self.converter.rows("boundary_lines"):
            generated = generation.get(name, {})
            p_mw = row["p0"] - generated.get("target_p", 0)
            if row["connected"] and not row["paired"] and (p_mw or row["q0"] or generated):
                kind: Kind = "generator" if p_mw < 0 else "load"
                exchanges.append(Injection(f"{name}:border", border_bus(name, row), kind))
        return exchanges

    def injections(self, supply_buses: set[str]) -> Injections:
        """Return what needs a meter, with a note of any that the library leaves out."""
        injections = self.converter.injections(supply_buses)
        injections.found += self._exchanges()
        returned = set(self.converter.source.get_identifiables().index)
        left_out = [
            object_id
            for object_id, name in self.objects.class_of.items()
            if name in METERED and name != "EquivalentInjection" and object_id not in returned
        ]
        if left_out:
            injections.notes.append(
                f"Left out by pypowsybl, so add their meters yourself: {first_few(left_out)}."
            )
        return injections


def _leg_id(name: str, row: Record) -> str:
    """Return the id of the branch that a tap changer's row belongs to."""
    side = SIDES.get(row["side"], "")
    return f"{name.strip()}:{side}" if side else name.strip()


def _tap_step(branch: Record, position: int, step: Record, present: Record) -> Record:
    """Return a branch's values on one step. The branch itself has those of the `present` one."""
    values = {
        "branch_id": branch["branch_id"],
        "position": float(position),
        "ratio": branch["ratio"] * present["rho"] / step["rho"],
    }
    if "alpha" in step:
        values["shift_degree"] = -step["alpha"]
    for deviation, name in DEVIATIONS.items():
        if step[deviation] != present[deviation] and branch[name]:
            values[name] = branch[name] * (100 + step[deviation]) / (100 + present[deviation])
    return values
