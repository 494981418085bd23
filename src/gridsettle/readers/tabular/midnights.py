"""An end time of 00:00 that is written with the date of the day that it ends."""

import polars as pl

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
    if declared == "starts_date" or not rows.select(AT_MIDNIGHT.any()).item():
        return stamps
    closes = AT_MIDNIGHT if declared else _follows_its_evening()
    rows = rows.with_columns(closes=closes.fill_null(False))
    if ask and not rows["closes"].any() and _are_whole_days(rows):
        table.file.ask(
            "Its end times run from 00:00 on each date, so that 00:00 may end that date or the one "
            "before.",
            *choices_of("midnight", "starts_date", "ends_date"),
        )
    wall = pl.when("closes").then(WALL.dt.offset_by("1d")).otherwise(WALL)
    return rows.select(wall.alias("wall"), "offset_minutes", "at_24").to_struct()


def _follows_its_evening() -> pl.Expr:
    """Mark the midnights, if in their series' order they come after their own date's evening."""
    newest_first = WALL.diff().dt.total_seconds().sign().sum() < 0
    before = pl.when(newest_first).then(WALL.shift(-1)).otherwise(WALL.shift())
    after = pl.when(newest_first).then(WALL.shift()).otherwise(WALL.shift(-1))
    closes = (before.dt.date() == DAY) & (before.dt.hour() == LAST_HOUR)
    opens = (after.dt.date() == DAY) & (after > WALL)
    # A file writes all its midnights alike, also that of a day with a gap.
    any_closes = (AT_MIDNIGHT & closes.over("series")).any()
    any_opens = (AT_MIDNIGHT & opens.over("series")).any()
    return AT_MIDNIGHT & any_closes & ~any_opens


def _are_whole_days(rows: pl.DataFrame) -> bool:
    """Return whether the rows start with a midnight and stop within a last hour."""
    first = WALL.min()
    return bool(
        rows.select((first == first.dt.truncate("1d")) & (WALL.max().dt.hour() == LAST_HOUR)).item()
    )
