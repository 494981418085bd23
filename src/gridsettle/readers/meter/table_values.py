"""A meter table's cells as signed energy, with a row for each meter, channel and interval."""

from collections.abc import Sequence

import polars as pl

from gridsettle.readers.meter.day_rows import DayColumns, read_day_rows
from gridsettle.readers.meter.energy import in_kilo_units
from gridsettle.readers.meter.units import NOT_ENERGY
from gridsettle.readers.tabular.broken_rows import shifted_rows
from gridsettle.readers.tabular.clock import minutes, series_numbers
from gridsettle.readers.tabular.headers import Roles
from gridsettle.readers.tabular.numbers import read_numbers
from gridsettle.readers.tabular.rejects import TOO_WIDE, judged
from gridsettle.readers.tabular.tables import Table
from gridsettle.readers.tabular.time_columns import TimeCells
from gridsettle.readers.tabular.timing import read_instants, read_timing, with_lengths
from gridsettle.readers.tabular.words import Quantity, words_of
from gridsettle.site.questions import choices_of

SERIES = ("meter_id", "channel", "unit")
# Where a row gives values to several channels, this column has the order of those.
COLUMN_RANK = "column_rank"


def long_frames(
    table: Table, roles: Roles, times: TimeCells, labels: pl.DataFrame, quantities: list[Quantity]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the values of a table with a row for each reading, and each row's series and time.

    `labels` has a row for each of the table's. A channel's active and reactive energy share a row.
    """
    series = series_numbers(labels, [key for key in SERIES if labels[key].count()])
    if quantities[0].cumulative:
        start = read_instants(table, times, series).dt.round("1m")
        rows = labels.with_columns(interval_start=start, minutes=pl.lit(None, pl.Int32))
    else:
        timing = read_timing(table, roles, times, series, long_periods=True)
        units = {quantity.unit for quantity in quantities} | set(
            labels["unit"].drop_nulls().unique()
        )
        length = timing.minutes
        has_power = any(unit and unit != NOT_ENERGY and not unit.endswith("h") for unit in units)
        if table.scope.anywhere("a unit of power", has_power, matters=length.has_nulls()):
            length = with_lengths(table, timing.start, length)
        rows = labels.with_columns(
            interval_start=timing.start, minutes=length, doubtful_end=timing.doubtful_end
        )
    keys = rows.select(*SERIES, "interval_start", "updated_at")

    numbers = read_numbers(table, [quantity.column for quantity in quantities])
    rows = judged(rows.with_columns(overflowing=shifted_rows(table)), [TOO_WIDE])
    by_channel: dict[str | None, list[pl.DataFrame]] = {}
    for quantity, values in zip(quantities, numbers, strict=True):
        channel = _own_channel(table, quantity, quantities)
        by_channel.setdefault(channel, []).append(_with_energy(table, rows, values, quantity))
    frames = [
        _on_channel(table, _added(table, name, parts), name, quantities)
        for name, parts in by_channel.items()
    ]
    if len(frames) == 1:
        return frames[0], keys
    # A blank beside a value is a gap in one channel, not a row without a value.
    blank = [frame["kwh"].is_null() & frame["kvarh"].is_null() for frame in frames]
    all_blank = pl.select(pl.all_horizontal(blank)).to_series()
    kept = [frame.filter(~empty | all_blank) for frame, empty in zip(frames, blank, strict=True)]
    ranked = (
        frame.with_columns(pl.lit(rank).alias(COLUMN_RANK)) for rank, frame in enumerate(kept)
    )
    return pl.concat(ranked), keys


def day_frames(
    table: Table,
    days: TimeCells,
    labels: pl.DataFrame,
    runs: Sequence[DayColumns],
    quantities: list[Quantity],
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the values of a table with a row for each day, and each row's series and day."""
    run_at = {run.columns[0]: run for run in runs}
    read = [run_at[quantity.column] for quantity in quantities]
    frames = []
    for quantity, run, cells in zip(
        quantities, read, read_day_rows(table, days, read), strict=True
    ):
        rows = labels[cells["index"]].hstack(cells)
        rows = rows.with_columns(minutes=pl.lit(run.minutes, pl.Int32))
        if quantity.cumulative and _is_read_at_end(table, run):
            rows = rows.with_columns(pl.col("interval_start") + minutes(pl.col("minutes")))
        rows = _with_energy(table, rows, rows["value"], quantity)
        channel = _own_channel(table, quantity, quantities, always_apart=True)
        frames.append(_on_channel(table, rows, channel, quantities))
    keys = labels.select(*SERIES, "updated_at", interval_start=days.cells["date"])
    return pl.concat(frames), keys


def _is_read_at_end(table: Table, run: DayColumns) -> bool:
    """Return whether a run's registers were read at the ends of their intervals."""
    if run.by_clock:
        return run.labels_end
    if not table.file.layout.stamp:
        table.file.ask(
            "Its headers do not say whether a register was read at the start or the end of each "
            "interval.",
            *choices_of("stamp", "start", "end"),
        )
    return table.file.layout.stamp == "end"


def _own_channel(
    table: Table, quantity: Quantity, quantities: Sequence[Quantity], always_apart: bool = False
) -> str | None:
    """Return a column's channel. Dials of one direction stay apart, since each rolls over alone."""
    alike = [
        other
        for other in quantities
        if (other.channel, other.reactive) == (quantity.channel, quantity.reactive)
    ]
    if len(alike) == 1 or not (quantity.cumulative or always_apart):
        return quantity.channel
    if quantity.channel in (None, "net"):
        raise table.file.error(
            f"site.toml reads both '{table.name(alike[0].column)}' and "
            f"'{table.name(alike[1].column)}' as net.",
            "Give each its direction, import or export.",
        )
    direction = (quantity.channel or "").partition(":")[0]
    return f"{direction}:{'_'.join(words_of(table.name(quantity.column)))}"


def _with_energy(
    table: Table, rows: pl.DataFrame, values: pl.Series, quantity: Quantity
) -> pl.DataFrame:
    """Add `kwh` and `kvarh`, and the `unit` that they were in: the row's own, or the column's."""
    value = pl.lit(values)
    # A row's unit is that of its active energy, where a column of reactive energy stands beside it.
    overrules_rows = quantity.reactive or table.file.as_issued
    if quantity.unit and (overrules_rows or not rows["unit"].count()):
        return rows.with_columns(**in_kilo_units(value, quantity.unit), unit=pl.lit(quantity.unit))
    rows = rows.with_columns(pl.col("unit").fill_null(pl.lit(quantity.unit, pl.String)))
    units = set(rows["unit"].unique().drop_nulls()) - {NOT_ENERGY}
    options = {unit: in_kilo_units(value, unit) for unit in units}
    return rows.with_columns(
        pl.coalesce(
            pl.lit(None, pl.Float64),
            *(pl.when(pl.col("unit") == unit).then(pair[name]) for unit, pair in options.items()),
        ).alias(name)
        for name in ("kwh", "kvarh")
    )


def _added(table: Table, channel: str | None, parts: list[pl.DataFrame]) -> pl.DataFrame:
    """Add up the columns of one channel, such as its tariffs, and join active and reactive energy.

    Where only one tariff runs at a time, the others are blank. Otherwise a blank is a gap.
    """
    total = parts[0]
    for name in ("kwh", "kvarh"):
        columns = [pl.lit(part[name]) for part in parts if part[name].count()]
        most_filled = 1
        if len(columns) > 1:
            filled = pl.sum_horizontal(column.is_not_null() for column in columns)
            most_filled = pl.select(filled.max()).item()
            columns = [pl.when(filled == most_filled).then(pl.sum_horizontal(columns))]
        if columns:
            table.scope.agree(f"how many columns add up to the {name} of {channel}", most_filled)
            total = total.with_columns(columns[0].alias(name))
    return total


def _on_channel(
    table: Table, rows: pl.DataFrame, channel: str | None, quantities: Sequence[Quantity]
) -> pl.DataFrame:
    """Put rows on their column's channel, if it has one, and refuse a row that contradicts it.

    In a table with columns for both directions, a row's label contradicts neither.
    """
    if not channel:
        return rows
    own = pl.col("channel")
    if not rows["channel"].count():
        return rows.with_columns(channel=pl.lit(channel))
    is_other_way = own.str.starts_with("export") != channel.startswith("export")
    contrary = rows.filter(own.is_in(["net", "ignore"]).not_(), is_other_way, pl.col("kwh") > 0)
    one_way = len({(quantity.channel or "").startswith("export") for quantity in quantities}) == 1
    if contrary.height and one_way and channel != "ignore" and not table.file.as_issued:
        raise table.file.error(
            f"The row's channel is {contrary['channel'][0]}, but its header or site.toml says "
            f"{channel}.",
            "Remove the one that is wrong, or list the channel's column under `ignore`.",
            contrary["source_row"][0],
        )
    # A row's own channel may be finer than its column's, as "import:2" is.
    is_finer = own.str.starts_with(f"{channel}:") | (own == "ignore")
    return rows.with_columns(channel=pl.when(is_finer).then(own).otherwise(pl.lit(channel)))
