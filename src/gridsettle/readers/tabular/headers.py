"""What each column of a series table is, from its header or from site.toml."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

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
MAX_QUANTITY_HEADER = 60
# A row that names no time counts for this share, so that a title row loses to the header.
UNTIMED_SHARE = 0.25


class _Meaning(NamedTuple):
    """A header's role, its place among that role's headers, and the time zone that it names."""

    role: str
    rank: int
    zone: str | None


def _role(header: str) -> _Meaning | None:
    word = normalise(header)
    for suffix, zone in {"": None, **ZONES}.items():
        if word.endswith(suffix) and (role_and_rank := ROLE_OF.get(word.removesuffix(suffix))):
            return _Meaning(*role_and_rank, zone)
    return None


@dataclass(frozen=True)
class Quantity:
    """A column of values, and what its header says of them.

    `channel` is None where the header gives no direction. `says_use` marks a word like
    "consumption", which means import only beside a column of export.
    """

    column: int
    unit: str | None
    channel: str | None
    cumulative: bool = False
    says_use: bool = False

    @property
    def reactive(self) -> bool:
        """Whether the unit is one of reactive energy or power."""
        return "var" in (self.unit or "")


def quantity_of(header: str, column: int = 0) -> Quantity | None:
    """Return what a header says of its values; None if it does not name energy or power."""
    word = normalise(header)
    match = (
        QUANTITY.fullmatch(word)
        if word and len(word) < MAX_QUANTITY_HEADER and not _role(header)
        else None
    )
    if not match or (not match["unit"] and "reactive" in word):
        return None
    channel = None
    if re.search(IMPORT, word):
        channel = "import"
    elif re.search(EXPORT, word):
        channel = "export"
    return Quantity(
        column, match["unit"], channel, bool(re.search(DIAL, word)), bool(re.search(USE, word))
    )


def header_score(file: InputFile, cells: Sequence[str]) -> float:
    """Score how much a row of cells looks like the header of a series table.

    A header names a time, which sets it above title rows such as 'Meter, 123'.
    """
    declared = {normalise(name) for name in file.layout.columns.model_dump().values() if name}
    roles = [meaning.role for cell in cells if (meaning := _role(cell))]
    others = sum(normalise(cell) in declared or bool(quantity_of(cell)) for cell in cells)
    timed = any(role in TIME_ROLES for role in roles) and sum(map(bool, cells)) > 1
    return (len(roles) + others) * (1 if timed or declared else UNTIMED_SHARE)


@dataclass(frozen=True)
class Roles:
    """What the columns of a table are for.

    `columns` gives each role's column, and `declared` the roles that site.toml names. `timezone` is
    that of times without an offset.
    """

    columns: dict[str, int]
    declared: set[str]
    timezone: str


def find_roles(table: Table) -> Roles:
    """Give each role its column: the declared one, or else that with the best header."""
    file = table.file
    candidates = sorted(
        (meaning.rank, index, meaning)
        for index, header in enumerate(table.headers)
        if (meaning := _role(header))
    )
    columns: dict[str, int] = {}
    zones: dict[str, str | None] = {}
    for _, index, meaning in candidates:
        columns.setdefault(meaning.role, index)
        zones.setdefault(meaning.role, meaning.zone)

    declared = _declared_columns(table)
    if "timestamp" in declared:
        columns.pop("start", None)
        columns.pop("range", None)
    columns = {role: index for role, index in columns.items() if index not in declared.values()}
    columns |= declared
    zone = next((zones[role] for role in TIME_ROLES if role in columns and zones.get(role)), None)
    return Roles(columns, set(declared), file.layout.timezone or zone or file.settings.timezone)


def _declared_columns(table: Table) -> dict[str, int]:
    """Return the column of each role that site.toml names, and refuse a header that is absent."""
    words = [normalise(header) for header in table.headers]
    declared = {}
    for role, header in table.file.layout.columns.model_dump(exclude_none=True).items():
        if normalise(header) not in words:
            raise table.file.error(
                f"site.toml gives '{header}' as its {role} column, but it has {listed(table)}.",
                "Correct the header or the pattern in site.toml.",
            )
        declared["timestamp" if role == "time" else role] = words.index(normalise(header))
    return declared


def listed(table: Table) -> str:
    """Return the table's headers as a phrase, for a message."""
    return "the columns " + first_few((f"'{header}'" for header in table.headers if header), 12)


