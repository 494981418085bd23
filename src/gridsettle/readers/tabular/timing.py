"""When each row of a long table starts, and how long it lasts."""

from dataclasses import dataclass

import polars as pl

from gridsettle.data_contracts.base import INSTANT
from gridsettle.readers.tabular.clock import infer_lengths, minutes, to_instants
from gridsettle.readers.tabular.headers import Roles, unrecognised
from gridsettle.readers.tabular.long_periods import are_dates, row_minutes, span_minutes
from gridsettle.readers.tabular.numbers import read_numbers
from gridsettle.readers.tabular.stamps import joined, read_stamps
from gridsettle.readers.tabular.tables import Table


@dataclass(frozen=True)
class Timing:
    start: pl.Series
    minutes: pl.Series
    doubtful_end: pl.Series | bool = False


def _time_cells(table: Table, roles: Roles, long_periods: bool = False) -> dict[str, pl.Series]:
    """Under 'start', 'end' or, where the header does not say which, 'timestamp'."""
    at = roles.at
    if long_periods and not table.file.layout.stamp and "timestamp" not in at:
        # A period may be given by its dates alone.
        if "end_date" in at and ("start" in at or "date" in at):
            at = {"end": at["end_date"], **at}
        if (
            "end" in at
            and "date" in at
            and are_dates(table.column(at["end"]), table.file.format == "excel")
        ):
            at = {"start": at["date"], **at}
    if "range" in at:
        halves = table.text(at["range"]).str.replace_all("[\u2013\u2014]", "-").str.splitn(" - ", 2)
        cells = {"start": halves.struct[0], "end": halves.struct[1]}
    else:
        named: list[str] = [role for role in ("start", "end") if role in at]
        if "timestamp" in at and (not named or "timestamp" in roles.declared):
            named = ["start", "end"] if named else ["timestamp"]
            at = {**at, "start": at["timestamp"]}
        cells = {role: _with_date(table, at, role) for role in named}
        if not cells and "date" in at:
            cells = {"timestamp": table.column(at["date"])}
    if not cells:
        raise unrecognised(table, "the time", "timestamp", more=['stamp = "start"  # or "end"'])
    return cells


def _stamps(table: Table, roles: Roles, cells: dict[str, pl.Series]) -> dict[str, pl.Series]:
    at = roles.at
    # ENTSO-E writes the day first in every download.
    order = (
        "day_first" if "range" in at and table.headers[at["range"]][:3].lower() == "mtu" else None
    )
    return dict(zip(cells, read_stamps(table, list(cells.values()), order), strict=True))


def _with_date(table: Table, at: dict[str, int], role: str) -> pl.Series:
    cells = table.column(at[role])
    day = at.get("end_date", at.get("date")) if role == "end" else at.get("date")
    if day is None or not cells.head(50).cast(pl.String).str.contains(r"^\d\d?:\d\d").any():
        return cells
    return joined(table.column(day), cells)


def read_instants(table: Table, roles: Roles, series: pl.Series) -> pl.Series:
    """For values that belong to a moment: samples and register readings."""
    stamps = _stamps(table, roles, _time_cells(table, roles))
    return to_instants(list(stamps.values())[-1], series, roles.timezone)


def read_updates(table: Table, roles: Roles) -> pl.Series:
    if "updated_at" not in roles.at:
        return pl.repeat(None, table.cells.height, dtype=INSTANT, eager=True)
    cells = table.column(roles.at["updated_at"])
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
    """With `long_periods`, a row may also last days or months, as a meter reading may."""
    layout, zone = table.file.layout, roles.timezone
    cells = _time_cells(table, roles, long_periods)
    stamps = _stamps(table, roles, cells)
    if len(stamps) == 2:
        start = to_instants(stamps["start"], series, zone).dt.round("1m")
        length = _span(stamps["start"], stamps["end"], start, zone)
        if not long_periods:
            return Timing(start, length)
        rows = pl.DataFrame({"series": series, "start": start, "minutes": length})
        dates = all(are_dates(column, table.file.format == "excel") for column in cells.values())
        spans = span_minutes(table, stamps, rows, dates, zone)
        return Timing(start, spans["minutes"], spans["doubtful_end"])

    ((role, stamp),) = stamps.items()
    side = layout.stamp or ("end" if role == "timestamp" and stamp.struct["at_24"].any() else role)
    if side == "timestamp":
        raise table.file.undeclared(
            "Its header does not say whether a time is the start or the end of an interval.",
            'stamp = "start"  # or "end"',
        )
    instants = to_instants(stamp, series, zone).dt.round("1m")
    if layout.minutes:
        length = pl.repeat(layout.minutes, table.cells.height, dtype=pl.Int32, eager=True)
    elif "minutes" in roles.at:
        length = read_numbers(table, [roles.at["minutes"]])[0].cast(pl.Int32, strict=False)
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
    if (index := (length.is_null() & instants.is_not_null()).index_of(True)) is not None:
        raise table.file.undeclared(
            "There are too few evenly spaced rows to tell how long an interval is.",
            "minutes = 15  # or 5, 30, 60",
            row=table.rows[index],
        )


def _span(start: pl.Series, end: pl.Series, instants: pl.Series, zone: str) -> pl.Series:
    """Minutes from start to end, whichever way the end is labelled at a clock change."""
    frame = pl.DataFrame({"start": start, "end": end, "instant": instants})
    first, last = pl.col("start").struct, pl.col("end").struct
    shown = ((last["wall"] - first["wall"]).dt.total_seconds() / 60).round().cast(pl.Int32)
    shown = pl.when(shown < -60).then(shown + 1440).otherwise(shown)  # 23:45 to 00:00, one date
    shown = pl.when(shown.is_in([4, 9, 14, 29, 59])).then(shown + 1).otherwise(shown)

    def offset(instant: pl.Expr) -> pl.Expr:
        local = instant.dt.convert_time_zone(zone)
        return (local.dt.base_utc_offset() + local.dt.dst_offset()).dt.total_minutes()

    stated = shown - (last["offset_minutes"] - first["offset_minutes"])
    moved = offset(pl.col("instant") + minutes(shown.clip(60))) - offset(pl.col("instant"))
    by_clock = pl.when((shown <= 0) | (shown > 60)).then(shown - moved).otherwise(shown)
    return frame.select(pl.coalesce(stated, by_clock).cast(pl.Int32)).to_series()


def _starts(
    stamp: pl.Series, ends: pl.Series, length: pl.Series, series: pl.Series, zone: str
) -> pl.Series:
    """At a clock change, systems label an interval's end by the new clock or by the old one.

    The reading that leaves the fewest impossible or repeated times is the file's.
    """
    frame = stamp.struct.unnest().with_columns(end=ends, length=length, series=series)
    by_new_clock = frame.select(pl.col("end") - minutes(pl.col("length"))).to_series()
    earlier = frame.select(pl.col("wall") - minutes(pl.col("length")), "offset_minutes").to_struct()
    by_old_clock = to_instants(earlier, series, zone).dt.round("1m")
    if by_new_clock.equals(by_old_clock):
        return by_new_clock

    def distinct(starts: pl.Series) -> int:
        return pl.DataFrame({"series": series, "start": starts}).drop_nulls().n_unique()

    return max(by_new_clock, by_old_clock, key=distinct)
