"""What each column of a series table is, from its header or from site.toml."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from gridsettle.errors import first_few
from gridsettle.readers.files import InputFile
from gridsettle.readers.tabular.contents import TIMES, content_of
from gridsettle.readers.tabular.tables import Table, normalise
from gridsettle.readers.tabular.words import quantity_of
from gridsettle.site.questions import quoted

# For each role, the headers that mean it, best first.
ROLES = {
    "meter_id": "meterid mpan nmi eancode ean meteringpointid meteringpoint meterpoint usagepoint "
    "meternumber meterno meter mprn cups",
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
ZONE_SUFFIX = re.compile(r"(utc|gmt|cetcest|eeteest|wetwest|local|localtime)$")
TIME_ROLES = ("start", "end", "range", "timestamp", "date")
ROLE_OF = {
    word: (role, rank) for role, text in ROLES.items() for rank, word in enumerate(text.split())
}
# A row that names no time counts for this share, so that a title row loses to the header.
UNTIMED_SHARE = 0.25
MAX_CHOICES = 12


class Meaning(NamedTuple):
    """A header's role, and its place among that role's headers. Of two times, UTC comes first."""

    role: str
    rank: int
    is_local: bool


def meaning_of(header: str) -> Meaning | None:
    """Return the role that a header names, if any."""
    word = normalise(header)
    role_and_rank = ROLE_OF.get(ZONE_SUFFIX.sub("", word))
    return Meaning(*role_and_rank, not word.endswith("utc")) if role_and_rank else None


def header_score(file: InputFile, cells: Sequence[str]) -> float:
    """Score how much a row of cells looks like the header of a series table.

    A header names a time, which sets it above title rows such as 'Meter, 123'.
    """
    declared = {normalise(name) for name in vars(file.layout.columns).values() if name}
    named = [_named_by(cell) for cell in cells]
    roles = [role for _, role, _ in named if role]
    others = sum(word in declared or is_quantity for word, _, is_quantity in named)
    timed = any(role in TIME_ROLES for role in roles) and sum(map(bool, cells)) > 1
    return (len(roles) + others) * (1 if timed or declared else UNTIMED_SHARE)


# The first rows are scored under each delimiter, and daily files repeat most of their cells.
@lru_cache(maxsize=1024)
def _named_by(cell: str) -> tuple[str, str | None, bool]:
    """Return a cell's letters and digits, its role, and whether it names a quantity instead."""
    meaning = meaning_of(cell)
    role = meaning.role if meaning else None
    return normalise(cell), role, bool(not role and quantity_of(cell))


@dataclass(frozen=True)
class Roles:
    """What the columns of a table are for.

    `columns` gives each role's column, and `declared` the roles that site.toml names. A reader adds
    the roles that it finds from the cells, or assumes while it asks for them.
    """

    columns: dict[str, int]
    declared: set[str]


def find_roles(table: Table) -> Roles:
    """Give each role its column: the declared one, or else that with the best header."""
    candidates = sorted(
        (meaning, column)
        for column, header in table.open_columns(with_filters=True)
        if (meaning := meaning_of(header)) and not column_channel(table, column)
    )
    columns: dict[str, int] = {}
    for meaning, column in candidates:
        columns.setdefault(meaning.role, column)

    declared = _declared_columns(table)
    if "timestamp" in declared:
        columns.pop("start", None)
        columns.pop("range", None)
    columns = {role: index for role, index in columns.items() if index not in declared.values()}
    return Roles(columns | declared, set(declared))


def column_channel(table: Table, column: int) -> str | None:
    """Return the channel that site.toml gives a column of values under `channels`.

    The same key maps codes, and a code such as "Day" may also be the header of the dates.
    """
    for name, channel in table.file.layout.channels.items():
        if table.find(name) == column and content_of(table, column) not in TIMES:
            return channel
    return None


def _declared_columns(table: Table) -> dict[str, int]:
    """Return the column of each role that site.toml names, and refuse a header that is absent."""
    declared = {}
    for role, header in table.file.layout.columns.model_dump(exclude_none=True).items():
        column = require_column(table, header, f"its {role} column")
        declared["timestamp" if role == "time" else role] = column
    return declared


def require_column(table: Table, header: str, purpose: str) -> int:
    """Return the column that site.toml names for a purpose, and refuse a file that lacks it."""
    if (column := table.find(header)) is None:
        raise table.file.error(
            f"site.toml gives '{header}' as {purpose}, but it has {listed(table)}.",
            "Correct the header or the pattern in site.toml.",
        )
    return column


def listed(table: Table) -> str:
    """Return the table's headers as a phrase, for a message."""
    return "the columns " + first_few((f"'{header}'" for header in table.headers if header), 12)


def without_role(table: Table, roles: Roles) -> list[int]:
    """Return the columns that have no role, and are not yet accounted for."""
    taken = set(roles.columns.values())
    return [column for column, _ in table.open_columns() if column not in taken]


def column_choices(table: Table, role: str, columns: Sequence[int]) -> list[str]:
    """Return a line for each of these columns, which gives it the role."""
    names = [table.name(column) for column in columns[:MAX_CHOICES]]
    return [f"columns.{role} = {quoted(name)}" for name in names or ["..."]]
