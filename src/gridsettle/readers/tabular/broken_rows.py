"""Rows that do not fit under the header: shifted cells, stray remarks and a second header."""

import polars as pl

from gridsettle.errors import counted
from gridsettle.readers.tabular.contents import NUMBER
from gridsettle.readers.tabular.headers import TIME_ROLES, meaning_of
from gridsettle.readers.tabular.scope import Tally
from gridsettle.readers.tabular.tables import ROW, Table

MAX_ROWS_SEARCHED = 1000
# A column without a header is one of its own if so many of the rows have a number in it.
OWN_COLUMN_SHARE = 0.9


def shifted_rows(table: Table) -> pl.Series:
    """Return, for each row, whether an unquoted delimiter may have pushed cells past the header.

    A word to the right of the header is a remark, unless the row also has what looks like a number
    cut in two at its decimal comma. Those columns are accounted for.
    """
    beyond = [
        column
        for column, _ in table.open_columns()
        if column in table.beyond_headers and table.sample(column).count()
    ]
    if not beyond:
        return pl.repeat(False, table.cells.height, eager=True)
    cut = _has_cut_number(table)
    shifted = pl.repeat(False, table.cells.height, eager=True)
    for column in beyond:
        cells = table.column(column).cast(pl.String)
        is_number = cells.str.contains(f"^(?:{NUMBER.pattern})$").fill_null(False)
        if is_number.sum() >= OWN_COLUMN_SHARE * cells.len():
            table.scope.require_whole("it has a column of numbers without a header")
            continue
        pushed = is_number | (cells.is_not_null() & cut)
        shifted |= pushed
        table.leave(column, "stray cells to the right of the header")
        _note_remarks(table, column, cells.is_not_null() & ~pushed)
    return shifted


def _note_remarks(table: Table, column: int, is_remark: pl.Series) -> None:
    remarks = table.cells.select(ROW, pl.col(str(column)).cast(pl.String)).filter(is_remark)
    here = Tally(remarks.height, remarks.sort(ROW).row(0)) if remarks.height else Tally(0)
    times, (_, first) = table.scope.tally(f"remarks in column {column}", here)
    if times:
        table.file.notes.append(
            f"To the right of the header it has {counted(times, 'remark')}, such as "
            f"'{first[:40]}'. Those rows are read as usual."
        )


def _has_cut_number(table: Table) -> pl.Series:
    """Return, for each row, whether a whole number is followed by a cell of digits."""
    if table.delimiter != ",":
        return pl.repeat(False, table.cells.height, eager=True)
    pairs = (
        pl.col(str(column)).str.contains(r"^-?\d+$")
        & pl.col(str(column + 1)).str.contains(r"^\d+$")
        for column in range(table.beyond_headers.start)
    )
    return table.cells.select(pl.any_horizontal(pairs).fill_null(False)).to_series()


def refuse_second_header(table: Table, rejects: pl.DataFrame | None) -> None:
    """Refuse a table if one of its rejected rows is the header of another.

    The rows below it would be read under the first header, in its unit and direction.
    """
    if rejects is None or table.file.as_issued:
        return
    untimed = rejects.filter(pl.col("interval_start").is_null())[ROW]
    # A batch is in order of meter, and must search at least the rows that the whole file would.
    untimed = (untimed.unique().sort() if table.scope.is_batch else untimed).head(MAX_ROWS_SEARCHED)
    last_row = table.scope.last_row or table.rows[-1]
    text = table.cells.filter(pl.col(ROW).is_in(untimed.implode())).select(ROW, pl.col(pl.String))
    for row, *cells in text.rows():
        roles = {meaning.role for cell in cells if cell and (meaning := meaning_of(cell))}
        if roles & set(TIME_ROLES) and sum(map(bool, cells)) > 1 and row < last_row:
            raise table.file.error(
                f"Another table starts here, under {', '.join(filter(None, cells))[:200]}.",
                "Deliver one table to a file.",
                row,
            )
