"""When each row of a long table starts, and how long it lasts."""

from dataclasses import dataclass

import polars as pl

from gridsettle.data_contracts.base import INSTANT
from gridsettle.periods import DAY_MINUTES
from gridsettle.readers.tabular.clock import infer_lengths, minutes, to_instants
from gridsettle.readers.tabular.headers import Roles, unrecognised
from gridsettle.readers.tabular.long_periods import are_dates, row_minutes, span_minutes
from gridsettle.readers.tabular.numbers import read_numbers
from gridsettle.readers.tabular.stamps import joined, read_stamps
from gridsettle.readers.tabular.tables import Table


@dataclass(frozen=True)
class Timing:
    """Each row's start in UTC and its length in minutes, which is null where nothing shows it.

    `doubtful_end` marks an end that may have been meant as the last day of the reading.
    """

    start: pl.Series
    minutes: pl.Series
    doubtful_end: pl.Series | bool = False


def _time_cells(table: Table, roles: Roles, long_periods: bool = False) -> dict[str, pl.Series]:
    """Return the cells that give each row's time.

    They are under 'start' and 'end' or, where the header does not say which, 'timestamp'.
    """
    columns = roles.columns
    if long_periods and not table.file.layout.stamp and "timestamp" not in columns:
        # A period may be given by its dates alone.
        if "end_date" in columns and ("start" in columns or "date" in columns):
            columns = {"end": columns["end_date"], **columns}
        if (
            "end" in columns
            and "date" in columns
            and are_dates(table.column(columns["end"]), table.file.format == "excel")
        ):
            columns = {"start": columns["date"], **columns}
    if "range" in columns:
        halves = (
            table.text(columns["range"]).str.replace_all("[\u2013\u2014]", "-").str.splitn(" - ", 2)
        )
        cells = {"start": halves.struct[0], "end": halves.struct[1]}
    else:
        named: list[str] = [role for role in ("start", "end") if role in columns]
        if "timestamp" in columns and (not named or "timestamp" in roles.declared):
            named = ["start", "end"] if named else ["timestamp"]
            columns = {**columns, "start": columns["timestamp"]}
        cells = {role: _with_date(table, columns, role) for role in named}
        if not cells and "date" in columns:
            cells = {"timestamp": table.column(columns["date"])}
    if not cells:
        raise unrecognised(table, "the time", "timestamp", more=['stamp = "start"  # or "end"'])
    return cells


def _stamps(table: Table, roles: Roles, cells: dict[str, pl.Series]) -> dict[str, pl.Series]:
    """Parse the cells of each role into `STAMP`s."""
    # ENTSO-E writes the day first in every download.
    range_header = table.headers[roles.columns["range"]] if "range" in roles.columns else ""
    order = "day_first" if range_header.lower().startswith("mtu") else None
    return dict(zip(cells, read_stamps(table, list(cells.values()), order), strict=True))


def _with_date(table: Table, columns: dict[str, int], role: str) -> pl.Series:
    """Return a role's cells, joined to their date column if they are only times of day."""
    cells = table.column(columns[role])
    day = columns.get("end_date", columns.get("date")) if role == "end" else columns.get("date")
    if day is None or not cells.head(50).cast(pl.String).str.contains(r"^\d\d?:\d\d").any():
        return cells
    return joined(table.column(day), cells)


def read_instants(table: Table, roles: Roles, series: pl.Series) -> pl.Series:
    """Return each row's instant in UTC, for values of a moment: samples and register reads."""
    stamps = _stamps(table, roles, _time_cells(table, roles))
    return to_instants(list(stamps.values())[-1], series, roles.timezone)


def read_updates(table: Table, roles: Roles) -> pl.Series:
    """Return each row's update time in UTC, or null, and refuse one that cannot be read."""
    if "updated_at" not in roles.columns:
        return pl.repeat(None, table.cells.height, dtype=INSTANT, eager=True)
    cells = table.column(roles.columns["updated_at"])
    updates = to_instants(read_stamps(table, [cells])[0], table.rows, roles.timezone)
    if (index := (updates.is_null() & cells.is_not_null()).index_of(True)) is not None:
        raise table.file.error(
            f"The update time '{cells[index]}' cannot be read.",
            "Write it like 2016-02-01 08:30, or leave it blank.",
            table.rows[index],
        )
    return updates


def read_timing(
    table: Table, roles: Roles, series: pl.Series, long_periods: bool = False
) -> Timing:
    """Return when each row starts and how long it lasts.

    `series` numbers the rows of one meter and channel. With `long_periods`, a row may also last
    days or months, as a meter reading may.
    """
    cells = _time_cells(table, roles, long_periods)
    if len(cells) == 1:
        return _timing_of_one_stamp(table, roles, cells, series, long_periods)

    zone = roles.timezone
    stamps = _stamps(table, roles, cells)
    start = to_instants(stamps["start"], series, zone).dt.round("1m")
    length = _span(stamps["start"], stamps["end"], start, zone)
    if not long_periods:
        return Timing(start, length)
    rows = pl.DataFrame({"series": series, "start": start, "minutes": length})
    dates = all(are_dates(column, table.file.format == "excel") for column in cells.values())
    spans = span_minutes(table, stamps, rows, dates, zone)
    return Timing(start, spans["minutes"], spans["doubtful_end"])


def _timing_of_one_stamp(
    table: Table, roles: Roles, cells: dict[str, pl.Series], series: pl.Series, long_periods: bool
) -> Timing:
    """Time the rows that give only their start or only their end."""
    layout = table.file.layout
    zone = roles.timezone
    ((role, stamp),) = _stamps(table, roles, cells).items()
    side = layout.stamp or ("end" if role == "timestamp" and stamp.struct["at_24"].any() else role)
    if side == "timestamp":
        raise table.file.undeclared(
            "Its header does not say whether a time is the start or the end of an interval.",
            'stamp = "start"  # or "end"',
        )
    instants = to_instants(stamp, series, zone).dt.round("1m")
    if layout.minutes:
        length = pl.repeat(layout.minutes, table.cells.height, dtype=pl.Int32, eager=True)
    elif "minutes" in roles.columns:
        length = read_numbers(table, [roles.columns["minutes"]])[0].cast(pl.Int32, strict=False)
    else:
        length = infer_lengths(
            instants.dt.offset_by("-1s") if side == "end" else instants, series, zone, long_periods
        )
    if long_periods:
        rows = pl.DataFrame(
            {"series": series, "instant": instants, "wall": stamp.struct["wall"], "minutes": length}
        )
        dates = are_dates(cells[role])
        length = row_minutes(table, rows, dates, side == "end", zone)
        if dates and side == "end" and layout.end_date != "excluded":
            raise table.file.undeclared(
                "Its rows have only an end date, which may or may not be part of the reading.",
                'end_date = "excluded"  # if it is, give each row its start date as well',
            )
    if side == "start":
        return Timing(instants, length)
    require_lengths(table, instants, length)
    return Timing(_starts(stamp, instants, length, series, zone), length)


def require_lengths(table: Table, instants: pl.Series, length: pl.Series) -> None:
    """Refuse the first row that has a time but no length."""
    if (index := (length.is_null() & instants.is_not_null()).index_of(True)) is not None:
        raise table.file.undeclared(
            "There are too few evenly spaced rows to tell how long an interval is.",
            "minutes = 15  # or 5, 30, 60",
            row=table.rows[index],
        )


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
    stamp: pl.Series, ends: pl.Series, length: pl.Series, series: pl.Series, zone: str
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

    return max(by_new_clock, by_old_clock, key=distinct)
