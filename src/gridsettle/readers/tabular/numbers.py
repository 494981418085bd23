"""Numbers as people write them, with the decimal mark settled once for a whole table."""

from collections.abc import Sequence

import polars as pl

from gridsettle.readers.tabular.tables import Table

MISSING = ["-", "--", "n/a", "#n/a", "na", "n/e", "nan", "null", "none"]
PLAIN = r"(\d+{mark}?\d*|{mark}\d+)([eE][+-]?\d+)?"
GROUPED = r"[1-9]\d{{0,2}}({group}\d{{3}})+({mark}\d*)?"


def _spelling(mark: str, group: str) -> str:
    return rf"^[+-]?({PLAIN}|{GROUPED})$".format(mark=mark, group=group)


WITH_POINT, WITH_COMMA = _spelling(r"\.", ","), _spelling(",", r"\.")


def read_numbers(table: Table, columns: Sequence[int]) -> list[pl.Series]:
    """A blank cell gives null, and one that is not a finite number gives NaN."""
    text = [at for at in columns if not table.column(at).dtype.is_numeric()]
    parsed = {}
    if text:
        cells = pl.concat([table.column(at).cast(pl.String) for at in text])
        numbers = _parse(table, cells, text)
        height = table.cells.height
        parsed = {at: numbers.slice(index * height, height) for index, at in enumerate(text)}
    return [_finite(parsed[at] if at in parsed else _typed(table.column(at))) for at in columns]


def _typed(cells: pl.Series) -> pl.Series:
    return cells.cast(pl.Float64).fill_nan(None)


def _finite(numbers: pl.Series) -> pl.Series:
    infinite = numbers.is_infinite()
    return numbers.set(infinite, float("nan")) if infinite.any() else numbers


def _parse(table: Table, cells: pl.Series, columns: Sequence[int]) -> pl.Series:
    # Whoever writes semicolons or types into a workbook may well group thousands with points.
    point_is_usual = table.delimiter != ";" and table.file.format != "excel"
    mark = table.file.layout.decimal
    plain = cells.cast(pl.Float64, strict=False)
    if plain.null_count() == cells.null_count() and (mark == "." or (not mark and point_is_usual)):
        return plain.fill_nan(None)

    text = pl.col("text")
    forms = (
        cells.unique(maintain_order=True)
        .drop_nulls()
        .to_frame("cell")
        .with_columns(text=_without_decoration(pl.col("cell")))
        .with_columns(
            point=_number(text, WITH_POINT, text.str.replace_all(",", "")),
            comma=_number(text, WITH_COMMA, text.str.replace_all(r"\.", "").str.replace(",", ".")),
        )
    )
    point, comma = pl.col("point"), pl.col("comma")
    doubtful = forms.filter(point != comma)
    if not mark and doubtful.height:
        telling = forms.filter(~text.str.contains("[eE]"))
        for_point = telling.filter(point.is_not_null() & comma.is_null()).height
        for_comma = telling.filter(comma.is_not_null() & point.is_null()).height
        if bool(for_point) != bool(for_comma):
            mark = "." if for_point else ","
        elif point_is_usual and not for_comma and not doubtful["text"].str.contains(",").any():
            mark = "."
        else:
            cell, _, as_point, as_comma = doubtful.row(0)
            column, index = divmod(cells.index_of(cell) or 0, table.cells.height)
            raise table.file.undeclared(
                f"{table.headers[columns[column]]} is '{cell}', which is {as_point:g} with a "
                f"decimal point and {as_comma:g} with a decimal comma. Nothing else in the file "
                "settles which.",
                'decimal = ","  # or "."',
                row=table.rows[index],
            )
    value = pl.coalesce(comma, point) if mark == "," else pl.coalesce(point, comma)
    blank = pl.col("cell").str.to_lowercase().is_in(MISSING)
    forms = forms.select("cell", value=pl.when(~blank).then(value.fill_null(float("nan"))))
    return cells.replace_strict(
        forms["cell"], forms["value"], default=None, return_dtype=pl.Float64
    )


def _without_decoration(cell: pl.Expr) -> pl.Expr:
    return (
        cell.str.replace(r'^="(.*)"$', "$1")
        .str.replace("[\u2212\u2013]", "-")
        .str.replace(r"^(-?)[$€£]\s?|\s?[$€£]$", "$1")
        .str.replace_all("(\\d)[ '\u00a0\u202f\u2019](\\d{3})", "$1$2")
        .str.replace_all("(\\d{3})[ '\u00a0\u202f\u2019](\\d{3})", "$1$2")
        .str.replace(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", "-$1$2")
    )


def _number(text: pl.Expr, spelling: str, plain: pl.Expr) -> pl.Expr:
    return pl.when(text.str.contains(spelling)).then(plain.cast(pl.Float64, strict=False))
