"""Write a RAW case again, in a form that pypowsybl converts without loss.

The copy is of version 35, with every field filled in. What the library would drop or misread is
put as something that it reads rightly, and names and owners are left out.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from gridsettle.errors import first_few
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.raw_fields import SECTIONS, TEXT_FIELDS, fields_of
from gridsettle.readers.network.raw_records import SAVE_AGAIN, RawCase, RawRecord
from gridsettle.readers.network.raw_sections import element_id
from gridsettle.readers.network.raw_substations import TERMINALS
from gridsettle.readers.network.raw_transformers import complete_transformer, tap_range

VERSION = 35
# Bus types.
LOAD_BUS = 1
PLANT_BUS = 2
SWING_BUS = 3
ISOLATED_BUS = 4
# Codes of WMOD.
LIMITS_FROM_POWER_FACTOR = 2
FIXED_REACTIVE_POWER = (3, 4)
# Any reactance will do for a branch that becomes a switch.
PLACEHOLDER_PU = 1.0

# The fields that the copy takes from the file. The others have their defaults.
COPIED = {
    "buses": "I BASKV IDE VM VA",
    "loads": "I ID STAT PL QL",
    "fixed shunts": "I ID STAT GL BL",
    "generators": "I ID QT QB VS IREG NREG STAT",
    "branches": "I J CKT R X B RATE1 GI BI GJ BJ STAT",
    "transformers": "I J K CKT CW CZ CM MAG1 MAG2 STAT",
    "impedance": "R12 X12 SBASE12 R23 X23 SBASE23 R31 X31 SBASE31",
    "winding": "WINDV NOMV ANG RATE1",
    "FACTS devices": "NAME I MODE VSET SHMX IREG NREG",
    "switched shunts": "I ID STAT BINIT",
    "substations": "IS",
    "node": "NI I STAT VM VA",
    "node switch": "NI NJ CKT TYPE",
    "terminal": "I NI EQUIPMENT ID",
    "branch terminal": "I NI EQUIPMENT J ID",
    "winding terminal": "I NI EQUIPMENT J K ID",
}


def complete_case(file: InputFile, case: RawCase) -> None:
    """Fill in what the records leave to PSS/E's rules, and refuse what they cannot mean."""
    buses = {bus["I"]: bus for bus in case.sections["buses"]}
    for bus in buses.values():
        if bus["BASKV"] < 0:
            raise file.error("BASKV is negative.", SAVE_AGAIN, bus.row)
    if not all(bus["BASKV"] for bus in buses.values()):
        file.notes.append("Buses without a BASKV count as 1 kV, so their amperes mean nothing.")
    for transformer in case.sections["transformers"]:
        complete_transformer(file, transformer, case.base_mva, buses)
    for unit in (*case.sections["generators"], *case.sections["FACTS devices"]):
        held = buses.get(unit["IREG"])
        is_remote = held is not None and held["IDE"] in (LOAD_BUS, PLANT_BUS)
        if not is_remote or buses[unit["I"]]["IDE"] == SWING_BUS:
            unit.fields |= {"IREG": 0, "NREG": 0}
    plants = defaultdict(list)
    for generator in case.sections["generators"]:
        if generator["STAT"] and buses[generator["I"]]["IDE"] in (PLANT_BUS, SWING_BUS):
            _set_reactive_limits(file, generator)
            plants[generator["I"]].append(generator)
        else:
            generator.fields |= {"QT": 0, "QB": 0}
    _unify_plants(file, plants)


def _set_reactive_limits(file: InputFile, generator: RawRecord) -> None:
    """Give a machine the limits that its mode implies. With equal ones it holds no voltage."""
    if generator["WMOD"] in FIXED_REACTIVE_POWER:
        generator.fields |= {"QT": 0, "QB": 0}
    elif generator["WMOD"] == LIMITS_FROM_POWER_FACTOR:
        if not 0 < abs(generator["WPF"]) <= 1:
            raise file.error("WPF is not a power factor.", SAVE_AGAIN, generator.row)
        limit_mvar = abs(generator["PG"] * math.tan(math.acos(generator["WPF"])))
        generator.fields |= {"QT": limit_mvar, "QB": -limit_mvar}
    if generator["QB"] > generator["QT"]:
        raise file.error("The generator's QB is above its QT.", "Swap them.", generator.row)
    if not generator["VS"] > 0:
        raise file.error("The generator's VS is not above zero.", SAVE_AGAIN, generator.row)


