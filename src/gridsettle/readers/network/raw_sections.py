"""Account for each section of a RAW file: it is read, harmless, or refused by name."""

from collections.abc import Callable

from gridsettle.errors import counted, first_few
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.raw_fields import SECTIONS
from gridsettle.readers.network.raw_records import SAVE_AGAIN, RawCase, RawRecord

USED = {
    "buses": "voltage levels; type 3 is a supply point and type 4 is isolated",
    "fixed shunts": "shunts",
    "generators": "voltage control and reactive limits; meters give the power",
    "branches": "lines, with their charging, line shunts, first rating and status",
    "switching devices": "switches",
    "transformers": "impedance, ratios, shift, magnetising, first rating, status and tap steps",
    "impedance corrections": "factors on the transformers' impedance, at each tap",
    "FACTS devices": "each STATCOM's voltage control",
    "switched shunts": "shunts, held at BINIT",
    "substations": "the nodes and switches that join equipment within a bus",
}
HARMLESS = {
    "system-wide data": "settings of PSS/E's solver, and names of ratings",
    "loads": "meters give the load, whether of constant power, current or admittance",
    "areas": "meters give the generation, so no interchange is scheduled",
    "multi-section lines": "groups of branches, each of which is read",
    "zones": "names",
    "inter-area transfers": "meters give the generation, so no transfer is scheduled",
    "owners": "names",
    "induction machines": "meters give their power",
}
# Sections that are read unless site.toml ignores them.
OPTIONAL = ("impedance corrections", "substations")
# For each section with devices that are not modelled, the test for one of them in service.
NOT_MODELLED: dict[str, Callable[[RawRecord], bool]] = {
    "two-terminal DC lines": lambda line: line["MDC"] != 0,
    "VSC DC lines": lambda line: line["MDC"] != 0,
    "multi-terminal DC lines": lambda line: line["MDC"] != 0,
    "FACTS devices": lambda device: device["J"] != 0 and device["MODE"] != 0,
    "GNE devices": lambda device: device["STAT"] != 0,
}
# For each section of equipment, pypowsybl's id of a record, which is also the site's.
ID_FORMS = {
    "buses": "B{I:.0f}",
    "loads": "B{I:.0f}-L{ID}",
    "fixed shunts": "B{I:.0f}-SH{ID}",
    "generators": "B{I:.0f}-G{ID}",
    "branches": "L-{I:.0f}-{J:.0f}-{CKT}",
    "switching devices": "S-{I:.0f}-{J:.0f}-{CKT}",
    "transformers": "T-{I:.0f}-{J:.0f}-{CKT}",
    "FACTS devices": "FactsDevice-{NAME}",
    "switched shunts": "B{I:.0f}-SwSH{ID}",
    "induction machines": "B{I:.0f}-IM{ID}",
}
THREE_WINDING_ID = "T-{I:.0f}-{J:.0f}-{K:.0f}-{CKT}"
LARGEST_BUS = 999_999


def element_id(record: RawRecord) -> str:
    """Return a record's id, with any blanks that the file has at its end."""
    form = THREE_WINDING_ID if record.fields.get("K") else ID_FORMS[record.kind]
    return form.format_map(record.fields)


def bus_numbers(record: RawRecord) -> list[float]:
    """Return the bus at each of a record's ends."""
    return [record["I"], *(record[end] for end in "JK" if record.fields.get(end))]


def account_for_sections(file: InputFile, case: RawCase) -> None:
    """Account for every section that has records, and leave in `case` only what is to be read."""
    for section in SECTIONS:
        records = case.sections[section]
        size = counted(len(records), "record")
        if section in NOT_MODELLED and (active := list(filter(NOT_MODELLED[section], records))):
            names = first_few(record["NAME"].strip() for record in active)
            kind = "series FACTS devices" if section == "FACTS devices" else section
            file.unknown(
                section,
                f"The {kind} are not modelled: {names}. Ignore them only if a meter at each end "
                "gives their power.",
                active[0].row,
            )
        elif records and section in OPTIONAL and file.ignores(section):
            file.harmless(section, "site.toml ignores it")
            records.clear()
        elif records and section in USED:
            file.used(section, f"{size}: {USED[section]}")
        elif records:
            file.harmless(section, f"{size}: {HARMLESS.get(section, 'out of service')}")
    devices = case.sections["FACTS devices"]
    case.sections["FACTS devices"] = [device for device in devices if not device["J"]]
    _tidy_ids(file, case)
    _drop_strays(file, case)
    _drop_repeats(file, case)


def _tidy_ids(file: InputFile, case: RawCase) -> None:
    """Give each record the plain bus numbers and the identifier from which its id is made."""
    if not case.sections["buses"]:
        raise file.error("It has no buses.", SAVE_AGAIN)
    for bus in case.sections["buses"]:
        if not (bus["I"].is_integer() and 0 < bus["I"] <= LARGEST_BUS):
            raise file.error(f"{bus['I']:g} is not a bus number.", SAVE_AGAIN, bus.row)
    for branch in (*case.sections["branches"], *case.sections["switching devices"]):
        # A minus sign only marks the end at which PSS/E reports the flow.
        branch.fields["J"] = abs(branch["J"])
    if case.version < 35:
        count_at: dict[float, int] = {}
        for shunt in case.sections["switched shunts"]:
            count_at[shunt["I"]] = count_at.get(shunt["I"], 0) + 1
            shunt.fields["ID"] = str(count_at[shunt["I"]])


def _drop_strays(file: InputFile, case: RawCase) -> None:
    """Account for equipment on a bus that the file lacks, or with both ends on one bus."""
    buses = {bus["I"] for bus in case.sections["buses"]}

    def is_stray(record: RawRecord) -> bool:
        ends = bus_numbers(record)
        lacks_end = record.kind != "FACTS devices" and record.fields.get("J") == 0
        return lacks_end or len(buses.intersection(ends)) < len(ends)

    for section in ID_FORMS:
        if strays := list(filter(is_stray, case.sections[section])):
            file.unknown(
                f"stray {section}",
                f"Of the {section}, {_listed(strays)} is on a bus that the file does not have, or "
                "joins a bus to itself.",
                strays[0].row,
            )
            case.sections[section] = [
                record for record in case.sections[section] if not is_stray(record)
            ]


def _drop_repeats(file: InputFile, case: RawCase) -> None:
    """Account for records that a later one of the same id replaces."""
    for section in ID_FORMS:
        records = case.sections[section]
        last = {element_id(record): record for record in records}
        replaced = [record for record in records if last[element_id(record)] is not record]
        if replaced and section in USED:
            file.unknown(
                f"repeated {section}",
                f"Of the {section}, {_listed(replaced)} has more than one record. Give each its "
                "own identifier, or ignore the repeats to read only the last.",
                replaced[0].row,
            )
        case.sections[section] = list(last.values())


def _listed(records: list[RawRecord]) -> str:
    return first_few(dict.fromkeys(element_id(record).strip() for record in records))
