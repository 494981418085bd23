"""Tables with a row for each day and a column for each interval."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import date, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from gridsettle.data_contracts.base import INSTANT
from gridsettle.grid.arrays import Flags, Indices
from gridsettle.periods import DAY_MINUTES, MINUTE_US, midnight
from gridsettle.readers.tabular.numbers import read_numbers
from gridsettle.readers.tabular.tables import Table, normalise
from gridsettle.readers.tabular.time_columns import TimeCells
from gridsettle.readers.tabular.timing import read_time_stamps

CLOCK_LABEL = re.compile(
    r"(\d\d?):(\d\d)(?::00)?(?:\s*[-\u2013]\s*\d\d?:\d\d(?::00)?)?[ab*]?", re.I
)
NUMBER_LABEL = re.compile(r"(?<!\d)(\d{1,3})(?!\d)")
FILLER = re.compile(
    r"^(halfhour|hour|period|slot|hh|he|hr|qh|h|p|q|v|t)$|halfhour|hour|period|slot"
)
NOWHERE = -1
INTERVAL_MINUTES = (60, 30, 15, 10, 5)
# An ordinary day, and those on which the clocks change.
DAY_LENGTHS_MINUTES = (DAY_MINUTES - 60, DAY_MINUTES, DAY_MINUTES + 60)
# The hours of the shortest day.
MIN_RUN_COLUMNS = 23


@dataclass(frozen=True)
class DayColumns:
    """One run of interval columns. `label` is what their headers say besides the time."""

    label: str
    columns: list[int]
    minutes: int
    # The columns that an ordinary day uses, if the headers are clock times.
    by_clock: list[int] | None
    # Whether those clock times are the intervals' ends.
    labels_end: bool
    # The first header without its time, as it is written.
    words: str

    @property
    def ordinary(self) -> int:
        """The number of intervals in a day on which the clocks do not change."""
        return DAY_MINUTES // self.minutes


def find_day_columns(table: Table) -> list[DayColumns]:
    """Return the runs of columns whose headers are a day's clock times or interval numbers."""
    runs: dict[tuple[str, bool], list[tuple[int, int]]] = defaultdict(list)
    for column, header in enumerate(table.headers):
        if match := CLOCK_LABEL.search(header) or NUMBER_LABEL.search(header):
            is_clock = match.re is CLOCK_LABEL
            label = FILLER.sub("", normalise(header.replace(match[0], "", 1)))
            mark = 60 * int(match[1]) + int(match[2]) if is_clock else int(match[1])
            runs[label, is_clock].append((column, mark))
    return [
        _run(table, label, is_clock, run)
        for (label, is_clock), run in runs.items()
        if len(run) >= MIN_RUN_COLUMNS
    ]


