"""Meter data from a long or a day-per-row table."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import polars as pl

from gridsettle.data_contracts.deliveries import Delivery
from gridsettle.errors import counted
from gridsettle.readers.files import InputFile
from gridsettle.readers.meter import doubts
from gridsettle.readers.meter.day_rows import DayColumns, account_for_run, find_day_columns
from gridsettle.readers.meter.energy import meter_delivery
from gridsettle.readers.meter.meter_labels import read_labels
from gridsettle.readers.meter.qualities import QUALITY_OF
from gridsettle.readers.meter.table_values import day_frames, long_frames
from gridsettle.readers.meter.units import NOT_ENERGY, row_units, with_unit
from gridsettle.readers.meter.value_columns import (
    day_quantities,
    direction_choices,
    long_quantities,
)
from gridsettle.readers.tabular.broken_rows import refuse_second_header
from gridsettle.readers.tabular.contents import Content, content_of, distinct_cells
from gridsettle.readers.tabular.headers import TIME_ROLES, Roles, find_roles, header_score
from gridsettle.readers.tabular.leftovers import account_for_rest, why_harmless
from gridsettle.readers.tabular.numbers import read_numbers
from gridsettle.readers.tabular.rejects import BAD_UPDATE, Rule, accepted, judged
from gridsettle.readers.tabular.scope import Tally
from gridsettle.readers.tabular.series import read_series_table
from gridsettle.readers.tabular.tables import Table, normalise
from gridsettle.readers.tabular.time_columns import find_days, find_time_cells
from gridsettle.readers.tabular.timing import read_updates
from gridsettle.readers.tabular.words import Quantity, shown_unit
from gridsettle.site.questions import quoted

RULES = [
    BAD_UPDATE,
    Rule(pl.col("missing"), "no_value", "Its quality marks it as missing."),
    Rule(pl.col("channel").is_null(), "bad_value", "The channel is blank."),
    Rule(
        pl.col("says_reactive") & pl.col("kwh").is_not_null(),
        "bad_value",
        "Its channel is reactive, and its unit is not. Give rows units, or ignore the channel.",
    ),
    Rule(
        pl.col("unit").fill_null(NOT_ENERGY) == NOT_ENERGY,
        "bad_value",
        "Its unit is not one of energy. To leave such rows out, list the unit under `ignore`.",
    ),
]


def read_meter_table(file: InputFile) -> Delivery:
    """Read a table with a row for each reading, or with a row for each day."""
    return read_meter_rows(read_series_table(file, partial(header_score, file)))


def read_meter_rows(table: Table) -> Delivery:
    """Read all rows of a meter table, or a batch of them."""
    roles = find_roles(table)
    table = _without_ignored_units(table, roles)
    if table.cells.is_empty() and "meter_id" in roles.columns:
        return {}
    runs = find_day_columns(table)
    times = find_days(table, roles) if runs else find_time_cells(table, roles, long_periods=True)
    for column in times.columns:
        table.use(column, "the time")
    # A column whose header names a time, and that gives none, may hold anything.
    for role in (*TIME_ROLES, "end_date"):
        if roles.columns.get(role) not in times.columns:
            roles.columns.pop(role, None)
    quantities = day_quantities(table, roles, runs) if runs else long_quantities(table, roles)
    for run in runs:
        _set_run_aside(table, run, quantities)

    labels = read_labels(table, roles, [quantity.column for quantity in quantities])
    stated_units = row_units(table, roles, quantities)
    quantities = [_completed(table, roles, quantity, stated_units, runs) for quantity in quantities]
    for run in runs:
        account_for_run(table, run)
    labels = labels.hstack(read_updates(table, roles, times.zone)).with_columns(
        unit=pl.lit(None, pl.String) if stated_units is None else stated_units
    )
    if runs:
        frame, keys = day_frames(table, times, labels, runs, quantities)
    else:
        frame, keys = long_frames(table, roles, times, labels, quantities)
    frame = judged(_without_ignored_channels(table, frame), RULES)

    cumulative = quantities[0].cumulative
    _question_what_was_read(table, roles, accepted(frame), cumulative)
    account_for_rest(table, roles, keys, partial(_offer, roles))
    delivered = meter_delivery(frame, times.zone, cumulative, table)
    refuse_second_header(table, delivered.get("rejects"))
    return delivered


def _without_ignored_units(table: Table, roles: Roles) -> Table:
    """Drop the rows whose unit site.toml ignores, such as those of gas or of volts."""
    if "unit" not in roles.columns:
        return table
    units = table.text(roles.columns["unit"])
    ignored = [unit for unit in units.unique().drop_nulls() if table.file.ignores(unit)]
    for unit in sorted(ignored):
        table.scope.require_whole(f"site.toml ignores its rows in {unit}")
        rows = counted(int((units == unit).sum()), "row")
        table.file.harmless(f"{rows} in {unit}", "site.toml ignores that unit")
    return replace(table, cells=table.cells.filter(~units.is_in(ignored).fill_null(False)))


def _set_run_aside(table: Table, run: DayColumns, quantities: Sequence[Quantity]) -> None:
    """Take a run of interval columns out of the open ones, and judge it if it is not read."""
    first, *later = run.columns
    if first not in table.fates and all(quantity.column != first for quantity in quantities):
        _judge_run(table, run)
    for column in later:
        table.leave(column, "part of a run")


def _judge_run(table: Table, run: DayColumns) -> None:
    first = run.columns[0]
    name = table.name(first)
    cells = {cell for column in run.columns for cell in distinct_cells(table, column)}
    content = content_of(table, first)
    if table.file.ignores(name):
        table.leave(first, "site.toml ignores it")
    elif not cells:
        table.leave(first, "it is blank")
    elif all(QUALITY_OF.get(normalise(cell)) == "measured" for cell in cells):
        table.leave(first, "it marks every value as measured")
    elif content is Content.NUMBER and (why := why_harmless(table, first, content, run.words)):
        table.leave(first, why)
    else:
        choices = direction_choices(name) if content is not Content.TEXT else []
        table.unknown(first, f"Cannot tell what the columns from '{name}' on hold.", choices)


def _completed(
    table: Table,
    roles: Roles,
    quantity: Quantity,
    stated_units: pl.Series | None,
    runs: Sequence[DayColumns],
) -> Quantity:
    """Add what site.toml declares, and account for the column.

    The unit and the channel stay None if a column gives them row by row.
    """
    layout = table.file.layout
    quantity = with_unit(table, quantity, stated_units)
    cumulative = quantity.cumulative if layout.cumulative is None else layout.cumulative
    channel = quantity.channel or layout.channel
    name = table.name(quantity.column)
    if not channel and "channel" not in roles.columns:
        channel = "import" if cumulative or _is_only_use(table, quantity, runs) else "net"
        if not quantity.reactive and name not in table.file.account.unknown:
            assumption = f"Unless you choose, a positive value of '{name}' is a withdrawal."
            table.file.assume(assumption, *direction_choices(name))

    kind = "average power" if quantity.is_power else "energy"
    unit = f"in {shown_unit(quantity.unit)}" if quantity.unit else "in each row's unit"
    meaning = f"{'register' if cumulative else kind} {unit}, {channel or 'by channel'}"
    if channel == "net":
        meaning += " (withdrawal is positive)"
    table.use(quantity.column, meaning)
    return replace(quantity, channel=channel, cumulative=cumulative)


def _is_only_use(table: Table, quantity: Quantity, runs: Sequence[DayColumns]) -> bool:
    """Return whether values are called consumption, and have no sign.

    As net they would be revised by a file of the same meter's export, where they must add to it.
    """
    if not quantity.says_use:
        return False
    in_run = (run.columns for run in runs if run.columns[0] == quantity.column)
    numbers = read_numbers(table, next(in_run, [quantity.column]))
    has_negatives = any((column < 0).any() for column in numbers)
    return not table.scope.anywhere(f"a negative value in column {quantity.column}", has_negatives)


def _without_ignored_channels(table: Table, frame: pl.DataFrame) -> pl.DataFrame:
    ignored = pl.col("channel").eq_missing("ignore")
    here = Tally(frame.select(ignored.sum()).item())
    if times := table.scope.tally("ignored values", here).times:
        table.file.notes.append(f"{times:,} values are on channels that site.toml ignores.")
    return frame.filter(~ignored) if here.times else frame


def _question_what_was_read(
    table: Table, roles: Roles, readings: pl.DataFrame, cumulative: bool
) -> None:
    if table.file.layout.cumulative is None and not cumulative:
        if table.scope.is_batch:
            table.scope.opening = doubts.opening_readings(readings)
        else:
            doubts.question_rising(table.file, readings)
    doubts.question_export_labels(table, roles, readings)
    doubts.question_titles(table, readings)
    if "channel" in roles.columns:
        doubts.question_shared_channels(table, roles.columns["channel"], readings)


def _offer(roles: Roles, name: str, content: Content) -> list[str]:
    """Return the lines by which a column that is not understood could be read."""
    if content is Content.NUMBER:
        return direction_choices(name)
    open_roles = [role for role in ("channel", "quality", "unit") if role not in roles.columns]
    return [f"columns.{role} = {quoted(name)}" for role in open_roles]
