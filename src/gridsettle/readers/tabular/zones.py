"""The time zone of a table's times that have no offset."""

import re
from datetime import datetime
from zoneinfo import ZoneInfo

from gridsettle.readers.tabular.contents import distinct_cells
from gridsettle.readers.tabular.tables import Table, normalise
from gridsettle.readers.tabular.words import words_of
from gridsettle.site.questions import choices_of

NAMED_ZONES = {
    "utc": "UTC",
    "gmt": "UTC",
    "cet": "Europe/Brussels",
    "eet": "Europe/Helsinki",
    "wet": "Europe/Lisbon",
}
# Each may mean a fixed offset or a local clock, and several are used on two continents.
DOUBTFUL_ZONE = r"[ecmpah][sd]t|[ecmp]pt|a[ecw][sd]t|nz[sd]t|bst|ist|jst|mez|mesz|standard"
OFFSET = re.compile(r"(?i)(?:utc|gmt)\s*([-+\u2212])\s*(\d\d?)(?::?(\d\d))?")
ZONE_LABEL = re.compile(r"timezone|tz|zeitzone|(utc|gmt|tz|timezone)offset(hours|minutes)?")
TITLE_ZONE = re.compile(r"(?i)(?:time ?zone|zeitzone|times (?:are )?in)\W*([\w/:+-]+)")
WINTER_AND_SUMMER = (datetime(2024, 1, 15), datetime(2024, 7, 15))


def zone_in(header: str) -> str | None:
    """Return the zone that a header names beyond doubt, as in "HourUTC" or "Start (UTC+1)"."""
    if offset := OFFSET.search(header):
        hours = int(offset[2])
        if int(offset[3] or 0) or hours > 12:
            return None
        # The zone database writes fixed offsets with the opposite sign.
        return f"Etc/GMT{'-' if offset[1] == '+' else '+'}{hours}"
    words = words_of(header)
    if "bst" in words:  # GMT/BST is the British clock
        return "Europe/London" if "gmt" in words else None
    named = (NAMED_ZONES[word] for word in words if word in NAMED_ZONES)
    return next(named, "UTC" if normalise(header).endswith(("utc", "gmt")) else None)


def zone_of(table: Table, columns: list[int]) -> str:
    """Return the zone of these time columns: the declared one, their headers', or the site's."""
    file = table.file
    named = next(filter(None, (zone_in(table.headers[column]) for column in columns)), None)
    declared = file.layout.timezone
    if declared and named and _offsets(declared) != _offsets(named):
        file.notes.append(f"Its header says {named}, and it is read in {declared} as declared.")
    return declared or named or file.settings.timezone


def question_zone(table: Table, columns: list[int], zone: str) -> None:
    """Ask for the zone if the file names another than `zone`. Call it if a time has no offset."""
    file = table.file
    headers = [table.headers[column] for column in columns]
    if file.layout.timezone or any(map(zone_in, headers)):
        return
    choices = [*choices_of("timezone", *dict.fromkeys([zone, "UTC"])), 'timezone = "UTC+..."']
    doubtful = [
        header
        for header in headers
        if OFFSET.search(header)
        or any(re.fullmatch(DOUBTFUL_ZONE, word) for word in words_of(header))
    ]
    others = [name for name in _zones_named_elsewhere(table) if not _is_name_of(name, zone)]
    if doubtful or others:
        named = [*doubtful, *others][0]
        file.ask(f"Its times have no offset, and it names the zone '{named}'.", *choices)
    else:
        file.assume(f"Its times have no offset. Unless you choose, they are in {zone}.", *choices)


def _zones_named_elsewhere(table: Table) -> list[str]:
    """Return the zones in the title rows, and in a column of zones."""
    names = [found[1] for title in table.titles if (found := TITLE_ZONE.search(title))]
    for column, header in table.open_columns():
        if ZONE_LABEL.fullmatch(normalise(header)):
            names += distinct_cells(table, column)
    return names


def _offsets(zone: str) -> list[float]:
    """Return a zone's offset from UTC in winter and in summer, in hours."""
    offsets = (ZoneInfo(zone).utcoffset(day) for day in WINTER_AND_SUMMER)
    return [offset.total_seconds() / 3600 if offset else 0 for offset in offsets]


def _is_name_of(name: str, zone: str) -> bool:
    """Return whether a name, an abbreviation or an offset is one that the zone goes by."""
    known = {zone, "local", *(ZoneInfo(zone).tzname(day) or zone for day in WINTER_AND_SUMMER)}
    if name.casefold() in {text.casefold() for text in known}:
        return True
    if offset := re.fullmatch(r"(?i)(?:utc|gmt)?([-+]?)(\d\d?)(?::?(\d\d))?", name):
        hours = int(offset[2]) + int(offset[3] or 0) / 60
        return (-hours if offset[1] == "-" else hours) in _offsets(zone)
    named = zone_in(name)
    return named is not None and _offsets(named) == _offsets(zone)
