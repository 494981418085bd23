"""How long a meter reading lasts when that is hours, days or months."""

import polars as pl

from gridsettle.data_contracts.deliveries import MAX_INTERVAL_MINUTES
from gridsettle.periods import DAY_MINUTES
from gridsettle.readers.tabular.clock import to_instants
from gridsettle.readers.tabular.lengths import TELLING_STEPS
from gridsettle.readers.tabular.scope import Scope
from gridsettle.readers.tabular.tables import Table
from gridsettle.site.questions import choices_of

# Each length that follows the calendar: its offset in polars, and its fewest and most days.
CALENDAR_LENGTHS = {
    "day": ("1d", 1, 1),
    "week": ("1w", 7, 7),
    "month": ("1mo", 28, 31),
    "two_months": ("2mo", 59, 62),
    "quarter": ("3mo", 89, 92),
    "half_year": ("6mo", 181, 184),
    "year": ("1y", 365, 366),
}
PARTS_OF_A_DAY = [120, 180, 240, 360, 480, 720]
# A row with this length is quarantined, where one without a length would borrow an interval's.
NO_LENGTH = 0
ONLY_DATES = "its rows have dates without a time of day"


def are_dates(cells: pl.Series, or_midnights: bool = False) -> bool:
    """Return whether a column gives days, and no time of day.

    With `or_midnights`, 00:00:00 is no time of day: a workbook stores a day as its midnight.
    """
    cells = cells.drop_nulls()
    # The first cells settle it for nearly every file of intervals, which may be very long.
    return not cells.is_empty() and all(
        _lack_times(part.unique().cast(pl.String), or_midnights) for part in (cells.head(50), cells)
    )


def _lack_times(text: pl.Series, or_midnights: bool) -> bool:
    if or_midnights:
        text = text.str.replace(r" 00:00:00(\.0+)?$", "")
    return not text.str.contains(r"\d[:Th]\d|\d{10}|\d{4} \d\d?\b").any()


def span_minutes(
    table: Table,
    stamps: dict[str, pl.Series],
    rows: pl.DataFrame,
    ends_are_dates: bool,
    zone: str,
) -> pl.DataFrame:
    """Return `minutes` and `doubtful_end` for rows that have a start and an end.

    `rows` has each row's series, its start, and its minutes if it is read as an interval. An end
    is doubtful if it may name the last day of the reading, and site.toml does not say.
    """
    declared = table.file.layout.end_date
    if ends_are_dates:
        table.scope.require_whole(ONLY_DATES)
    are_intervals = rows["minutes"].is_between(1, MAX_INTERVAL_MINUTES) | rows["start"].is_null()
    any_long = table.scope.anywhere(
        "a long reading",
        (rows["minutes"] > MAX_INTERVAL_MINUTES).any(),
        matters=not are_intervals.fill_null(False).all(),
    )
    if not (ends_are_dates or declared or any_long):
        return rows.select("minutes", doubtful_end=False)
    first = pl.col("first")
    last = pl.col("last")
    rows = rows.with_columns(
        first=stamps["start"].struct["wall"],
        last=stamps["end"].struct["wall"],
        offset_minutes=stamps["end"].struct["offset_minutes"],
        at_24=stamps["end"].struct["at_24"],
    ).with_columns(names_a_day=_is_midnight(last) & ~pl.col("at_24"))
    included = declared == "included"
    if ends_are_dates and not declared:
        included = _end_dates_are_included(table, rows)

    # 23:59 and 23:59:59 both close the day, and so does a midnight that follows on one date.
    closes_day = (
        ((last.dt.hour() == 23) & (last.dt.minute() == 59) & (first.dt.minute() != 59))
        | (pl.col("names_a_day") & included)
        | (pl.col("names_a_day") & (last < first) & (last.dt.date() == first.dt.date()))
    )
    wall = pl.when(closes_day).then(last.dt.truncate("1d").dt.offset_by("1d")).otherwise(last)
    end = to_instants(
        rows.select(wall=wall, offset_minutes="offset_minutes").to_struct(), rows["series"], zone
    ).dt.round("1m")
    elapsed = (pl.lit(end) - pl.col("start")).dt.total_minutes()
    is_interval = pl.col("minutes").is_between(1, MAX_INTERVAL_MINUTES) & (not ends_are_dates)
    by_dates = pl.when(is_interval & ~(included & _is_midnight(first) & _is_midnight(last)))
    return rows.select(
        minutes=by_dates.then("minutes").otherwise(elapsed.fill_null(NO_LENGTH)).cast(pl.Int32),
        doubtful_end=pl.col("names_a_day").fill_null(False) & (declared is None),
    )


def _is_midnight(wall: pl.Expr) -> pl.Expr:
    return wall == wall.dt.truncate("1d")


