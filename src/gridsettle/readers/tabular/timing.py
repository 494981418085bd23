"""When each row of a long table starts, and how long it lasts."""

from dataclasses import dataclass

import polars as pl

from gridsettle.data_contracts.base import INSTANT
from gridsettle.periods import DAY_MINUTES
from gridsettle.readers.tabular.clock import minutes, to_instants
from gridsettle.readers.tabular.headers import Roles
from gridsettle.readers.tabular.lengths import LENGTHS, infer_lengths
from gridsettle.readers.tabular.long_periods import are_dates, row_minutes, span_minutes
from gridsettle.readers.tabular.midnights import with_closing_midnights
from gridsettle.readers.tabular.numbers import read_numbers
from gridsettle.readers.tabular.period_numbers import period_starts
from gridsettle.readers.tabular.stamps import read_stamps
from gridsettle.readers.tabular.tables import Table
from gridsettle.readers.tabular.time_columns import TimeCells
from gridsettle.readers.tabular.zones import question_zone, zone_in
from gridsettle.site.questions import choices_of

USUAL_MINUTES = (60, 30, 15, 5)


@dataclass(frozen=True)
class Timing:
    """Each row's start in UTC and its length in minutes, which is null where nothing shows it.

    `doubtful_end` marks an end that may have been meant as the last day of the reading.
    """

    start: pl.Series
    minutes: pl.Series
    doubtful_end: pl.Series | bool = False


def read_time_stamps(table: Table, times: TimeCells, meaning: str) -> dict[str, pl.Series]:
    """Parse the cells of each role into `STAMP`s, and account for their columns as `meaning`."""
    # ENTSO-E writes the day first in every download.
    is_entsoe = table.headers[times.columns[0]].lower().startswith("mtu")
    stamps = read_stamps(table, list(times.cells.values()), "day_first" if is_entsoe else None)
    first = stamps[0].struct
    zone = "with its own offset"
    lacks_offsets = first["offset_minutes"].count() < first["wall"].count()
    if table.scope.anywhere("a time without an offset", lacks_offsets):
        zone = f"in {times.zone}"
        question_zone(table, times.columns, times.zone)
    for column in times.columns:
        table.use(column, f"{meaning}, {zone}")
    return dict(zip(times.cells, stamps, strict=True))


def read_instants(table: Table, times: TimeCells, series: pl.Series) -> pl.Series:
    """Return each row's instant in UTC, for values of a moment: samples and register reads."""
    if times.period is not None:
        periods = _timing_of_periods(table, times, times.period, series)
        if not table.file.layout.stamp:
            table.file.ask(
                "It does not say whether a value was read at the start or the end of its period.",
                *choices_of("stamp", "start", "end"),
            )
        if table.file.layout.stamp == "start":
            return periods.start
        return pl.select(pl.lit(periods.start) + minutes(pl.lit(periods.minutes))).to_series()
    role, stamp = read_time_stamps(table, times, "the time of the value").popitem()
    if role == "end" or table.file.layout.midnight:
        stamp = with_closing_midnights(table, stamp, series)
    return to_instants(stamp, series, times.zone)


def read_updates(table: Table, roles: Roles, zone: str) -> pl.DataFrame:
    """Return each row's `updated_at` in UTC, or null, and `bad_update` if it cannot be read.

    It is in `zone`, unless its header or its cell says otherwise.
    """
    if "updated_at" not in roles.columns:
        nothing = pl.repeat(None, table.cells.height, dtype=INSTANT, eager=True)
        return nothing.to_frame("updated_at").with_columns(bad_update=False)
    column = roles.columns["updated_at"]
    table.use(column, "when the value was last revised")
    cells = table.column(column)
    stamps = read_stamps(table, [cells])[0]
    updates = to_instants(stamps, table.rows, zone_in(table.headers[column]) or zone)
    unreadable = updates.is_null() & cells.is_not_null()
    if unreadable.len() and unreadable.all():
        raise table.file.error(
            f"The update time '{cells[0]}' cannot be read.",
            "Write it like 2016-02-01 08:30, or leave it blank.",
            table.rows[0],
        )
    return pl.DataFrame({"updated_at": updates, "bad_update": unreadable})


