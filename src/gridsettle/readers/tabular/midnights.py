"""An end time of 00:00 that is written with the date of the day that it ends."""

import polars as pl

from gridsettle.readers.tabular.scope import Scope
from gridsettle.readers.tabular.tables import Table
from gridsettle.site.questions import choices_of

WALL = pl.col("wall")
DAY = WALL.dt.date()
AT_MIDNIGHT = (WALL.dt.truncate("1d") == WALL) & ~pl.col("at_24")
LAST_HOUR = 23


def with_closing_midnights(
    table: Table, stamps: pl.Series, series: pl.Series, ask: bool = False
) -> pl.Series:
    """Move each `STAMP` of 00:00 that closes its date to the midnight after it.

    It does so if site.toml says so, or if it follows that date's last hour in the file. With `ask`,
    whole days that run from 00:00 to their last hour are questioned: they fit either meaning.
    """
    declared = table.file.layout.midnight
    rows = stamps.struct.unnest().with_columns(series=series)
    if declared == "starts_date":
        return stamps
    are_whole_days = ask and _are_whole_days(table.scope, rows)
    has_midnights = rows.select(AT_MIDNIGHT.any()).item()
    if not has_midnights:
        return stamps
    closes = AT_MIDNIGHT & (bool(declared) or _follow_their_evenings(table.scope, rows))
    rows = rows.with_columns(closes=closes.fill_null(False))
    if are_whole_days and not rows["closes"].any():
        table.file.ask(
            "Its end times run from 00:00 on each date, so that 00:00 may end that date or the one "
            "before.",
            *choices_of("midnight", "starts_date", "ends_date"),
        )
    wall = pl.when("closes").then(WALL.dt.offset_by("1d")).otherwise(WALL)
    return rows.select(wall.alias("wall"), "offset_minutes", "at_24").to_struct()


def _follow_their_evenings(scope: Scope, rows: pl.DataFrame) -> bool:
    """Return whether midnights come after their own date's evening, in their series' order."""
    newest_first = WALL.diff().dt.total_seconds().sign().sum() < 0
    before = pl.when(newest_first).then(WALL.shift(-1)).otherwise(WALL.shift())
    after = pl.when(newest_first).then(WALL.shift()).otherwise(WALL.shift(-1))
    closes = (before.dt.date() == DAY) & (before.dt.hour() == LAST_HOUR)
    opens = (after.dt.date() == DAY) & (after > WALL)
    # A file writes all its midnights alike, also that of a day with a gap.
    here_closes, here_opens = rows.select(
        closes=(AT_MIDNIGHT & closes.over("series")).any(),
        opens=(AT_MIDNIGHT & opens.over("series")).any(),
    ).row(0)
    any_opens = scope.anywhere("a midnight that opens its date", here_opens)
    any_closes = scope.anywhere("a midnight that closes its date", here_closes, not any_opens)
    return any_closes and not any_opens


def _are_whole_days(scope: Scope, rows: pl.DataFrame) -> bool:
    """Return whether the rows start with a midnight and stop within a last hour.

    Of a file in batches, it returns whether they may.
    """
    first = WALL.min()
    here_starts, here_stops = rows.select(
        starts=first == first.dt.truncate("1d"), stops=WALL.max().dt.hour() == LAST_HOUR
    ).row(0)
    starts = scope.anywhere("a first time at midnight", here_starts)
    stops = scope.anywhere("a last time in the last hour", here_stops)
    return starts and stops