def _run(table: Table, label: str, clock: bool, run: list[tuple[int, int]]) -> DayColumns:
    """Check that a run of columns is a whole day, and work out its interval.

    `run` has each column and its mark: the minute of the day if `clock`, and else its number.
    """
    if not clock:
        run = sorted(run, key=lambda column: column[1])
    columns = [column for column, _ in run]
    marks = [mark for _, mark in run]
    step = next(
        (minutes for minutes in INTERVAL_MINUTES if len(run) * minutes in DAY_LENGTHS_MINUTES), 0
    )
    by_clock = None
    labels_end = False
    if step and clock:
        labels_end = marks[0] == step
        slots = [(mark // step - labels_end) % (DAY_MINUTES // step) for mark in marks]
        by_clock = [index for index, slot in enumerate(slots) if slot not in slots[:index]]
        regular = [slots[index] for index in by_clock] == list(range(DAY_MINUTES // step))
        regular = regular and by_clock[-1] == len(run) - 1
    else:
        regular = marks[0] <= 1 and marks == list(range(marks[0], marks[0] + len(run)))
    if not (step and regular):
        raise table.file.error(
            f"Its {len(run)} columns from '{table.headers[columns[0]]}' to "
            f"'{table.headers[columns[-1]]}' are not the intervals of a day.",
            "Use 24, 48 or 96 columns in order from midnight, with an hour's more if "
            "clocks change.",
        )
    # The long day's extra values may run past the last header.
    if not any(table.headers[columns[-1] + 1 :]):
        columns += list(range(columns[-1] + 1, len(table.headers)))
    first = table.headers[columns[0]]
    words = (CLOCK_LABEL if clock else NUMBER_LABEL).sub(" ", first, 1).strip()
    return DayColumns(label, columns, step, by_clock, labels_end, words)


def account_for_run(table: Table, run: DayColumns) -> None:
    """Let what became of a run's first column stand for all of it."""
    first = table.fates[run.columns[0]]
    last = [header for column in run.columns if (header := table.headers[column])][-1]
    entry = replace(first, name=f"{first.name} to {last}")
    table.fates.update(dict.fromkeys(run.columns, entry))


def read_day_rows(table: Table, days: TimeCells, runs: list[DayColumns]) -> list[pl.DataFrame]:
    """Return a frame for each run, with a row for each value and for each row that is unusable.

    Its columns are `index` of the table's row, interval_start, value, reason and why.
    """
    wall = read_time_stamps(table, days, "the day")["date"].struct["wall"]
    dates = [day if day and 1900 < day.year < 2200 else None for day in wall.dt.date()]
    numbers = iter(read_numbers(table, [column for run in runs for column in run.columns]))
    zone = ZoneInfo(days.zone)
    return [_unpivot(run, [next(numbers) for _ in run.columns], dates, zone) for run in runs]


def _unpivot(
    run: DayColumns, numbers: list[pl.Series], days: list[date | None], zone: ZoneInfo
) -> pl.DataFrame:
    """Return one run's frame for `read_day_rows`. `numbers` has a series for each column."""
    filled = np.column_stack([column.is_not_null().to_numpy() for column in numbers])
    values = np.column_stack([column.to_numpy() for column in numbers])
    slots = np.full(filled.shape, NOWHERE)
    first_us = np.zeros(len(days), np.int64)
    problems: list[tuple[int, str, str]] = []
    placements: dict[tuple[date, bytes], Indices | None] = {}
    for index, day in enumerate(days):
        if day is None:
            problems.append((index, "bad_time", "The day cannot be read."))
            continue
        telling = filled[index] & (values[index] != 0)
        key = day, filled[index].tobytes() + telling.tobytes()
        if key not in placements:
            placements[key] = _place(run, day, zone, filled[index], telling)
        first_us[index] = midnight(day, zone).timestamp() * 1e6
        if (placed := placements[key]) is not None:
            slots[index] = placed
        else:
            detail = (
                f"{day} has {_slot_count(run, day, zone)} intervals in {zone.key}, and the row has "
                f"{filled[index].sum()} values. If the file ignores clock changes, declare its "
                "timezone in site.toml."
            )
            problems.append((index, "bad_shape", detail))

    rows, columns = np.nonzero(filled & (slots != NOWHERE))
    starts = pl.Series(first_us[rows] + slots[rows, columns] * run.minutes * MINUTE_US)
    good = pl.DataFrame(
        {"index": rows, "interval_start": starts.cast(INSTANT), "value": values[rows, columns]}
    )
    schema = {"index": pl.Int64, "reason": pl.String, "why": pl.String}
    bad = pl.DataFrame(problems, schema, orient="row").with_columns(
        interval_start=pl.Series(
            [first_us[index] or None for index, _, _ in problems], dtype=pl.Int64
        ).cast(INSTANT)
    )
    return pl.concat([good, bad], how="diagonal")


def _slot_count(run: DayColumns, day: date, zone: ZoneInfo) -> int:
    """Return the number of intervals in a local day."""
    length = midnight(day + timedelta(days=1), zone) - midnight(day, zone)
    return length // timedelta(minutes=run.minutes)


def _place(
    run: DayColumns, day: date, zone: ZoneInfo, filled: Flags, telling: Flags
) -> Indices | None:
    """Return each column's interval of the day, or `NOWHERE`.

    `filled` marks the columns with a value, and `telling` those with one other than zero. The
    result is None if such a value would be left over.
    """
    count = _slot_count(run, day, zone)
    running = np.arange(filled.size)
    running[count:] = NOWHERE
    clock = np.full(filled.size, NOWHERE)
    ordinary = (run.by_clock or list(range(filled.size)))[: run.ordinary]
    clock[ordinary] = np.arange(len(ordinary))

    if count == run.ordinary:
        options = [clock]
    elif count > run.ordinary:
        # With no more than an ordinary day's values, nothing says which hour is missing.
        has_room = run.by_clock is not None and run.by_clock[-1] >= run.ordinary
        options = [running] if has_room or filled[run.ordinary :].any() else []
    else:
        start = midnight(day, zone)
        step = timedelta(minutes=run.minutes)
        shown = [(start + slot * step).astimezone(zone) for slot in range(count)]
        slot_of = {
            (60 * time.hour + time.minute) // run.minutes: slot for slot, time in enumerate(shown)
        }
        skipping = np.array([slot_of.get(int(mark), NOWHERE) for mark in clock])
        options = [skipping, running] if run.by_clock else [running, skipping]
    for must_place in (filled, telling):
        for option in options:
            if not (must_place & (option == NOWHERE)).any():
                return option
    return None
