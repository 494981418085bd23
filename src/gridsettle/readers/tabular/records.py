"""The tables that people type, read against their contracts."""

import re
from collections.abc import Sequence
from difflib import get_close_matches

import polars as pl

from gridsettle.data_contracts.base import Column, Contract, describe, violations
from gridsettle.errors import SettlementError, suggest
from gridsettle.readers.files import InputFile
from gridsettle.readers.tabular.clock import LAST_YEAR, to_instants
from gridsettle.readers.tabular.numbers import MISSING, read_numbers
from gridsettle.readers.tabular.stamps import read_stamps
from gridsettle.readers.tabular.tables import ROW, Table, normalise, read_table

NEAR_MISS = 0.85
# Only a formula, or text beyond ASCII, can differ from what it stands for.
MAY_BE_DRESSED = r"^=|[^\x00-\x7f]"
TRUTH = {
    **dict.fromkeys(["true", "yes", "y", "1", "closed", "wahr", "vrai", "verdadero"], True),
    **dict.fromkeys(["false", "no", "n", "0", "open", "falsch", "faux", "falso"], False),
}


def read_records(
    file: InputFile, contract: type[Contract], series: str | None = None, *, passed: bool = False
) -> pl.DataFrame:
    """Return the contract's columns and each row's number. The first bad cell refuses the file.

    `series` names a column that groups rows into time series, whose order resolves the hour that
    the clocks repeat. `passed` says that this very file has met the contract's rules before.
    """
    columns = [column for column in describe(contract).columns if not column.lenient]
    table = _table(file, contract)
    position = _positions(table, columns)
    if (overflowing := table.overflowing().index_of(True)) is not None:
        raise file.error(
            "The row has more cells than the header.",
            "Put quotes around a cell that holds the delimiter, such as a decimal comma.",
            table.rows[overflowing],
        )

    present = [column for column in columns if column.name in position]
    numeric = [column.name for column in present if column.dtype == pl.Float64]
    number_columns = [position[name] for name in numeric]
    values = dict(zip(numeric, read_numbers(table, number_columns), strict=True))
    dated = [column.name for column in present if column.dtype == pl.Datetime]
    stamps = read_stamps(table, [table.column(position[name]) for name in dated])
    values |= dict(zip(dated, stamps, strict=True))
    groups = column_text(table, position[series]).rank("dense") if series else table.rows
    for column in present:
        parsed = values.get(column.name)
        values[column.name] = _cells(table, position[column.name], column, parsed, groups)
    frame = table.cells.select(ROW).with_columns(
        pl.lit(values.get(column.name)).cast(column.dtype).alias(column.name) for column in columns
    )
    lenient = [column for column in describe(contract).columns if column.lenient]
    frame = frame.with_columns(pl.lit(None, column.dtype).alias(column.name) for column in lenient)
    if not passed:
        _require_contract(table, contract, frame, position)
    return frame.with_columns(_lenient_cells(table, column, number_columns) for column in lenient)


def _require_contract(
    table: Table, contract: type[Contract], frame: pl.DataFrame, position: dict[str, int]
) -> None:
    """Refuse the first cell that breaks a rule of the contract."""
    columns = describe(contract).columns
    if broken := next(iter(violations(contract, frame.drop(ROW))), None):
        column = next(column for column in columns if column.name == broken.column)
        rule = re.sub(r"\((.*)\)", r" \1", broken.rule).replace("_", " ")
        remedy = (
            suggest(str(broken.value), column.choices) if column.choices else f"It must be {rule}."
        )
        if broken.rule == "not_nullable":
            remedy = f"Fill it in: {column.meaning}"
        raise _bad_cell(table, position[column.name], broken.index or 0, remedy)


def column_text(table: Table, position: int) -> pl.Series:
    """Return `table.text(position)`, without looking at each of a million plain ids in Python."""
    cells = table.column(position)
    is_plain = (
        cells.dtype == pl.String
        and table.file.format != "excel"
        and not cells.str.contains(MAY_BE_DRESSED).any()
    )
    return cells if is_plain else table.text(position)


def has_column(file: InputFile, contract: type[Contract], name: str) -> bool:
    """Return whether a file, read as this contract's table, has a column of this name."""
    return normalise(name) in map(normalise, _table(file, contract).headers)


def unread_header(file: InputFile, contract: type[Contract], name: str) -> str | None:
    """Return the header that was probably meant as a lenient column, and was not read as it.

    That is a near miss of its name, or the name itself where two columns have it.
    """
    return _unread_header(_table(file, contract), name)


def _table(file: InputFile, contract: type[Contract]) -> Table:
    """Read the table under the row that has most of the contract's headers."""
    known = {normalise(column.name) for column in describe(contract).columns}
    return read_table(file, lambda cells: len(known & {normalise(cell) for cell in cells}))