def _unify_plants(file: InputFile, plants: dict[float, list[RawRecord]]) -> None:
    """Give the running machines of a bus one set point, since PSS/E keeps only one for a plant."""
    differing = []
    for number, machines in plants.items():
        holding = [machine for machine in machines if machine["QB"] < machine["QT"]] or machines
        last = holding[-1]
        if len({(machine["VS"], machine["IREG"] or number) for machine in holding}) > 1:
            differing.append(f"{number:.0f}")
        for machine in machines:
            machine.fields |= {name: last[name] for name in ("VS", "IREG", "NREG", "RMPCT")}
    if differing:
        file.notes.append(
            f"The generators at bus {first_few(differing)} differ in VS or IREG. The last one's "
            "hold for all."
        )


def is_jumper(branch: RawRecord) -> bool:
    """Return whether a branch has neither impedance nor admittance, and so is only a switch."""
    return not any(branch[name] for name in ("R", "X", "B", "GI", "BI", "GJ", "BJ"))


def devices_as_branches(case: RawCase) -> list[tuple[RawRecord, RawRecord]]:
    """Return each switching device, with the branch in service that stands for it in the copy."""
    taken = {element_id(branch).strip() for branch in case.sections["branches"]}
    pairs = []
    for device in case.sections["switching devices"]:
        fields = fields_of("branches", VERSION) | device.fields | {"STAT": 1}
        branch = replace(device, kind="branches", fields=fields)
        while element_id(branch).strip() in taken:
            branch.fields["CKT"] = branch["CKT"].strip() + "S"
        taken.add(element_id(branch).strip())
        pairs.append((device, branch))
    return pairs


def rewritten(case: RawCase) -> str:
    """Return the text of the copy."""
    lines = [f"0, {case.base_mva!r}, {VERSION}, 0, 0, 50", "", ""]
    for section in SECTIONS:
        records = case.sections[section] if section in COPIED else []
        if section == "branches":
            records = [*records, *(branch for _, branch in devices_as_branches(case))]
        for record in records:
            lines += _lines(record)
        lines.append("0")
    return "\n".join([*lines, "Q", ""])


def _lines(record: RawRecord) -> Iterator[str]:
    """Yield the lines of one record."""
    if record.kind == "branches" and is_jumper(record):
        yield _line(record, X=PLACEHOLDER_PU)
    elif record.kind == "switched shunts":
        # The library moves BINIT to the nearest sum of blocks, so it becomes the only block.
        yield _line(record, MODSW=0, N1=1, B1=record["BINIT"])
    else:
        yield _line(record)
    if record.kind == "transformers":
        yield from _transformer_lines(record)
    elif record.kind == "substations":
        yield from _substation_lines(record)


def _transformer_lines(transformer: RawRecord) -> Iterator[str]:
    yield _line(transformer.parts[0])
    for number, winding in enumerate(transformer.parts_of("winding"), 1):
        if number == 2 and not transformer["K"]:
            yield f"{winding['WINDV']!r}, {winding['NOMV']!r}"
        elif tap_range(winding):
            # The library rounds a ratio to its step, and models keep the values that gave.
            yield _line(winding, **{name: winding[name] for name in ("COD", "RMA", "RMI", "NTP")})
        else:
            yield _line(winding)


def _substation_lines(substation: RawRecord) -> Iterator[str]:
    nodes = substation.parts_of("node")
    yield from map(_line, nodes)
    yield "0"
    dead = {node["NI"] for node in nodes if not node["STAT"]}
    for switch in substation.parts_of("node switch"):
        # The library opens a switch that is stuck closed, and takes no notice of a node's status.
        closed = switch["STAT"] and not dead & {switch["NI"], switch["NJ"]}
        yield _line(switch, STAT=int(closed))
    yield "0"
    yield from map(_line, substation.parts_of(*TERMINALS))
    yield "0"


def _line(record: RawRecord, **changes: Any) -> str:
    copied = {name: record[name] for name in COPIED[record.kind].split()}
    values = fields_of(record.kind, VERSION) | copied | changes
    return ",".join(_cell(name, value) for name, value in values.items())


def _cell(name: str, value: Any) -> str:
    if name in TEXT_FIELDS:
        return f"'{value}'"
    return f"{value:.0f}" if value == int(value) else repr(value)
