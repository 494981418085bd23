"""Meter data from a long or a day-per-row table."""

from dataclasses import replace

import polars as pl

from gridsettle.data_contracts.deliveries import Delivery
from gridsettle.readers.files import InputFile
from gridsettle.readers.meter.day_rows import DayColumns, find_day_columns, read_day_rows
from gridsettle.readers.meter.energy import in_kilo_units, meter_delivery
from gridsettle.readers.meter.meter_labels import read_labels
from gridsettle.readers.tabular.clock import minutes, series_numbers
from gridsettle.readers.tabular.headers import (
    Quantity,
    Roles,
    distinct_quantities,
    find_quantities,
    find_roles,
    header_score,
    quantity_of,
    unrecognised,
)
from gridsettle.readers.tabular.numbers import read_numbers
from gridsettle.readers.tabular.rejects import TOO_WIDE, Rule, judged
from gridsettle.readers.tabular.tables import Table, read_table
from gridsettle.readers.tabular.timing import read_instants, read_timing, require_lengths

# A series this long that hardly ever falls is more likely a register than a load.
RISING_ROWS = 48
MIN_RISING_SHARE = 0.25
MAX_FALLING_SHARE = 0.01
RISING_SAMPLE_ROWS = 200_000


def read_meter_table(file: InputFile) -> Delivery:
    """Read a table with a row for each reading, or with a row for each day."""
    table = read_table(file, lambda cells: header_score(file, cells))
    roles = find_roles(table)
    labels = read_labels(table, roles)
    runs = find_day_columns(table)
    quantities = _day_quantities(table, runs) if runs else find_quantities(table, roles)
    quantities = [_completed(table, roles, quantity) for quantity in quantities]
    if table.cells.is_empty():
        return {}
    cumulative = any(quantity.cumulative for quantity in quantities if not quantity.reactive)
    if not cumulative:
        # What is left of registers is reactive, and cannot stand beside interval energy.
        quantities = [quantity for quantity in quantities if not quantity.cumulative]
    if runs:
        frames = _day_frames(table, roles, labels, runs, quantities, cumulative)
    else:
        frames = _long_frames(table, roles, labels, quantities, cumulative)
    frame = pl.concat(frames, how="diagonal") if len(frames) > 1 else frames[0]

    if "channel" in roles.columns:
        ignored = frame["channel"].eq_missing("ignore")
        if ignored.any():
            file.notes.append(f"{ignored.sum():,} values are on channels that site.toml ignores.")
            frame = frame.filter(~ignored)
    rules = [
        Rule(pl.col("missing"), "no_value", "Its quality marks it as missing."),
        Rule(pl.col("channel").is_null(), "bad_value", "The channel is blank."),
    ]
    if any(quantity.unit is None for quantity in quantities):
        rules.append(Rule(pl.col("unit").is_null(), "bad_value", "Its unit is not one of energy."))
    frame = judged(frame, rules)
    if file.layout.cumulative is None and not cumulative:
        _refuse_rising(table, frame)
    return meter_delivery(frame, roles.timezone, cumulative, table)


def _completed(table: Table, roles: Roles, quantity: Quantity) -> Quantity:
    """Add what site.toml declares. The unit stays None if a column gives it row by row."""
    layout = table.file.layout
    unit = quantity.unit if quantity.reactive or not layout.unit else layout.unit.lower()
    if not unit and "unit" not in roles.columns:
        raise table.file.undeclared(
            f"The unit of '{table.headers[quantity.column]}' is not given.",
            'unit = "kWh"  # or Wh, MWh; W, kW, MW for average power',
        )
    cumulative = quantity.cumulative if layout.cumulative is None else layout.cumulative
    channel = quantity.channel or layout.channel
    if not channel and "channel" not in roles.columns:
        channel = "import" if cumulative else "net"
    return replace(quantity, unit=unit, channel=channel, cumulative=cumulative)


def _energy(frame: pl.DataFrame, values: pl.Series, quantity: Quantity) -> pl.DataFrame:
    """Return `kwh` and `kvarh` for each row, in the quantity's unit or else the row's own."""
    value = pl.lit(values)
    if quantity.unit:
        return frame.with_columns(**in_kilo_units(value, quantity.unit)).select("kwh", "kvarh")
    options = {unit: in_kilo_units(value, unit) for unit in frame["unit"].unique().drop_nulls()}
    return frame.with_columns(
        pl.coalesce(
            pl.lit(None, pl.Float64),
            *(pl.when(pl.col("unit") == unit).then(pair[name]) for unit, pair in options.items()),
        ).alias(name)
        for name in ("kwh", "kvarh")
    ).select("kwh", "kvarh")


def _on_channel(frame: pl.DataFrame, channel: str | None) -> pl.DataFrame:
    return frame.with_columns(channel=pl.lit(channel)) if channel else frame


