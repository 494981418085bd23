"""Numbers as people write them, with the decimal mark settled once for a whole table."""

from collections.abc import Sequence
from typing import Literal

import polars as pl

from gridsettle.readers.tabular.scope import Scope
from gridsettle.readers.tabular.tables import Table
from gridsettle.site.questions import choices_of

MISSING = ["-", "--", "n/a", "#n/a", "na", "n/e", "nan", "null", "none"]
PLAIN = r"(\d+{mark}?\d*|{mark}\d+)([eE][+-]?\d+)?"
GROUPED = r"[1-9]\d{{0,2}}({group}\d{{3}})+({mark}\d*)?"


def _spelling(mark: str, group: str) -> str:
    """Return the pattern of a number with this decimal mark, and this mark between thousands."""
    return rf"^[+-]?({PLAIN}|{GROUPED})$".format(mark=mark, group=group)


WITH_POINT = _spelling(r"\.", ",")
WITH_COMMA = _spelling(",", r"\.")


def read_numbers(table: Table, columns: Sequence[int]) -> list[pl.Series]:
    """Return each column as floats: null for a blank cell, and NaN for no finite number."""
    text_columns = [column for column in columns if not table.column(column).dtype.is_numeric()]
    parsed = {}
    if text_columns:
        cells = pl.concat([table.column(column).cast(pl.String) for column in text_columns])
        numbers = _parse(table, cells, text_columns)
        height = table.cells.height
        parsed = {
            column: numbers.slice(index * height, height)
            for index, column in enumerate(text_columns)
        }
    return [
        _finite(parsed[column] if column in parsed else _typed(table.column(column)))
        for column in columns
    ]


def _typed(cells: pl.Series) -> pl.Series:
    return cells.cast(pl.Float64).fill_nan(None)


def _finite(numbers: pl.Series) -> pl.Series:
    """Turn infinities into NaN."""
    infinite = numbers.is_infinite()
    return numbers.set(infinite, float("nan")) if infinite.any() else numbers


def _parse(table: Table, cells: pl.Series, columns: Sequence[int]) -> pl.Series:
    """Return the numbers in `cells`, which are the text of these columns end to end."""
    # Whoever writes semicolons or types into a workbook may well group thousands with points.
    point_is_usual = table.delimiter != ";" and table.file.format != "excel"
    mark = table.file.layout.decimal
    plain = cells.cast(pl.Float64, strict=False)
    is_plain = plain.null_count() == cells.null_count()
    not_plain = f"a number that is not plain in columns {columns}"
    against_point = f"a number that casts doubt on the point in columns {columns}"
    if is_plain and (mark == "." or (not mark and point_is_usual)):
        # Beside other spellings, a comma may put the point in doubt, and "-nan" is no blank.
        beside_comma = not mark and table.scope.anywhere(against_point, False)
        has_odd_nan = not cells.filter(plain.is_nan()).str.to_lowercase().is_in(MISSING).all()
        beside_others = table.scope.anywhere(not_plain, False, matters=has_odd_nan)
        if not beside_comma and not (has_odd_nan and beside_others):
            return plain.fill_nan(None)

    forms = _read_both_ways(cells)
    table.scope.anywhere(not_plain, not is_plain, matters=False)
    point = pl.col("point")
    comma = pl.col("comma")
    with_comma = forms.filter(
        pl.col("text").str.contains(",") | (comma.is_not_null() & point.is_null())
    )
    table.scope.anywhere(against_point, with_comma.height, matters=False)
    doubtful = forms.filter(point != comma)
    if not mark:
        mark = _evident_mark(table.scope, columns, forms, doubtful, point_is_usual)
        if not mark and doubtful.height:
            cell, _, as_point, as_comma = doubtful.row(0)
            column, index = divmod(cells.index_of(cell) or 0, table.cells.height)
            table.ask(
                f"{table.headers[columns[column]]} is '{cell}', which is {as_point:g} with a "
                f"decimal point and {as_comma:g} with a decimal comma. Nothing else in the file "
                "settles which.",
                *choices_of("decimal", ".", ","),
                row=table.rows[index],
            )
    value = pl.coalesce(comma, point) if mark == "," else pl.coalesce(point, comma)
    blank = pl.col("cell").str.to_lowercase().is_in(MISSING)
    forms = forms.select("cell", value=pl.when(~blank).then(value.fill_null(float("nan"))))
    return cells.replace_strict(
        forms["cell"], forms["value"], default=None, return_dtype=pl.Float64
    )


def _read_both_ways(cells: pl.Series) -> pl.DataFrame:
    """Return each distinct `cell`, its bare `text`, and its value by `point` and by `comma`."""
    text = pl.col("text")
    return (
        cells.unique(maintain_order=True)
        .drop_nulls()
        .to_frame("cell")
        .with_columns(text=_without_decoration(pl.col("cell")))
        .with_columns(
            point=_number(text, WITH_POINT, text.str.replace_all(",", "")),
            comma=_number(text, WITH_COMMA, text.str.replace_all(r"\.", "").str.replace(",", ".")),
        )
    )


def _evident_mark(
    scope: Scope,
    columns: Sequence[int],
    forms: pl.DataFrame,
    doubtful: pl.DataFrame,
    point_is_usual: bool,
) -> Literal[".", ","] | None:
    """Return the decimal mark that the cells with only one reading show; None if they do not."""
    point = pl.col("point")
    comma = pl.col("comma")
    telling = forms.filter(~pl.col("text").str.contains("[eE]"))

    def shows(mark: str, only_reading: pl.Expr) -> bool:
        """Return whether any cell of the file can only be read with this decimal mark."""
        sign = f"a decimal {mark} in columns {columns}"
        return scope.anywhere(sign, telling.filter(only_reading).height, doubtful.height > 0)

    for_point = shows("point", point.is_not_null() & comma.is_null())
    for_comma = shows("comma", comma.is_not_null() & point.is_null())
    if for_point != for_comma:
        return "." if for_point else ","
    if point_is_usual and not for_comma and not doubtful["text"].str.contains(",").any():
        return "."
    return None


def _without_decoration(cell: pl.Expr) -> pl.Expr:
    """Strip ="...", currency signs and spaces between thousands, and put a plain minus first."""
    return (
        cell.str.replace(r'^="(.*)"$', "$1")
        .str.replace("[\u2212\u2013]", "-")
        .str.replace(r"^(-?)[$€£]\s?|\s?[$€£]$", "$1")
        .str.replace_all("(\\d)[ '\u00a0\u202f\u2019](\\d{3})", "$1$2")
        .str.replace_all("(\\d{3})[ '\u00a0\u202f\u2019](\\d{3})", "$1$2")
        .str.replace(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", "-$1$2")
    )


def _number(text: pl.Expr, spelling: str, plain: pl.Expr) -> pl.Expr:
    """Return `plain` as a float where the text has this spelling, and else null."""
    return pl.when(text.str.contains(spelling)).then(plain.cast(pl.Float64, strict=False))