def read_timing(
    table: Table, roles: Roles, times: TimeCells, series: pl.Series, long_periods: bool = False
) -> Timing:
    """Return when each row starts and how long it lasts.

    `series` numbers the rows of one meter and channel. With `long_periods`, a row may also last
    days or months, as a meter reading may.
    """
    if times.period is not None:
        return _timing_of_periods(table, times, times.period, series)
    if len(times.cells) == 1:
        return _timing_of_one_stamp(table, roles, times, series, long_periods)

    zone = times.zone
    stamps = read_time_stamps(table, times, "the interval's start and end")
    start = to_instants(stamps["start"], series, zone).dt.round("1m")
    length = _span(stamps["start"], stamps["end"], start, zone)
    if not long_periods:
        return Timing(start, length)
    rows = pl.DataFrame({"series": series, "start": start, "minutes": length})
    in_workbook = table.file.format == "excel"
    dates = all(are_dates(column, in_workbook) for column in times.cells.values())
    spans = span_minutes(table, stamps, rows, dates, zone)
    return Timing(start, spans["minutes"], spans["doubtful_end"])


def _timing_of_periods(table: Table, times: TimeCells, column: int, series: pl.Series) -> Timing:
    """Time the rows that give a day, and a period number in `column`."""
    days = read_time_stamps(table, times, "the day")["date"].struct["wall"].dt.date()
    start, length = period_starts(table, column, days, series, times.zone)
    table.use(column, f"the day's period of {length} minutes")
    return Timing(start, _repeated(length, table))


def _repeated(length: int, table: Table) -> pl.Series:
    return pl.repeat(length, table.cells.height, dtype=pl.Int32, eager=True)


def _timing_of_one_stamp(
    table: Table, roles: Roles, times: TimeCells, series: pl.Series, long_periods: bool
) -> Timing:
    """Time the rows that give only their start or only their end."""
    layout = table.file.layout
    zone = times.zone
    role, stamp = read_time_stamps(table, times, "the interval's time").popitem()
    side = _side(table, role, stamp)
    for column in times.columns:
        table.use(column, table.fates[column].meaning.replace("'s time", f"'s {side}"))
    if side == "end":
        stamp = with_closing_midnights(table, stamp, series, ask=len(times.columns) > 1)
    instants = to_instants(stamp, series, zone).dt.round("1m")
    if layout.minutes:
        length = _repeated(layout.minutes, table)
        _require_declared_length(table, roles, layout.minutes)
    elif "minutes" in roles.columns:
        length = read_numbers(table, [roles.columns["minutes"]])[0].cast(pl.Int32, strict=False)
        table.use(roles.columns["minutes"], "the interval's length in minutes")
    else:
        within = instants.dt.offset_by("-1s") if side == "end" else instants
        length = infer_lengths(table, within, series, zone, long_periods)
    if long_periods:
        rows = pl.DataFrame(
            {"series": series, "instant": instants, "wall": stamp.struct["wall"], "minutes": length}
        )
        dates = are_dates(times.cells[role])
        length = row_minutes(table, rows, dates, side == "end", zone)
        if dates and side == "end" and layout.end_date != "excluded":
            table.file.ask(
                "Its rows have only an end date, which may or may not be part of the reading. "
                "If it is, give each row its start date as well.",
                'end_date = "excluded"',
            )
    if side == "start":
        return Timing(instants, length)
    length = with_lengths(table, instants, length)
    return Timing(_starts(table, stamp, instants, length, series, zone), length)


def _require_declared_length(table: Table, roles: Roles, declared: int) -> None:
    """Refuse a table whose own column of lengths contradicts site.toml."""
    if "minutes" not in roles.columns or table.file.as_issued:
        return
    own = read_numbers(table, [roles.columns["minutes"]])[0]
    others = own.cast(pl.Int32, strict=False).is_in(LENGTHS) & (own != declared)
    if (index := others.index_of(True)) is not None:
        raise table.file.error(
            f"site.toml gives {declared} minutes, but the row lasts {own[index]:g}.",
            "Correct `minutes` in site.toml, or list the column under `ignore`.",
            table.rows[index],
        )