def _long_frames(
    table: Table, roles: Roles, labels: pl.DataFrame, quantities: list[Quantity], cumulative: bool
) -> list[pl.DataFrame]:
    """Return a frame for each channel, with active and reactive energy side by side."""
    keys = ["meter_id", *(key for key in ("channel", "unit") if key in roles.columns)]
    series = series_numbers(labels, keys)
    if cumulative:
        start = read_instants(table, roles, series).dt.round("1m")
        rows = labels.with_columns(interval_start=start, minutes=pl.lit(None, pl.Int32))
    else:
        timing = read_timing(table, roles, series, long_periods=True)
        units = {quantity.unit for quantity in quantities} | set(
            labels["unit"].drop_nulls().unique()
        )
        if any(unit and not unit.endswith("h") for unit in units):
            require_lengths(table, timing.start, timing.minutes)
        rows = labels.with_columns(
            interval_start=timing.start, minutes=timing.minutes, doubtful_end=timing.doubtful_end
        )
    rows = judged(rows.with_columns(overflowing=table.overflowing()), [TOO_WIDE])

    channels: dict[str | None, pl.DataFrame] = {}
    numbers = read_numbers(table, [quantity.column for quantity in quantities])
    for quantity, values in zip(quantities, numbers, strict=True):
        energy = _energy(rows, values, quantity)
        if quantity.channel in channels:
            energy = channels[quantity.channel].with_columns(energy["kvarh"])
        channels[quantity.channel] = energy
    frames = [_on_channel(rows, channel).hstack(energy) for channel, energy in channels.items()]
    if len(frames) == 1:
        return frames
    # A blank beside a value is a gap in one channel, not a row without a value.
    blank = [frame["kwh"].is_null() & frame["kvarh"].is_null() for frame in frames]
    all_blank = pl.select(pl.all_horizontal(blank)).to_series()
    return [frame.filter(~empty | all_blank) for frame, empty in zip(frames, blank, strict=True)]


def _day_quantities(table: Table, runs: list[DayColumns]) -> list[Quantity]:
    """Return what each run of columns holds, and note the runs that are not understood."""
    quantities = []
    for run in runs:
        column = run.columns[0]
        plain = Quantity(column, None, None) if len(runs) == 1 or not run.label else None
        if quantity := quantity_of(run.label, column) or plain:
            quantities.append(quantity)
        else:
            table.file.notes.append(f"The columns from '{table.headers[column]}' on were not read.")
    if not quantities:
        raise unrecognised(table, "the values", "value")
    return distinct_quantities(table, quantities)


def _day_frames(
    table: Table,
    roles: Roles,
    labels: pl.DataFrame,
    runs: list[DayColumns],
    quantities: list[Quantity],
    cumulative: bool,
) -> list[pl.DataFrame]:
    """Return a frame for each quantity of a day-per-row table, with a row for each value."""
    run_at = {run.columns[0]: run for run in runs}
    runs = [run_at[quantity.column] for quantity in quantities]
    frames = []
    for quantity, run, cells in zip(
        quantities, runs, read_day_rows(table, roles, runs), strict=True
    ):
        rows = (
            labels[cells["index"]].hstack(cells).with_columns(minutes=pl.lit(run.minutes, pl.Int32))
        )
        if cumulative:
            stamp = table.file.layout.stamp
            if not (stamp or run.by_clock):
                raise table.file.undeclared(
                    "Its headers do not say whether a register was read at the start or the end "
                    "of each interval.",
                    'stamp = "end"  # or "start"',
                )
            if run.labels_end or (stamp == "end" and not run.by_clock):
                rows = rows.with_columns(pl.col("interval_start") + minutes(pl.col("minutes")))
        energy = _energy(rows, rows["value"], quantity)
        frames.append(_on_channel(rows, quantity.channel).hstack(energy))
    return frames


def _refuse_rising(table: Table, frame: pl.DataFrame) -> None:
    """Refuse interval energy that looks like a register, until site.toml says which it is."""
    first = frame.head(RISING_SAMPLE_ROWS).filter(pl.col("kwh").is_finite()).sort("interval_start")
    step = pl.col("kwh").diff()
    rising = (
        first.group_by("meter_id", "channel", maintain_order=True)
        .agg(rows=pl.len(), up=(step > 0).mean(), down=(step < 0).mean())
        .filter(
            pl.col("rows") >= RISING_ROWS,
            pl.col("up") > MIN_RISING_SHARE,
            pl.col("down") < MAX_FALLING_SHARE,
        )
    )
    if rising.height:
        raise table.file.undeclared(
            f"The values of meter {rising['meter_id'][0]} hardly ever fall, as a register's would.",
            "cumulative = true  # or false, if each is one interval's energy",
        )
