"""The structure of an MSCONS message: locations, their lines, and each line's quantities."""

from dataclasses import dataclass, field

from gridsettle.readers.edifact import Message, Segment
from gridsettle.readers.files import DAMAGED, InputFile

# A report of process data, and the national guides' names for one.
METERED_DOCUMENTS = {"7", "Z01", "Z27", "Z28", "Z41", "Z42", "Z48"}
# Addition, change, replacement, duplicate and original.
FUNCTIONS_IN_FORCE = {"", "2", "4", "5", "7", "9"}
CANCELLATION = "1"
# A metering point, and its older name.
METER_LOCATIONS = {"172", "90"}
KNOWN_DATES = {"7", "9", "60", "137", "163", "164", "324", "672", "735", "ZZZ"}
HARMLESS_DATES = {
    "157": "since when a profile is valid",
    "293": "the version of the data",
    "306": "the month of a peak",
    "492": "the balancing month",
}
HARMLESS_SEGMENTS = {
    **dict.fromkeys(["NAD", "CTA", "COM"], "a party's name or address"),
    **dict.fromkeys(["UNS", "CNT"], "it structures the message"),
    **dict.fromkeys(["CUX", "PRI", "MOA"], "the sender's own prices"),
    "RFF": "a reference",
    "CCI": "why and by whom the meter was read",
    "FTX": "a remark",
}
# Why and how a value was checked, corrected or replaced. Its QTY says whether it was.
STATUS_REMARKS = {"6", "8", "Z31", "Z32", "Z33", "Z34", "Z40"}

Dates = dict[str, Segment]


@dataclass
class Quantity:
    """A QTY, with the DTM segments after it by qualifier."""

    segment: Segment
    dates: Dates = field(default_factory=dict)


@dataclass
class Line:
    """A LIN: one series of one location. `dates` are its own, over those of its location.

    code: its OBIS code, or another product code; empty if it has none.
    use_case: the German guide's Prüfidentifikator.
    """

    segment: Segment
    location: str
    device: str
    dates: Dates
    use_case: str = ""
    code: str = ""
    unit: str = ""
    quantities: list[Quantity] = field(default_factory=list)


def read_lines(file: InputFile, message: Message) -> list[Line]:
    """Return a message's lines that have quantities, and account for its other segments."""
    lines: list[Line] = []
    header_dates: Dates = {}
    location_dates: Dates = {}
    dates = header_dates
    references: dict[str, str] = {}
    location = line = None
    for segment in message.segments:
        qualifier = segment.text(0)
        if segment.tag == "BGM":
            if not _is_in_force(file, segment):
                return []
        elif segment.tag == "LOC":
            location = _location(file, segment)
            line = None
            references.pop("MG", None)
            dates = location_dates = dict(header_dates)
        elif segment.tag == "LIN" and location is not None:
            dates = dict(location_dates)
            line = Line(segment, location, references.get("MG", ""), dates)
            line.use_case = references.get("Z13", "")
            line.code = segment.text(2)
            lines.append(line)
        elif segment.tag == "PIA" and line and qualifier == "5" and not line.quantities:
            line.code = _product_code(segment)
        elif segment.tag == "MEA" and line and qualifier == "AAZ":
            line.unit = segment.text(2)
        elif segment.tag == "QTY" and line:
            line.quantities.append(Quantity(segment))
            dates = line.quantities[-1].dates
        elif segment.tag == "DTM" and qualifier in KNOWN_DATES:
            if dates.setdefault(qualifier, segment) is not segment:
                _replace_date(file, dates, segment, line)
        elif segment.tag in ("LIN", "QTY"):
            raise file.error(
                f"This {segment.tag} has no LOC or LIN above it.", DAMAGED, segment.row
            )
        else:
            _account_for(file, segment)
            if segment.tag == "RFF":
                references[qualifier] = segment.text(0, 1)
            elif segment.tag == "NAD" and location is not None:
                # Another delivery point begins, and must name its own location.
                location = line = None
    return [line for line in lines if line.quantities]


def _replace_date(file: InputFile, dates: Dates, segment: Segment, line: Line | None) -> None:
    """Let a location or a line overrule a date from above. A quantity has each date only once."""
    if line and line.quantities:
        raise file.error(f"A quantity has DTM {segment.text(0)} twice.", DAMAGED, segment.row)
    dates[segment.text(0)] = segment


def _is_in_force(file: InputFile, segment: Segment) -> bool:
    """Return whether a BGM announces metered values. If not, account for its message."""
    document = segment.text(0)
    function = segment.text(2)
    if function == CANCELLATION:
        problem = "A message cancels an earlier one, which is not done by itself: remove that file."
        file.unknown("cancellation", problem, segment.row)
    elif function not in FUNCTIONS_IN_FORCE:
        problem = f"The message function {function} is not known."
        file.unknown(f"function {function}", problem, segment.row)
    elif document not in METERED_DOCUMENTS:
        problem = f"A message is of type {document}, which is not known to hold a meter's values."
        file.unknown(f"BGM {document}", problem, segment.row)
    return function in FUNCTIONS_IN_FORCE and document in METERED_DOCUMENTS


def _location(file: InputFile, segment: Segment) -> str:
    """Return the id in a LOC, which older guides put in its fourth component."""
    qualifier = segment.text(0)
    if qualifier not in METER_LOCATIONS:
        raise file.error(
            f"LOC {qualifier} is not a metering point.",
            "Ask for a message with only meters' values.",
            segment.row,
        )
    return segment.text(1) or segment.text(1, 3)


def _product_code(segment: Segment) -> str:
    """Return the code in a PIA, also where the colon of an OBIS code was not escaped."""
    code = segment.text(1)
    rest = segment.text(1, 1)
    return f"{code}:{rest}" if rest[:1].isdecimal() and "." in rest else code


def _account_for(file: InputFile, segment: Segment) -> None:
    """Account for a segment that is not read."""
    qualifier = segment.text(0)
    name = segment.tag[:20]
    why = HARMLESS_SEGMENTS.get(name)
    if name in ("DTM", "STS", "MEA", "PIA"):
        name += f" {qualifier}"
    if segment.tag == "DTM":
        why = HARMLESS_DATES.get(qualifier)
    elif segment.tag == "STS" and qualifier in STATUS_REMARKS:
        why = "a remark on a value, whose QTY gives its quality"
    elif name == "MEA SV" and segment.text(2, 1) == "1":
        why = "a meter constant of 1"
    if why is None:
        file.unknown(name, f"The segment {name} is not known.", segment.row)
    else:
        file.harmless(name, why)
