"""Choose the columns that give each row of a table its time."""

from dataclasses import dataclass

import polars as pl

from gridsettle.readers.tabular.contents import Content, content_of
from gridsettle.readers.tabular.headers import (
    TIME_ROLES,
    Roles,
    column_choices,
    listed,
    without_role,
)
from gridsettle.readers.tabular.long_periods import are_dates
from gridsettle.readers.tabular.period_numbers import HOUR, holds_periods, runs_past_midnight
from gridsettle.readers.tabular.stamps import RANGE_SEPARATOR, joined
from gridsettle.readers.tabular.tables import Table
from gridsettle.readers.tabular.words import says
from gridsettle.readers.tabular.zones import zone_in, zone_of

PERIOD_HEADER = rf"{HOUR}|period|periodo|sp|slot|interval|hh|halfhour|time"
CLOCK = r"^\d\d?:\d\d"
CLOCK_RANGE = rf"{CLOCK}(-|{RANGE_SEPARATOR})\d\d?:\d\d$"


@dataclass(frozen=True)
class TimeCells:
    """The cells that give each row's time.

    cells: under 'start' and 'end'; under 'timestamp' where the header does not say which; or under
        'date', beside a column `period` of period numbers.
    columns: where they come from, the time of day first.
    zone: that of times without an offset.
    """

    cells: dict[str, pl.Series]
    columns: list[int]
    zone: str
    period: int | None = None


def find_time_cells(table: Table, roles: Roles, long_periods: bool = False) -> TimeCells:
    """Return the cells of each row's time, and ask for their column if no header names it.

    With `long_periods`, a row may be given by its first and last date.
    """
    if not any(role in roles.columns for role in TIME_ROLES):
        _find_by_cells(table, roles)
    if "date" in roles.columns and not {"start", "end", "range", "period"} & set(roles.columns):
        _find_time_of_day(table, roles)
    columns = _with_date_spans(table, roles.columns) if long_periods else roles.columns

    if "period" in columns:
        table.scope.require_whole("it numbers the periods of each day")
        day = _day_column(table, roles)
        used = [columns["period"], day]
        return TimeCells({"date": table.column(day)}, used, zone_of(table, used), columns["period"])
    if "range" in columns:
        table.scope.require_whole("it has a start and an end in one cell")
        return _of_ranges(table, columns["range"], columns.get("date"))

    sides: dict[str, int] = {role: columns[role] for role in ("start", "end") if role in columns}
    if "timestamp" in columns and (not sides or "timestamp" in roles.declared):
        role = "start" if sides else "timestamp"
        sides = {role: columns["timestamp"], **sides}
    sides = _in_one_zone(table, sides) or {"timestamp": columns["date"]}
    used = list(sides.values())
    cells = {}
    for role, column in sides.items():
        day_role = "end_date" if role == "end" and "end_date" in columns else "date"
        cells[role] = table.column(column)
        if day_role in columns and _are_clock_times(table.sample(column)):
            cells[role] = joined(table.column(columns[day_role]), cells[role])
            used.append(columns[day_role])
    return TimeCells(cells, list(dict.fromkeys(used)), zone_of(table, used))


def find_days(table: Table, roles: Roles) -> TimeCells:
    """Return the cells of each row's day, in a table that has a column for each interval."""
    day = _day_column(table, roles)
    return TimeCells({"date": table.column(day)}, [day], zone_of(table, [day]))


def _day_column(table: Table, roles: Roles) -> int:
    """Return the column of days, and ask for it if no header names it."""
    columns = roles.columns
    if "date" not in columns and "timestamp" not in columns:
        days = _holding(table, roles, Content.DATE, Content.MOMENT)
        _ask_for(table, "the day", column_choices(table, "date", days), bool(days))
        columns["date"] = days[0]
    return columns.get("date", columns.get("timestamp", 0))


def _holding(table: Table, roles: Roles, *contents: Content) -> list[int]:
    """Return the columns without a role whose cells are of these kinds."""
    return [
        column for column in without_role(table, roles) if content_of(table, column) in contents
    ]


def _ask_for(table: Table, what: str, choices: list[str], can_go_on: bool) -> None:
    problem = f"Cannot tell {what} among {listed(table)}."
    if not can_go_on:
        raise table.file.undeclared(problem, *choices)
    table.file.ask(problem, *choices)


