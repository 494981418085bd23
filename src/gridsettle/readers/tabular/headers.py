"""What each column of a series table is, from its header or from site.toml."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from gridsettle.errors import SettlementError, first_few
from gridsettle.readers.files import InputFile
from gridsettle.readers.tabular.tables import Table, normalise

# For each role, the headers that mean it, best first.
ROLES = {
    "meter_id": "meterid mpan nmi eancode ean meteringpointid meteringpoint meterpoint usagepoint "
    "meternumber meterno meter",
    "tag": "tag tagname point pointname signal",
    "start": "intervalstart intervalstarttime intervalbeginning periodstart startdatetime "
    "starttimestamp start starttime from fromtime begin",
    "end": "intervalend intervalendtime intervalending periodend enddatetime endtimestamp end "
    "endtime until untiltime to totime",
    "range": "mtu timerange deliveryperiod",
    "timestamp": "timestamp datetime readat readtime readingtime time",
    "date": "startdate fromdate date day readingdate readdate consumptiondate intervaldate",
    "end_date": "enddate untildate todate",
    "minutes": "minutes intervalminutes durationminutes intervallength",
    "channel": "channel direction register flowdirection",
    "unit": "unit units uom",
    "quality": "quality validationstatus qualityflag qualitycode status",
    "updated_at": "updatedat updatetime updated lastupdated revisedat",
    "currency": "currency",
    "sequence": "sequence",
}
ZONES = {
    "utc": "UTC",
    "gmt": "UTC",
    "cetcest": "Europe/Brussels",
    "eeteest": "Europe/Helsinki",
    "wetwest": "Europe/Lisbon",
    "local": None,
    "localtime": None,
}
TIME_ROLES = ("start", "end", "range", "timestamp", "date")
ROLE_OF = {
    word: (role, rank) for role, text in ROLES.items() for rank, word in enumerate(text.split())
}

UNIT = r"[km]?(?:varh|var|wh|w)"
IMPORT = r"import(?:ed)?|offtake|withdrawal"
USE = r"consumption|consumed|usage"
EXPORT = r"export(?:ed)?|injection|injected|feedin|generation|generated|production"
DIAL = r"register|cumulative|index"
NEUTRAL = r"reactive|active|energy|power|average|avg|mean|value|volume|quantity|reading|net|load"
WORDS = rf"(?:{IMPORT}|{USE}|{EXPORT}|{DIAL}|{NEUTRAL}|demand|meter|interval|in){{0,5}}"
QUANTITY = re.compile(rf"{WORDS}?(?P<unit>{UNIT})?{WORDS}")


def _role(header: str) -> tuple[str, int, str | None] | None:
    """Role, rank and the time zone that the header names."""
    word = normalise(header)
    for suffix, zone in {"": None, **ZONES}.items():
        if word.endswith(suffix) and (found := ROLE_OF.get(word.removesuffix(suffix))):
            return *found, zone
    return None


@dataclass(frozen=True)
class Quantity:
    """A column of values. `channel` is None where its header gives no direction."""

    at: int
    unit: str | None
    channel: str | None
    cumulative: bool = False
    says_use: bool = False

    @property
    def reactive(self) -> bool:
        return "var" in (self.unit or "")


def quantity_of(header: str, at: int = 0) -> Quantity | None:
    word = normalise(header)
    match = QUANTITY.fullmatch(word) if word and len(word) < 60 and not _role(header) else None
    if not match or (not match["unit"] and "reactive" in word):
        return None
    imports, exports = re.search(IMPORT, word), re.search(EXPORT, word)
    channel = "import" if imports else "export" if exports else None
    return Quantity(
        at, match["unit"], channel, bool(re.search(DIAL, word)), bool(re.search(USE, word))
    )


def header_score(file: InputFile, cells: Sequence[str]) -> float:
    """A header names a time, which sets it above title rows such as 'Meter, 123'."""
    declared = {normalise(h) for h in file.layout.columns.model_dump().values() if h}
    roles = [found[0] for cell in cells if (found := _role(cell))]
    others = sum(normalise(cell) in declared or bool(quantity_of(cell)) for cell in cells)
    timed = any(role in TIME_ROLES for role in roles) and sum(map(bool, cells)) > 1
    return (len(roles) + others) * (1 if timed or declared else 0.25)


@dataclass(frozen=True)
class Roles:
    at: dict[str, int]
    declared: set[str]
    timezone: str


def find_roles(table: Table) -> Roles:
    file = table.file
    candidates = sorted(
        (found[1], at, found[0], found[2])
        for at, header in enumerate(table.headers)
        if (found := _role(header))
    )
    at: dict[str, int] = {}
    zones: dict[str, str | None] = {}
    for _, index, role, zone in candidates:
        at.setdefault(role, index)
        zones.setdefault(role, zone)

    declared = {}
    for role, header in file.layout.columns.model_dump(exclude_none=True).items():
        matches = [
            i for i, name in enumerate(table.headers) if normalise(name) == normalise(header)
        ]
        if not matches:
            raise file.error(
                f"site.toml gives '{header}' as its {role} column, but it has {listed(table)}.",
                "Correct the header or the pattern in site.toml.",
            )
        declared["timestamp" if role == "time" else role] = matches[0]
    if "timestamp" in declared:
        at = {role: index for role, index in at.items() if role not in ("start", "range")}
    at = {role: index for role, index in at.items() if index not in declared.values()} | declared
    zone = next((zones[role] for role in TIME_ROLES if role in at and zones.get(role)), None)
    return Roles(at, set(declared), file.layout.timezone or zone or file.settings.timezone)


def listed(table: Table) -> str:
    return "the columns " + first_few((f"'{header}'" for header in table.headers if header), 12)


def unrecognised(table: Table, what: str, *roles: str, more: Sequence[str] = ()) -> SettlementError:
    columns = ", ".join(f'{role} = "..."' for role in roles)
    return table.file.undeclared(
        f"Cannot tell {what} among {listed(table)}.", f"columns = {{ {columns} }}", *more
    )


def find_quantities(table: Table, roles: Roles) -> list[Quantity]:
    """The value columns of a long meter table."""
    taken = set(roles.at.values())
    free = {at: header for at, header in enumerate(table.headers) if at not in taken}
    found = [one for at, header in free.items() if (one := quantity_of(header, at))]
    declared = _declared_quantities(table, roles)
    if any(not one.reactive for one in declared):
        found = [] if "reactive" in roles.at else [one for one in found if one.reactive]
    else:
        for at, header in free.items():
            names_unit = re.search(rf"(?i)(?<![a-z/]){UNIT}(?![a-z])", header)
            if (
                names_unit
                and not quantity_of(header, at)
                and not re.search("(?i)price|cost", header)
            ):
                raise unrecognised(table, f"what '{header}' holds", "value")
    found = [*declared, *found]
    if any(one.unit and not one.reactive for one in found):
        found = [one for one in found if one.unit or one in declared]
    if not found:
        raise unrecognised(table, "the values", "value", more=['unit = "kWh"'])
    return distinct_quantities(table, found)


def _declared_quantities(table: Table, roles: Roles) -> list[Quantity]:
    declared = []
    channels = {"value": None, "reactive": None, "import_value": "import", "export_value": "export"}
    for role, channel in channels.items():
        if (at := roles.at.get(role)) is not None:
            one = quantity_of(table.headers[at], at) or Quantity(at, None, None)
            named = re.search(rf"(?<![a-z])({UNIT})(?![a-z])", table.headers[at].lower())
            unit = named[1] if named else one.unit
            if role == "reactive" and not unit:
                unit = (table.file.layout.unit or "kwh").lower().replace("w", "var")
            declared.append(replace(one, unit=unit, channel=channel or one.channel))
    return declared


def distinct_quantities(table: Table, found: list[Quantity]) -> list[Quantity]:
    """One column for each channel, active and reactive. Others would count energy twice."""
    kept: list[Quantity] = []
    for reactive in (False, True):
        group = [one for one in found if one.reactive == reactive]
        if any(one.channel == "export" for one in group):
            group = [replace(one, channel="import") if one.says_use else one for one in group]
        if {"import", "export"} <= {one.channel for one in group}:
            group = [one for one in group if one.channel]
        # Energy per interval says more than power or a register beside it.
        group = [one for one in group if not one.cumulative] or group
        group = [one for one in group if (one.unit or "h").endswith("h")] or group
        channels = [one.channel for one in group]
        if len(set(channels)) < len(channels) or (None in channels and len(channels) > 1):
            names = " and ".join(f"'{table.headers[one.at]}'" for one in group)
            raise unrecognised(table, f"how {names} combine", "import_value", "export_value")
        kept += group
    return kept
