"""Signs, in a meter table that has been read, that it does not mean what it was read as."""

import re

import numpy as np
import polars as pl

from gridsettle.errors import first_few
from gridsettle.readers.files import InputFile
from gridsettle.readers.meter.table_values import COLUMN_RANK
from gridsettle.readers.tabular.contents import Content, content_of, distinct_cells
from gridsettle.readers.tabular.headers import MAX_CHOICES, Roles, column_choices, without_role
from gridsettle.readers.tabular.leftovers import MIN_REPEATED_SHARE, NAMES, REMARKS
from gridsettle.readers.tabular.tables import ROW, Table
from gridsettle.readers.tabular.words import EXPORT, quantity_of, says, words_of
from gridsettle.site.questions import choices_of, quoted

# A series this long that hardly ever falls is more likely a register than a load.
RISING_ROWS = 48
MIN_RISING_SHARE = 0.25
MAX_FALLING_SHARE = 0.01
RISING_SAMPLE_ROWS = 200_000
# So is a shorter one that never falls, and whose values dwarf its steps as a dial's do.
SHORT_RISING_ROWS = 3
MIN_DIAL_KWH = 100
MIN_STEPS_IN_DIAL = 200
EXPORT_LABEL = rf"{EXPORT}|received|reverse|returned|surplus"
# In a title, these mostly say how the file came to be, or name a company.
OF_THE_FILE = re.compile(r"(?i)export(ed)?|generat(ed|ion)|produced|produ[ck]tion")
TITLE_FACTOR = re.compile(r"(?i)(multiplier|ct ratio|meter constant|wandlerfaktor)\W+([\d.,/]+)")


def opening_readings(readings: pl.DataFrame) -> pl.DataFrame:
    """Return what `question_rising` would look at, of readings that are not in the file's order."""
    order = [name for name in (COLUMN_RANK, ROW) if name in readings.columns]
    readings = readings.select(*order, "meter_id", "channel", "interval_start", "kwh")
    if readings.height <= RISING_SAMPLE_ROWS:
        return readings.sort(order)
    if order == [ROW] and readings[ROW].is_sorted():
        # A copy, since a slice would hold on to all the rows.
        return readings[np.arange(RISING_SAMPLE_ROWS)]
    places = readings[ROW].to_numpy()
    if COLUMN_RANK in order:
        places = readings[COLUMN_RANK].to_numpy().astype(np.int64) << 32 | places
    last_place = np.partition(places, RISING_SAMPLE_ROWS - 1)[RISING_SAMPLE_ROWS - 1]
    return readings.filter(places <= last_place).sort(order)


def question_rising(file: InputFile, readings: pl.DataFrame) -> None:
    """Ask whether interval energy that looks like a register is one."""
    first = readings.head(RISING_SAMPLE_ROWS).filter(pl.col("kwh").is_finite())
    kwh = pl.col("kwh").abs()
    step = kwh.diff()
    series = (
        first.sort("interval_start")
        .group_by("meter_id", "channel", maintain_order=True)
        .agg(
            rows=pl.len(),
            up=(step > 0).mean(),
            down=(step < 0).mean(),
            lowest=kwh.min(),
            mean_step=step.mean(),
        )
        .filter(pl.col("up") + pl.col("down") > 0)
    )
    rises = (pl.col("up") > MIN_RISING_SHARE) & (pl.col("down") < MAX_FALLING_SHARE)
    like_dial = (
        rises
        & (pl.col("rows") >= SHORT_RISING_ROWS)
        & (pl.col("lowest") >= MIN_DIAL_KWH)
        & (pl.col("lowest") > MIN_STEPS_IN_DIAL * pl.col("mean_step"))
    )
    # Among many meters, a few short series rise by chance.
    rising = series.filter(
        (rises & (pl.col("rows") >= RISING_ROWS)) | (like_dial & (rises.mean() > 0.5))
    )
    if rising.height:
        file.ask(
            f"The values of meter {rising['meter_id'][0]} hardly ever fall, as a register's would.",
            "cumulative = true",
            "cumulative = false",
        )


def question_export_labels(table: Table, roles: Roles, readings: pl.DataFrame) -> None:
    """Ask about a column that calls rows export which were all read as withdrawal."""
    read = {column for column, fate in table.fates.items() if fate.used}
    for column in sorted({*without_role(table, roles), *read} - set(roles.columns.values())):
        is_free_text = says(table.headers[column], f"{NAMES}|{REMARKS}")
        if is_free_text or content_of(table, column) is not Content.TEXT:
            continue
        labels = [cell for cell in distinct_cells(table, column) if says(cell, EXPORT_LABEL)]
        if not labels:
            continue
        rows = table.rows.filter(table.text(column).is_in(labels))
        if _only_withdraw(readings.filter(pl.col(ROW).is_in(rows.implode()))):
            problem = (
                f"'{table.name(column)}' says '{labels[0]}' of values that would be read as "
                "withdrawal."
            )
            table.unknown(column, problem, column_choices(table, "channel", [column]))


def question_titles(table: Table, readings: pl.DataFrame) -> None:
    """Ask about a title row that calls the values export, or gives them a multiplier."""
    layout = table.file.layout
    for title in table.titles:
        factor = TITLE_FACTOR.search(title)
        if factor and not re.fullmatch(r"1([.,]0*)?", factor[2]):
            problem = f"A title row says '{factor[0]}', and values are never multiplied."
            table.file.unknown(factor[1], problem)
        is_stated = layout.channel or layout.channels
        if not is_stated and _names_export(title) and _only_withdraw(readings):
            table.file.ask(
                f"A title row says '{title[:80]}' of values that would be read as withdrawal.",
                *choices_of("channel", "import", "export"),
            )


def _names_export(title: str) -> bool:
    """Return whether a title is about exported energy, and not about the export of the file."""
    is_label = quantity_of(title) or says(title, "direction|channel|register|richtung")
    return says(title, EXPORT) if is_label else says(OF_THE_FILE.sub(" ", title), EXPORT)


def _only_withdraw(readings: pl.DataFrame) -> bool:
    exports = pl.col("channel").str.starts_with("export") | (pl.col("kwh") < 0)
    return bool(readings.select((pl.col("kwh") > 0).any() & ~exports.any()).item())


def question_shared_channels(table: Table, column: int, readings: pl.DataFrame) -> None:
    """Ask about codes in `column` that stand for one channel, yet have values for the same times.

    Those are tariff registers that add up, or one series that is given twice.
    """
    codes = pl.DataFrame({ROW: table.rows, "code": table.text(column)})
    has_blanks = table.sample(column).has_nulls()
    if len(table.labels(column)) + has_blanks <= readings["channel"].n_unique():
        return
    moment = ("meter_id", "channel", "interval_start", pl.col("kwh").is_null())
    rows = readings.join(codes, on=ROW, maintain_order="left").drop_nulls("interval_start")
    shared = rows.filter(pl.col("code").n_unique().over(moment) > 1)
    if shared.height <= MIN_REPEATED_SHARE * rows.height:
        return
    pairs = shared.select("code", "channel").unique(maintain_order=True).head(MAX_CHOICES)
    for code, channel in pairs.rows():
        direction = "import" if channel == "net" else channel.partition(":")[0]
        own_channel = f"{direction}:{'_'.join(words_of(code)) or 'other'}"
        rivals = pairs.filter(pl.col("channel") == channel, pl.col("code") != code)["code"]
        table.file.ask(
            f"'{code}' has values for the same times as {first_few(map(repr, rivals))}. "
            "On channels of their own, they are added up.",
            *choices_of(f"channels.{quoted(code)}", own_channel, "ignore"),
        )