def _side(table: Table, role: str, stamp: pl.Series) -> str:
    """Return whether a time is the "start" or the "end" of its interval."""
    if declared := table.file.layout.stamp:
        if role not in ("timestamp", declared):
            table.file.notes.append(
                f"Its header names an interval's {role}, and is read as the {declared} as declared."
            )
        return declared
    if role != "timestamp":
        return role
    if table.scope.anywhere("a time of 24:00", stamp.struct["at_24"].any()):
        return "end"
    table.file.ask(
        "Its header does not say whether a time is the start or the end of an interval.",
        *choices_of("stamp", "start", "end"),
    )
    return "start"


def with_lengths(table: Table, instants: pl.Series, length: pl.Series) -> pl.Series:
    """Return the rows' lengths in minutes, and ask for that of a row that has a time but none."""
    if (index := (length.is_null() & instants.is_not_null()).index_of(True)) is None:
        return length
    table.file.ask(
        "There are too few evenly spaced rows to tell how long an interval is.",
        *(f"minutes = {usual}" for usual in USUAL_MINUTES),
        row=table.rows[index],
    )
    return length.fill_null(USUAL_MINUTES[0])


def _span(start: pl.Series, end: pl.Series, instants: pl.Series, zone: str) -> pl.Series:
    """Return the minutes from start to end, however the end is labelled at a clock change."""
    frame = pl.DataFrame({"start": start, "end": end, "instant": instants})
    first = pl.col("start").struct
    last = pl.col("end").struct
    shown = ((last["wall"] - first["wall"]).dt.total_seconds() / 60).round().cast(pl.Int32)
    shown = (
        pl.when(shown < -60).then(shown + DAY_MINUTES).otherwise(shown)
    )  # 23:45 to 00:00, one date
    # An end like 00:14 or 00:59 names the interval's last minute.
    shown = pl.when(shown.is_in([4, 9, 14, 29, 59])).then(shown + 1).otherwise(shown)

    def offset(instant: pl.Expr) -> pl.Expr:
        """Return the zone's offset from UTC at an instant, in minutes."""
        local = instant.dt.convert_time_zone(zone)
        return (local.dt.base_utc_offset() + local.dt.dst_offset()).dt.total_minutes()

    stated = shown - (last["offset_minutes"] - first["offset_minutes"])
    moved = offset(pl.col("instant") + minutes(shown.clip(60))) - offset(pl.col("instant"))
    by_clock = pl.when((shown <= 0) | (shown > 60)).then(shown - moved).otherwise(shown)
    return frame.select(pl.coalesce(stated, by_clock).cast(pl.Int32)).to_series()


def _starts(
    table: Table, stamp: pl.Series, ends: pl.Series, length: pl.Series, series: pl.Series, zone: str
) -> pl.Series:
    """Return the starts of intervals that are stamped at their ends.

    At a clock change, systems label an interval's end by the new clock or by the old one. The
    reading that leaves the fewest impossible or repeated times is the file's.
    """
    frame = stamp.struct.unnest().with_columns(end=ends, length=length, series=series)
    by_new_clock = frame.select(pl.col("end") - minutes(pl.col("length"))).to_series()
    earlier = frame.select(pl.col("wall") - minutes(pl.col("length")), "offset_minutes").to_struct()
    by_old_clock = to_instants(earlier, series, zone).dt.round("1m")
    if by_new_clock.equals(by_old_clock):
        return by_new_clock

    def distinct(starts: pl.Series) -> int:
        """Count the starts that exist and are not repeated within their series."""
        return pl.DataFrame({"series": series, "start": starts}).drop_nulls().n_unique()

    is_by_old_clock = distinct(by_old_clock) > distinct(by_new_clock)
    table.scope.agree("the clock that labels an end when the clocks change", is_by_old_clock)
    return by_old_clock if is_by_old_clock else by_new_clock