def _end_dates_are_included(table: Table, rows: pl.DataFrame) -> bool:
    """Return whether a reading covers its end date.

    That is decided from how the rows follow each other, or else from the days on which they end.
    """
    first = pl.col("first")
    last = pl.col("last")
    day_after = last.dt.offset_by("1d")
    following = first.shift(-1).over("series")
    periods = rows.select("series", "first", "last").drop_nulls().unique().sort(pl.all())
    signs = periods.select(
        touching=((following == last) & (last > first)).any(),
        # A day between two readings of one day is only a missing reading.
        apart=((following == day_after) & (last != first.dt.offset_by("1d"))).any(),
        closing_months=(day_after.dt.day() == 1).mean(),
        single_days=(last == first).mean(),
        on_firsts=(last.dt.day() == 1).all(),
    )
    touching, apart, closing_months, single_days, on_firsts = signs.fill_null(0).row(0)
    if touching and apart:
        table.file.ask(
            "Some readings start on the end date of the one before, and others a day later.",
            *choices_of("end_date", "excluded", "included"),
        )
    included = bool(apart or (not touching and closing_months + single_days > 0.5))
    if included or not (touching or on_firsts):
        table.file.notes.append(
            f"Its readings are taken to stop at the {'end' if included else 'start'} of their end "
            f'date. If not, declare end_date = "{"excluded" if included else "included"}" in '
            "site.toml."
        )
    return included


def row_minutes(
    table: Table, rows: pl.DataFrame, stamps_are_dates: bool, stamps_end: bool, zone: str
) -> pl.Series:
    """Return the minutes of rows that have one time stamp.

    `rows` has each row's series, its instant, its wall time, and its minutes where the file or
    site.toml gives them, or the series shows an interval. A day is a day of the local calendar.
    """
    length = pl.col("minutes")
    declared = table.file.layout.length
    if stamps_are_dates:
        table.scope.require_whole(ONLY_DATES)
    has_lengths = table.scope.anywhere("a row with a length", rows["minutes"].count())
    if not declared and not rows.select((length.is_null() | (length == DAY_MINUTES)).any()).item():
        return rows["minutes"]
    local = pl.col("instant").dt.convert_time_zone(zone).dt.replace_time_zone(None)
    rows = rows.with_columns(local=local)
    if declared:
        rows = rows.with_columns(offset=pl.lit(CALENDAR_LENGTHS[declared][0]), minutes=None)
    else:
        rows = _with_usual_steps(table.scope, rows, stamps_are_dates or not has_lengths)
    offset = pl.lit("-" if stamps_end else "") + pl.col("offset")
    # Stamps that are midnights only by their own offset, as in a file in UTC, keep that offset.
    keeps_offset = _is_midnight(pl.col("wall")) & ~_is_midnight(pl.col("local"))
    fixed = pl.when(keeps_offset).then(
        (pl.col("wall") - pl.col("instant").dt.replace_time_zone(None)).dt.total_minutes()
    )
    other = rows.select(
        wall=pl.when(keeps_offset).then("wall").otherwise("local").dt.offset_by(offset),
        offset_minutes=fixed.cast(pl.Int32),
    )
    other_end = to_instants(other.to_struct(), rows["series"], zone)
    by_calendar = (pl.lit(other_end) - pl.col("instant")).dt.total_minutes().abs()
    unknown = pl.when(pl.col("offset").is_not_null() | (stamps_are_dates and not stamps_end))
    return rows.select(
        pl.coalesce(by_calendar, length, unknown.then(NO_LENGTH)).cast(pl.Int32)
    ).to_series()


def _with_usual_steps(scope: Scope, rows: pl.DataFrame, all_are_long: bool) -> pl.DataFrame:
    """Add `offset` to rows that are a calendar step apart, and `minutes` to those hours apart."""
    step = pl.col("step")
    steps = (
        rows.filter(pl.col("minutes").is_null())
        .select("series", "wall", "local")
        .drop_nulls()
        .unique()
        .sort("series", "local")
        .with_columns(
            step=pl.col("wall").diff().over("series").dt.total_minutes(),
            midnight=_is_midnight(pl.col("wall")) | _is_midnight(pl.col("local")),
        )
    )
    days = (step / DAY_MINUTES).round()
    offset = pl.coalesce(
        pl.when(days.is_between(fewest, most)).then(pl.lit(name))
        for name, fewest, most in CALENDAR_LENGTHS.values()
    )
    day_of_month = pl.col("wall").dt.day()
    in_step = (days <= 7) | (day_of_month == day_of_month.shift()) | (pl.col("local").dt.day() == 1)
    by_series = steps.group_by("series").agg(
        # The shortest step is the length, and longer ones are missing rows.
        offset=pl.when(pl.col("midnight").all() & in_step.all()).then(
            offset.sort_by(step, nulls_last=True).first()
        ),
        hours_apart=pl.when(
            step.min().is_in(PARTS_OF_A_DAY)
            & ((step == step.min()).sum() >= TELLING_STEPS)
            & ((step == step.min()).sum() * step.min() >= DAY_MINUTES - step.min())
        ).then(step.min()),
        alone=(pl.len() == 1) & pl.col("midnight").all(),
    )
    # A meter with a single row follows the rest of the file, where that is of one mind.
    usual = by_series["offset"].drop_nulls().unique()
    if all_are_long:
        scope.agree("the length of a reading", frozenset(usual))
    if usual.len() == 1 and all_are_long:
        by_series = by_series.with_columns(
            offset=pl.when("alone").then(pl.lit(usual[0])).otherwise("offset")
        )
    length = pl.col("minutes")
    return rows.join(by_series, on="series", how="left", maintain_order="left").with_columns(
        offset=pl.when(length == DAY_MINUTES)
        .then(pl.lit("1d"))
        .when(length.is_null())
        .then("offset"),
        minutes=pl.coalesce(length, "hours_apart"),
    )