def _find_by_cells(table: Table, roles: Roles) -> None:
    """Give a role to the column that looks like the time. Only a lone range needs no question."""
    ranges = _holding(table, roles, Content.RANGE)
    moments = _holding(table, roles, Content.MOMENT)
    if ranges and (len(ranges) > 1 or moments):
        _ask_for(table, "the time", column_choices(table, "range", ranges), True)
    if ranges:
        roles.columns["range"] = ranges[0]
    elif moments or not _holding(table, roles, Content.DATE):
        _ask_for(table, "the time", column_choices(table, "timestamp", moments), bool(moments))
        roles.columns["timestamp"] = moments[0]
    else:
        _day_column(table, roles)


def _find_time_of_day(table: Table, roles: Roles) -> None:
    """Find the clock times or period numbers that go with a column of dates, if there are any."""
    columns = roles.columns
    if (time := columns.get("timestamp")) is not None:
        if holds_periods(table, time) or runs_past_midnight(table, time):
            columns["period"] = columns.pop("timestamp")
        elif _are_clock_ranges(table, time):
            columns["range"] = columns.pop("timestamp")
        return
    days = table.column(columns["date"])
    if not are_dates(days, or_midnights=True):
        return
    clocks = _holding(table, roles, Content.CLOCK)
    if len(clocks) == 1 and _are_clock_ranges(table, clocks[0]):
        columns["range"] = clocks[0]
        return
    may_number = [
        column
        for column in without_role(table, roles)
        if says(table.headers[column], PERIOD_HEADER) and holds_periods(table, column)
    ]
    if may_number and not clocks:
        table.scope.require_whole("it numbers the periods of each day")
    numbered = [
        column
        for column in may_number
        if pl.DataFrame([days, table.column(column)]).n_unique() > days.n_unique()
    ]
    if len(numbered) == 1 and not clocks:
        columns["period"] = numbered[0]
    elif clocks or numbered:
        choices = column_choices(table, "time", clocks) if clocks else []
        choices += column_choices(table, "period", numbered) if numbered else []
        _ask_for(table, "the time of day", choices, True)
        is_clock = clocks and not runs_past_midnight(table, clocks[0])
        columns["timestamp" if is_clock else "period"] = [*clocks, *numbered][0]


def _with_date_spans(table: Table, columns: dict[str, int]) -> dict[str, int]:
    """Take a first and a last date as the start and the end, where nothing gives a time."""
    if table.file.layout.stamp or "timestamp" in columns:
        return columns
    if "end_date" in columns and ("start" in columns or "date" in columns):
        columns = {"end": columns["end_date"], **columns}
    if "end" not in columns or "date" not in columns:
        return columns
    if are_dates(table.column(columns["end"]), table.file.format == "excel"):
        return {"start": columns["date"], **columns}
    return columns


def _in_one_zone(table: Table, sides: dict[str, int]) -> dict[str, int]:
    """Keep only the start if its header and the end's name different zones."""
    headers = [table.headers[column] for column in sides.values()]
    zones = {"local" if says(header, "local") else zone_in(header) for header in headers}
    return {"start": sides["start"]} if len(zones - {None}) > 1 else sides


def _are_clock_times(cells: pl.Series) -> bool:
    return bool(cells.head(50).cast(pl.String).str.contains(CLOCK).any())


def _are_clock_ranges(table: Table, column: int) -> bool:
    return bool(table.sample(column).head(50).cast(pl.String).str.contains(CLOCK_RANGE).any())


def _of_ranges(table: Table, column: int, date: int | None) -> TimeCells:
    """Split cells such as "2024-01-15 00:00 to 01:00" into their start and end."""
    text = table.text(column).str.replace(rf"({CLOCK})-", "$1 - ")
    halves = text.str.replace(RANGE_SEPARATOR, "\n").str.splitn("\n", 2)
    start = halves.struct[0]
    end = halves.struct[1]
    used = [column]
    if date is not None and _are_clock_times(start):
        start = joined(table.column(date), start)
        used.append(date)
    if _are_clock_times(end):
        end = joined(start.str.replace(r"[ T]+\d\d?:\d\d.*$", ""), end)
    return TimeCells({"start": start, "end": end}, used, zone_of(table, used))
