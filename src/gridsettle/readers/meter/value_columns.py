"""Choose a meter table's columns of energy, so that none is lost or counts twice."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridsettle.readers.meter.day_rows import DayColumns
from gridsettle.readers.meter.energy import TO_KILO
from gridsettle.readers.tabular.contents import Content, content_of
from gridsettle.readers.tabular.headers import Roles, column_channel, listed, without_role
from gridsettle.readers.tabular.leftovers import why_harmless
from gridsettle.readers.tabular.numbers import read_numbers
from gridsettle.readers.tabular.tables import Table
from gridsettle.readers.tabular.words import (
    DIAL,
    USE,
    Quantity,
    leaves_direction_open,
    quantity_of,
    says,
    unit_in,
)
from gridsettle.site.questions import choices_of, quoted

DIRECTIONS = ("import", "export", "net")
VALUE_ROLES = {"value": None, "reactive": None, "import_value": "import", "export_value": "export"}
EXTREME = r"max|maximum|min|minimum|peak|contracted|capacity|limit"
SUMMARY = rf"{EXTREME}|total|totals|sum|summe|daily|average|avg|mean|count"
# A total agrees with its parts if it differs by no more than their rounding.
ROUNDING_SHARE = 0.02


def direction_choices(name: str) -> list[str]:
    """Return the lines that read a column, or a code, as each of the directions."""
    *one_way, net = choices_of(f"channels.{quoted(name)}", *DIRECTIONS)
    return [*one_way, f"{net}  # with injection negative"]


def long_quantities(table: Table, roles: Roles) -> list[Quantity]:
    """Return the value columns of a table with a row for each reading."""
    labels = {column: table.headers[column] for column in without_role(table, roles)}
    by_role = _declared_by_role(table, roles)
    kept = _chosen(table, labels, by_role, compare=True)
    for column, header in labels.items():
        is_open = column not in table.fates and column not in _columns(kept)
        unit = unit_in(header)
        if is_open and kept and unit and not unit.endswith("h") and says(header, EXTREME):
            table.leave(column, "a highest or lowest power")
    return kept or [_first_numbers(table, roles)]


def day_quantities(table: Table, roles: Roles, runs: Sequence[DayColumns]) -> list[Quantity]:
    """Return what each run of interval columns holds, under the number of its first column."""
    is_open = dict(table.open_columns())
    labels = {run.columns[0]: run.label for run in runs if run.columns[0] in is_open}
    words = {run.columns[0]: run.words for run in runs}
    unlabelled = [
        _as_written(words[column] if label else "", column)
        for column, label in labels.items()
        if not quantity_of(label) and (not label or len(labels) == 1)
    ]
    kept = _chosen(table, labels, [], compare=False, others=unlabelled)
    for quantity in kept:
        if quantity in unlabelled and labels[quantity.column]:
            _question_direction(table, roles, quantity, words[quantity.column])
    in_runs = {column for run in runs for column in run.columns}
    for column in set(without_role(table, roles)) - in_runs:
        if says(table.headers[column], SUMMARY):
            table.leave(column, "a summary of the day's values")
    if kept:
        return kept
    if not labels:
        raise table.file.error("site.toml ignores all its values.", "Correct `ignore`.")
    return [_assumed(table, next(iter(labels)))]


def _columns(quantities: Sequence[Quantity]) -> set[int]:
    return {quantity.column for quantity in quantities}


def _as_written(label: str, column: int) -> Quantity:
    """Return what can be told of a column whose label may have words that are not understood."""
    return quantity_of(label, column) or Quantity(column, unit_in(label), None, says(label, DIAL))


def _declared_by_role(table: Table, roles: Roles) -> list[Quantity]:
    """Return the value columns that site.toml names under `columns`."""
    declared = []
    for role, channel in VALUE_ROLES.items():
        if (column := roles.columns.get(role)) is None:
            continue
        header = table.headers[column]
        # Beside words that are not understood, "register" need not mean a dial.
        quantity = quantity_of(header, column) or Quantity(column, unit_in(header), None)
        quantity = replace(
            quantity, channel=channel or column_channel(table, column) or quantity.channel
        )
        if role == "reactive" and not quantity.unit:
            unit = (table.file.layout.unit or "kwh").lower().replace("w", "var")
            quantity = replace(quantity, unit=unit)
        if role == "value":
            _question_direction(table, roles, quantity, header)
        declared.append(quantity)
    return declared


def _question_direction(table: Table, roles: Roles, quantity: Quantity, label: str) -> None:
    """Ask which way values flow if their label may say so, and their signs do not."""
    is_settled = quantity.channel or table.file.layout.channel or "channel" in roles.columns
    if is_settled or not leaves_direction_open(label):
        return
    if not (read_numbers(table, [quantity.column])[0] < 0).any():
        name = table.name(quantity.column)
        table.file.ask(f"Cannot tell which way '{name}' flows.", *direction_choices(name))


def _chosen(
    table: Table,
    labels: dict[int, str],
    by_role: list[Quantity],
    compare: bool,
    others: Sequence[Quantity] = (),
) -> list[Quantity]:
    """Return the columns to read, and account for those that name energy and are not read.

    labels: what each column's header says of its values.
    by_role: the columns that site.toml names as the values. Only they are read, of their kind.
    compare: whether a column's cells are all of its values, so that a total can be checked.
    others: columns that hold values although their labels are not understood.
    """
    stated = []
    found = [quantity for quantity in others if not column_channel(table, quantity.column)]
    for column, label in labels.items():
        channel = column_channel(table, column)
        if channel == "ignore":
            table.leave(column, "site.toml ignores it")
        elif channel:
            stated.append(replace(_as_written(label, column), channel=channel))
        elif (quantity := quantity_of(label, column)) and _may_hold_values(table, quantity):
            found.append(quantity)

    kept: list[Quantity] = []
    for reactive in (False, True):
        named = [quantity for quantity in by_role if quantity.reactive == reactive]
        added = [quantity for quantity in stated if quantity.reactive == reactive]
        recognised = [quantity for quantity in found if quantity.reactive == reactive]
        group = [*named, *added] if named else _best(table, added, recognised)
        for quantity in recognised:
            if quantity.column not in _columns(group) and quantity.column not in table.fates:
                _account_for_spare(table, quantity, group, compare)
        kept += group
    return _of_one_kind(table, kept)


def _may_hold_values(table: Table, quantity: Quantity) -> bool:
    """Return whether a column is values. Without a unit, "Generation" may head a column of text."""
    return bool(quantity.unit) or content_of(table, quantity.column) is not Content.TEXT


def _best(table: Table, stated: list[Quantity], found: list[Quantity]) -> list[Quantity]:
    """Return the stated columns, and of those found the best for each direction."""
    if any((quantity.channel or "").startswith("export") for quantity in (*stated, *found)):
        found = [
            replace(quantity, channel="import") if quantity.says_use else quantity
            for quantity in found
        ]
    if any(quantity.unit for quantity in (*stated, *found)):
        found = [quantity for quantity in found if quantity.unit]
    everything = [*stated, *found]
    found = [
        quantity
        for quantity in found
        if not any(_says_more(other, quantity) for other in everything)
    ]
    directions = {_direction(quantity) for quantity in (*stated, *found)}
    if {"import", "export"} <= directions or "net" in {quantity.channel for quantity in stated}:
        found = [quantity for quantity in found if quantity.channel]

    kept = list(stated)
    for quantity in found:
        rivals = [other for other in (*stated, *found) if _clash(quantity, other, other in stated)]
        if rivals:
            _question_rival(table, quantity, rivals[0])
        if not any(_clash(quantity, other, other in stated) for other in kept):
            kept.append(quantity)
    return kept


def _direction(quantity: Quantity) -> str:
    return (quantity.channel or "net").partition(":")[0]


def _says_more(better: Quantity, worse: Quantity) -> bool:
    """Return whether one column is interval energy, and the other its power or its register."""
    same_way = (_direction(better) == "export") == (_direction(worse) == "export")
    is_plainer = (better.cumulative, better.is_power) < (worse.cumulative, worse.is_power)
    return is_plainer and (same_way or not worse.channel)


def _clash(quantity: Quantity, other: Quantity, other_is_stated: bool) -> bool:
    """Return whether two columns might hold the same energy. One that is stated adds to others."""
    if quantity.column == other.column:
        return False
    if "net" in (_direction(quantity), _direction(other)):
        return True
    return quantity.channel == other.channel and not other_is_stated


def _question_rival(table: Table, quantity: Quantity, rival: Quantity) -> None:
    name = table.name(quantity.column)
    problem = (
        f"Cannot tell how '{name}' combines with '{table.name(rival.column)}'. "
        "Columns that are given one direction are added up."
    )
    table.unknown(quantity.column, problem, direction_choices(name))


def _account_for_spare(table: Table, spare: Quantity, kept: list[Quantity], compare: bool) -> None:
    """Account for a column of energy that is not read: it must repeat what is read."""
    name = table.name(spare.column)
    plainer = [quantity for quantity in kept if _says_more(quantity, spare)]
    is_directed = spare.channel or spare.says_use
    if content_of(table, spare.column) is Content.BLANK:
        table.leave(spare.column, "it is blank")
    elif plainer:
        kind = "register" if spare.cumulative else "power"
        table.leave(spare.column, f"the {kind} of what '{table.name(plainer[0].column)}' holds")
    elif compare and _repeats(table, spare, kept):
        table.leave(spare.column, "it follows from the columns that are read")
    elif not spare.unit and not is_directed and re.search("(?i)read|demand|power", name):
        table.leave(spare.column, "a register or a power without a unit")
    else:
        read = " and ".join(f"'{table.name(quantity.column)}'" for quantity in kept)
        problem = f"Cannot tell whether '{name}' counts beside {read}."
        table.unknown(spare.column, problem, direction_choices(name))


def _repeats(table: Table, spare: Quantity, kept: list[Quantity]) -> bool:
    """Return whether a column is the net or the sum of those that are read, or a side of one."""
    columns = [spare, *kept]
    numbers = read_numbers(table, [quantity.column for quantity in columns])
    known_unit = next((quantity.unit for quantity in columns if quantity.unit), "kwh")
    values, *parts = (
        np.nan_to_num(column.to_numpy()) * TO_KILO[quantity.unit or known_unit]
        for quantity, column in zip(columns, numbers, strict=True)
    )
    signs = [-1 if _direction(quantity) == "export" else 1 for quantity in kept]
    net = np.dot(signs, parts)
    if spare.channel or says(table.headers[spare.column], USE):
        # Only a signed column has two sides. Equal columns of one direction may be two tariffs.
        is_signed = len(kept) == 1 and _direction(kept[0]) == "net"
        side = -net if spare.channel == "export" else net
        candidates = [side.clip(min=0)] if is_signed else []
    else:
        candidates = [net, -net, np.sum(parts, axis=0)]
    tolerance = ROUNDING_SHARE * np.abs(values).max(initial=0)
    fits = [np.allclose(values, candidate, rtol=0, atol=tolerance) for candidate in candidates]
    if any(fits):
        table.scope.agree(f"how '{table.name(spare.column)}' is worked out", fits.index(True))
    return any(fits)


def _of_one_kind(table: Table, kept: list[Quantity]) -> list[Quantity]:
    """Keep registers or interval energy, and ask about the other: the two are timed differently."""
    if table.file.layout.cumulative is not None:
        return kept
    active = [quantity for quantity in kept if not quantity.reactive] or kept
    cumulative = all(quantity.cumulative for quantity in active)
    # Beside registers, a reactive column is one too, whatever its header says.
    same = [quantity for quantity in kept if cumulative or not quantity.cumulative]
    for quantity in kept:
        if quantity not in same:
            problem = (
                f"'{table.name(quantity.column)}' is a register, which cannot be read beside "
                "interval energy. To bill it, deliver it in a file of its own."
            )
            table.unknown(quantity.column, problem)
    return [replace(quantity, cumulative=cumulative) for quantity in same]


def _first_numbers(table: Table, roles: Roles) -> Quantity:
    """Return the column to go on with where no header names the values."""
    numeric = [
        column
        for column in without_role(table, roles)
        if content_of(table, column) is Content.NUMBER or unit_in(table.headers[column])
    ]
    likely = [column for column in numeric if not why_harmless(table, column, Content.NUMBER)]
    if not numeric:
        problem = f"Cannot tell the values among {listed(table)}."
        raise table.file.undeclared(problem, 'columns.value = "..."')
    return _assumed(table, [*likely, *numeric][0])


def _assumed(table: Table, column: int) -> Quantity:
    """Ask what a column holds, and go on with it as the values."""
    name = table.name(column)
    table.unknown(column, f"Cannot tell what '{name}' holds.", direction_choices(name))
    return _as_written(table.headers[column], column)