def _unread_header(table: Table, name: str) -> str | None:
    headers = [normalise(header) for header in table.headers]
    if headers.count(normalise(name)) == 1:
        return None
    near = get_close_matches(normalise(name), headers, n=1, cutoff=NEAR_MISS)
    return table.headers[headers.index(near[0])] if near else None


def _lenient_cells(table: Table, column: Column, number_columns: list[int]) -> pl.Expr:
    """Return a lenient column's values, which never refuse the file.

    `number_columns` help to settle the decimal mark.
    """
    headers = [normalise(header) for header in table.headers]
    blank = pl.lit(None, column.dtype).alias(column.name)
    if header := _unread_header(table, column.name):
        table.file.notes.append(
            f"The column '{header}' is not read. If it is meant as {column.name}, "
            "give it that header, and give it to no other column."
        )
        return blank
    if normalise(column.name) not in headers:
        return blank
    position = headers.index(normalise(column.name))
    text = column_text(table, position)
    if column.dtype != pl.Float64:
        return pl.lit(text).alias(column.name)
    try:
        numbers = pl.lit(read_numbers(table, [position, *number_columns])[0])
    except SettlementError:
        # The decimal mark is in doubt, so only digits alone can be trusted.
        whole = pl.lit(text).cast(pl.Int64, strict=False).cast(pl.Float64)
        numbers = pl.when(pl.lit(text).is_not_null()).then(whole.fill_null(float("nan")))
    return numbers.alias(column.name)


def _positions(table: Table, columns: Sequence[Column]) -> dict[str, int]:
    """Return where each column is, and refuse one that is doubled, misspelt or lacking."""
    names = {normalise(column.name): column.name for column in columns}
    position: dict[str, int] = {}
    for index, header in enumerate(table.headers):
        name = names.get(normalise(header))
        if name and position.setdefault(name, index) != index:
            raise table.file.error(f"Two columns are headed {name}.", "Remove one.")
    others = {
        normalise(header): header
        for header in table.headers
        if header and normalise(header) not in names
    }
    for column in columns:
        if column.name in position:
            continue
        # Other columns are the user's own, but a misspelt optional one must not pass for that.
        if near := get_close_matches(normalise(column.name), others, n=1, cutoff=NEAR_MISS):
            raise table.file.error(
                f"Unknown column '{others[near[0]]}'.", f"Did you mean '{column.name}'? Rename it."
            )
        if not column.nullable:
            required = ", ".join(column.name for column in columns if not column.nullable)
            raise table.file.error(
                f"There is no column {column.name}.", f"The table needs the columns {required}."
            )
    return position


def _cells(
    table: Table, position: int, column: Column, parsed: pl.Series | None, series: pl.Series
) -> pl.Series:
    """Return a column's values in its type, and refuse the first that cannot be read.

    `parsed` holds the numbers or stamps of a column of those, read with the table's others.
    """
    if parsed is not None and column.dtype == pl.Float64:
        cells = parsed
        bad = parsed.is_nan()
        remedy = "Write a number, without a unit."
    elif parsed is not None:
        cells = to_instants(parsed, series, table.file.timezone)
        # Registries often write "no end" as the year 9999.
        endless = (parsed.struct["wall"].dt.year() > LAST_YEAR) & (column.name == "valid_to")
        bad = _is_filled(_words(table, position)) & cells.is_null() & ~endless.fill_null(False)
        remedy = "Write a date as YYYY-MM-DD, with a time if you need one that exists on that day."
    elif column.dtype == pl.Boolean:
        words = _words(table, position)
        cells = words.replace_strict(TRUTH, default=None, return_dtype=pl.Boolean)
        bad = _is_filled(words) & cells.is_null()
        remedy = "Write true or false."
    elif column.choices:
        return _words(table, position).str.replace_all(r"[\s-]+", "_")
    else:
        return column_text(table, position)
    if (index := bad.index_of(True)) is not None:
        raise _bad_cell(table, position, index, remedy)
    return cells


def _words(table: Table, position: int) -> pl.Series:
    return column_text(table, position).str.to_lowercase()


def _is_filled(words: pl.Series) -> pl.Series:
    return words.is_not_null() & ~words.is_in(MISSING)


def _bad_cell(table: Table, position: int, index: int, remedy: str) -> SettlementError:
    """Return the refusal of a cell, naming its row by the id in the first column."""
    cell = column_text(table, position)[index]
    owner = column_text(table, 0)[index]
    subject = table.headers[position] + (f" of {owner}" if position and owner else "")
    problem = f"{subject} is blank." if cell is None else f"{subject} cannot be '{cell}'."
    return table.file.error(problem, remedy, table.rows[index])
