"""Match the terminals in a RAW file's substations with the equipment that they name."""

from collections.abc import Iterable

from gridsettle.errors import first_few
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.raw_records import RawCase, RawRecord
from gridsettle.readers.network.raw_sections import bus_numbers, element_id

TERMINALS = ("terminal", "branch terminal", "winding terminal")
# A terminal's letter for each section. A transformer's is its number of windings.
LETTERS = {
    "loads": "L",
    "fixed shunts": "F",
    "generators": "M",
    "branches": "B",
    "switched shunts": "S",
    "FACTS devices": "A",
}


def match_terminals(file: InputFile, case: RawCase, equipment: Iterable[RawRecord]) -> None:
    """Keep the terminals of `equipment`, spelled as it is, and account for an end without one.

    pypowsybl fails on such an end, and tells identifiers apart by their blanks.
    """
    stations = case.sections["substations"]
    in_substation = {node["I"] for station in stations for node in station.parts_of("node")}
    terminals = {
        _key(terminal["EQUIPMENT"], terminal["I"], bus_numbers(terminal), terminal["ID"]): terminal
        for station in stations
        for terminal in station.parts_of(*TERMINALS)
    }
    matched_rows = set()
    lacking = []
    for record in equipment:
        numbers = bus_numbers(record)
        letter = LETTERS.get(record.kind, str(len(numbers)))
        identifier = next(record[name] for name in ("CKT", "ID", "NAME") if name in record.fields)
        for number in in_substation.intersection(numbers):
            if terminal := terminals.get(_key(letter, number, numbers, identifier)):
                terminal.fields |= {"EQUIPMENT": letter, "ID": identifier}
                matched_rows.add(terminal.row)
            else:
                lacking.append(element_id(record).strip())
    for station in stations:
        station.parts = [
            part for part in station.parts if part.kind not in TERMINALS or part.row in matched_rows
        ]
    if lacking:
        problem = f"{first_few(lacking)} is on a bus in a substation, and has no terminal there."
        refuse_substations(file, case, problem)


def refuse_substations(file: InputFile, case: RawCase, problem: str) -> None:
    """Account for substations that cannot be read, and go on without them."""
    file.unknown(
        "substations",
        f"{problem} Ignore the substations only if the buses alone give the state of the network.",
    )
    case.sections["substations"].clear()


def _key(letter: str, bus: float, ends: list[float], identifier: str) -> tuple[object, ...]:
    return letter.strip(), bus, frozenset(ends), identifier.strip()
