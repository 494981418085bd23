"""The factor from a table's prices to the site's currency per MWh."""

import re

import polars as pl

from gridsettle.readers.files import InputFile
from gridsettle.readers.prices.money import PER_MWH, PriceUnit, price_unit
from gridsettle.readers.tabular.contents import Content, content_of, distinct_cells
from gridsettle.readers.tabular.headers import Roles, without_role
from gridsettle.readers.tabular.tables import Table
from gridsettle.readers.tabular.words import shown_unit
from gridsettle.site.questions import choices_of

RATE = re.compile(r"(?i)\S*\s*(/|per )\s*[kmg]?wh")
MAX_UNITS = 20
PARTS = {"whole": 1, "hundredths": 100, "thousandths": 1000}
CONTRADICTION = "Remove or correct the one that is wrong."


def require_currency(file: InputFile, currency: str, row: int | None = None) -> None:
    """Refuse prices that are not in the site's currency."""
    if currency.upper() != file.settings.currency:
        raise file.error(
            f"Its prices are in {currency}, and the site settles in {file.settings.currency}.",
            "Convert them, or correct the currency in site.toml.",
            row,
        )


def is_in_currency(file: InputFile, unit: PriceUnit) -> bool:
    """Return whether all that a unit says of its currency fits the site's."""
    return all(file.settings.currency in codes for codes in unit.currencies.values())


def price_factors(table: Table, roles: Roles, column: int, header: str) -> pl.Series:
    """Return each row's factor to whole currency per MWh.

    The prices' `header`, the signs in their `column`, the title rows, the row's own cells and
    site.toml may each say part of the unit. They must agree.
    """
    signs = table.column(column).cast(pl.String).str.extract("([$€£])").unique().drop_nulls()
    in_titles = (found[0] for title in table.titles if (found := RATE.search(title)))
    common = [header, *sorted(signs), *in_titles]
    columns = _unit_columns(table, roles)
    if not columns:
        factor = _factor(table.file, common)
        return pl.repeat(factor, table.cells.height, dtype=pl.Float64, eager=True)
    cells = pl.DataFrame([table.text(column) for column in columns])
    distinct = cells.unique(maintain_order=True)
    if distinct.height > MAX_UNITS:
        raise table.file.error(f"It names more than {MAX_UNITS} units.", "Check its columns.")
    factors = [_factor(table.file, [*common, *filter(None, row)]) for row in distinct.rows()]
    by_cells = distinct.with_columns(factor=pl.Series(factors, dtype=pl.Float64))
    return cells.join(by_cells, cells.columns, "left", nulls_equal=True, maintain_order="left")[
        "factor"
    ]


def _unit_columns(table: Table, roles: Roles) -> list[int]:
    """Return the columns that give a row's unit or currency, and account for them."""
    columns = [roles.columns[role] for role in ("unit", "currency") if role in roles.columns]
    for column in without_role(table, roles):
        cells = distinct_cells(table, column)
        is_text = content_of(table, column) is Content.TEXT
        if is_text and all(RATE.fullmatch(cell) or _is_currency(cell) for cell in cells):
            columns.append(column)
    for column in columns:
        table.use(column, "the price's unit or currency")
    if "currency" in roles.columns:
        for cell in distinct_cells(table, roles.columns["currency"]):
            if not price_unit(cell).currencies:
                require_currency(table.file, cell)
    return columns


def _is_currency(cell: str) -> bool:
    return cell.isupper() and cell in price_unit(cell).currencies


def _factor(file: InputFile, texts: list[str]) -> float:
    """Return the factor for prices of which these texts speak. The first is their header."""
    units = {text: price_unit(text) for text in texts}
    for unit in units.values():
        for name, codes in unit.currencies.items():
            if file.settings.currency not in codes:
                require_currency(file, codes[0] if len(codes) == 1 else f"'{name}'")
    return _per_mwh(file, units) / _parts_of_whole(file, units)


def _per_mwh(file: InputFile, units: dict[str, PriceUnit]) -> float:
    """Return how many of the unit of energy that the prices are per make a MWh."""
    stated = {unit.energy: f"'{text}'" for text, unit in units.items() if unit.energy}
    if file.layout.unit:
        declared = {file.layout.unit.lower(): "site.toml"}
        stated = declared if file.as_issued else declared | stated
    if len(stated) > 1:
        (first, source), (second, other), *_ = stated.items()
        raise file.error(
            f"{source} gives prices per {shown_unit(first)}, "
            f"but {other} says {shown_unit(second)}.",
            CONTRADICTION,
        )
    if (energy := next(iter(stated), None)) not in PER_MWH:
        file.ask(
            f"{' with '.join(map(repr, units))} does not say whether the price is per MWh or per "
            "kWh.",
            *choices_of("unit", "MWh", "kWh"),
        )
    return PER_MWH.get(energy or "", 1.0)


def _parts_of_whole(file: InputFile, units: dict[str, PriceUnit]) -> int:
    """Return how many of the prices' unit of money make a whole of the currency."""
    declared = file.layout.money
    choices = choices_of("money", *PARTS)
    for text, unit in units.items():
        if unit.strange and not declared:
            problem = f"Cannot tell what '{unit.strange}' in '{text}' says of the prices' unit."
            file.ask(problem, *choices)

    # Beside "ct/kWh", a bare "EUR" only names the currency.
    stated = {
        "hundredths" if unit.hundredths else "whole": f"'{text}'"
        for text, unit in units.items()
        if unit.hundredths or (unit.currencies and unit.energy and not unit.strange)
    }
    if declared:
        stated = {declared: "site.toml"} | stated
    if len(stated) > 1:
        (first, source), (second, other), *_ = stated.items()
        raise file.error(
            f"{source} gives the prices' money as {first}, but {other} as {second}.", CONTRADICTION
        )
    if not stated and all(unit.energy != "mwh" for unit in units.values()):
        currency = file.settings.currency
        file.assume(f"Unless you choose, its prices are in whole {currency}.", *choices)
    return PARTS[next(iter(stated), "whole")]
