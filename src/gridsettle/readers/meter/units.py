"""The unit of a meter table's values. Its headers, its cells and site.toml must agree on it."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import polars as pl

from gridsettle.readers.tabular.contents import Content, content_of, distinct_cells
from gridsettle.readers.tabular.headers import Roles, without_role
from gridsettle.readers.tabular.leftovers import NAMES
from gridsettle.readers.tabular.tables import Table, normalise
from gridsettle.readers.tabular.words import (
    OTHER_UNITS,
    Quantity,
    quantity_of,
    says,
    shown_unit,
    unit_in,
)
from gridsettle.site.questions import choices_of

# The unit of a row whose cell names something else than energy or power.
NOT_ENERGY = "other"
USUAL_UNITS = ("kWh", "Wh", "MWh", "kW", "W", "MW")
TITLE_UNIT = re.compile(r"(?i)\b(?:units?|uom|einheit|eenheid|(?:values|energy|data) in)\W+(\w+)")


def row_units(table: Table, roles: Roles, quantities: Sequence[Quantity]) -> pl.Series | None:
    """Return the unit that each row's cells state, null where none does; None if no column does.

    Besides a column of units, that may be a label such as "Active import (kW)". Where
    headers give several units, a row has none of its own.
    """
    if len({quantity.unit for quantity in quantities} - {None}) > 1:
        if "unit" in roles.columns and all(quantity.unit for quantity in quantities):
            table.leave(roles.columns["unit"], "the headers give the units")
            return None
        if "unit" not in roles.columns:
            return None
    if (column := roles.columns.get("unit")) is not None:
        cells = table.text(column)
        units = {cell: _unit_of_cell(cell) for cell in table.labels(column)}
        is_other = any(re.fullmatch(OTHER_UNITS, normalise(cell)) for cell in units)
        if any(units.values()) or is_other or "unit" in roles.declared:
            table.use(column, "the value's unit")
            named = {cell: unit or NOT_ENERGY for cell, unit in units.items()}
            return cells.replace_strict(named, default=None, return_dtype=pl.String)
    for column in _label_columns(table, roles):
        labels = distinct_cells(table, column)
        is_channel = column == roles.columns.get("channel")
        units = {cell: unit_in(cell) for cell in labels if is_channel or _is_label(cell)}
        if any(units.values()):
            if not is_channel:
                table.use(column, "the value's unit")
            return table.text(column).replace_strict(units, default=None, return_dtype=pl.String)
    return None


def _unit_of_cell(cell: str) -> str | None:
    # A unit "per interval" or "per hour" is that unit, or one that cannot be told from it.
    return unit_in(cell) if not re.search(r"(?i)/|\bper\b|\d", cell) else None


def _is_label(cell: str) -> bool:
    """Return whether a cell names a quantity, and not something like a tariff "below 50 kW"."""
    return bool(quantity_of(cell)) or not re.search(r"\d", cell)


def _label_columns(table: Table, roles: Roles) -> list[int]:
    """Return the channel's column, and those of text that may describe a row's value."""
    described = [
        column
        for column in without_role(table, roles)
        if not says(table.headers[column], NAMES) and content_of(table, column) is Content.TEXT
    ]
    return [roles.columns["channel"], *described] if "channel" in roles.columns else described


def with_unit(table: Table, quantity: Quantity, stated: pl.Series | None) -> Quantity:
    """Settle the unit of a column. It then holds for the rows that state none, and may be None.

    `stated` has the rows' own units. Any two statements that differ refuse the file.
    """
    file = table.file
    name = table.name(quantity.column)
    declared = file.layout.unit.lower() if file.layout.unit else None
    if quantity.reactive and "var" not in (declared or ""):
        declared = None
    in_rows = set()
    if stated is not None and not quantity.reactive:
        in_rows = set(stated.unique().drop_nulls()) - {NOT_ENERGY}
    if file.as_issued:
        return replace(quantity, unit=declared or quantity.unit)

    titles = (TITLE_UNIT.search(title) for title in table.titles)
    in_titles = {unit for found in titles if found and (unit := unit_in(found[1]))}
    if quantity.unit:
        _require_agreement(table, quantity.unit, f"The header '{name}'", in_rows, "its rows say")
    if declared:
        own = [quantity.unit] if quantity.unit else in_rows or in_titles
        _require_agreement(table, declared, "site.toml", own, f"for '{name}' the file says")
    unit = quantity.unit or declared
    if not unit and stated is None:
        table.file.ask(
            f"The unit of '{name}' is not given."
            + "".join(f" A title row names {shown_unit(unit)}." for unit in sorted(in_titles)),
            *choices_of("unit", *USUAL_UNITS),
        )
        unit = "kwh"
    return replace(quantity, unit=unit)


def _require_agreement(
    table: Table, unit: str, source: str, others: Iterable[str], their_source: str
) -> None:
    """Refuse a file in which a unit is contradicted. Reactive rows may stand among active ones."""
    others = sorted(others)
    same_kind = [other for other in others if ("var" in other) == ("var" in unit)]
    differing = [other for other in same_kind or others if other != unit]
    if differing:
        raise table.file.error(
            f"{source} gives the unit {shown_unit(unit)}, but {their_source} "
            f"{shown_unit(differing[0])}.",
            "Remove or correct the one that is wrong. In site.toml, that may be a pattern that "
            "covers too many files.",
        )