def unrecognised(table: Table, what: str, *roles: str, more: Sequence[str] = ()) -> SettlementError:
    """Return the refusal that asks for these roles' columns, and `more` lines, in site.toml."""
    columns = ", ".join(f'{role} = "..."' for role in roles)
    return table.file.undeclared(
        f"Cannot tell {what} among {listed(table)}.", f"columns = {{ {columns} }}", *more
    )


def find_quantities(table: Table, roles: Roles) -> list[Quantity]:
    """Return the value columns of a long meter table, the declared ones first."""
    taken = set(roles.columns.values())
    free = {column: header for column, header in enumerate(table.headers) if column not in taken}
    recognised = [
        quantity for column, header in free.items() if (quantity := quantity_of(header, column))
    ]
    declared = _declared_quantities(table, roles)
    if all(quantity.reactive for quantity in declared):
        _refuse_unknown_energy(table, free.values())
    elif "reactive" in roles.columns:
        recognised = []
    else:
        recognised = [quantity for quantity in recognised if quantity.reactive]

    quantities = [*declared, *recognised]
    if any(quantity.unit and not quantity.reactive for quantity in quantities):
        quantities = [quantity for quantity in quantities if quantity.unit or quantity in declared]
    if not quantities:
        raise unrecognised(table, "the values", "value", more=['unit = "kWh"'])
    return distinct_quantities(table, quantities)


def _refuse_unknown_energy(table: Table, headers: Iterable[str]) -> None:
    """Refuse a header that has a unit of energy or power among words that are not understood."""
    for header in headers:
        names_unit = re.search(rf"(?i)(?<![a-z/]){UNIT}(?![a-z])", header)
        if names_unit and not quantity_of(header) and not re.search("(?i)price|cost", header):
            raise unrecognised(table, f"what '{header}' holds", "value")


def _declared_quantities(table: Table, roles: Roles) -> list[Quantity]:
    """Return the value columns that site.toml names, with what their headers add."""
    declared = []
    channels = {"value": None, "reactive": None, "import_value": "import", "export_value": "export"}
    for role, channel in channels.items():
        if (column := roles.columns.get(role)) is not None:
            quantity = quantity_of(table.headers[column], column) or Quantity(column, None, None)
            named = re.search(rf"(?<![a-z])({UNIT})(?![a-z])", table.headers[column].lower())
            unit = named[1] if named else quantity.unit
            if role == "reactive" and not unit:
                unit = (table.file.layout.unit or "kwh").lower().replace("w", "var")
            declared.append(replace(quantity, unit=unit, channel=channel or quantity.channel))
    return declared


def distinct_quantities(table: Table, quantities: list[Quantity]) -> list[Quantity]:
    """Keep one active and one reactive column for each channel. More would count energy twice."""
    kept: list[Quantity] = []
    for reactive in (False, True):
        group = [quantity for quantity in quantities if quantity.reactive == reactive]
        if any(quantity.channel == "export" for quantity in group):
            group = [
                replace(quantity, channel="import") if quantity.says_use else quantity
                for quantity in group
            ]
        if {"import", "export"} <= {quantity.channel for quantity in group}:
            group = [quantity for quantity in group if quantity.channel]
        # Energy per interval says more than power or a register beside it.
        group = [quantity for quantity in group if not quantity.cumulative] or group
        group = [quantity for quantity in group if (quantity.unit or "h").endswith("h")] or group
        channels = [quantity.channel for quantity in group]
        if len(set(channels)) < len(channels) or (None in channels and len(channels) > 1):
            names = " and ".join(f"'{table.headers[quantity.column]}'" for quantity in group)
            raise unrecognised(table, f"how {names} combine", "import_value", "export_value")
        kept += group
    return kept
