"""Find the delimiter of a text, and split its lines into cells."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence

import duckdb
import polars as pl

from gridsettle import sql
from gridsettle.errors import SettlementError
from gridsettle.readers.files import InputFile

MAX_COLUMNS = 2_000
MAX_TITLE_ROWS = 50
DELIMITER_CHARACTERS = 1_000_000
BLANKS = " \t\n\u00a0\u200b\ufeff"

# How much a row of cells looks like the header that the caller expects; zero if not at all.
HeaderScore = Callable[[Sequence[str]], float]


def find_delimiter(text: str, score: HeaderScore) -> tuple[str, int]:
    """Return a text's delimiter, and the length of an opening such as "sep=;" that states it."""
    if stated := re.match(r'(?i)"?sep=(.)"?[,;\t]*(?=\n)', text):
        return stated[1], stated.end()
    return _likeliest_delimiter(text, score), 0


def cells_needed(text: str, delimiter: str) -> int:
    """Return a number of columns that holds any line, and leaves the last one blank."""
    return max(line.count(delimiter) for line in text.split("\n")) + 2


def split_cells(
    file: InputFile, text: str, delimiter: str, width: int, most_usual: int = MAX_COLUMNS
) -> pl.DataFrame:
    """Return a row of cells for each record of a text that ends with a line break, even if blank.

    The usual row is taken to have no more than `most_usual` cells.
    """
    # DuckDB skips blank lines, which would shift every row number after them.
    text = re.sub(r"\n(?=\n)", f"\n{delimiter}", delimiter + text if text[:1] == "\n" else text)
    path = file.scratch_path()
    path.write_bytes(text.encode())
    parameters = {
        "path": sql.exact_path(path),
        "columns": {str(index): "VARCHAR" for index in range(width)},
        "delimiter": delimiter,
        "parallel": '"' not in text,
    }
    lines = text.count("\n")
    del text
    try:
        with sql.connect(file.scratch) as connection:
            cells = sql.fetch(connection, "ingest/read_text_table", **parameters)
    except duckdb.InvalidInputException as error:
        line = re.search(r"Line: (\d+)", str(error))
        raise _stray_quote(file, int(line[1]) if line else None) from None
    finally:
        path.unlink()
    if cells.height != lines:
        _require_every_line(file, cells, lines, delimiter, most_usual)
    return cells


def _require_every_line(
    file: InputFile, cells: pl.DataFrame, lines: int, delimiter: str, most_usual: int
) -> None:
    """Refuse a file whose lines are not all accounted for by its rows.

    A cell may hold a line break, but a stray quote must not swallow the rows after it.
    """
    text = pl.all().fill_null("")
    breaks = cells.select(pl.sum_horizontal(text.str.count_matches("\n"))).to_series()
    inside = pl.when(text.str.contains("\n")).then(text.str.count_matches(delimiter, literal=True))
    delimiters = cells.select(pl.max_horizontal(inside)).to_series()
    usual = cells.select(pl.sum_horizontal(pl.all().is_not_null()).median()).item() or 0
    if (index := (delimiters >= max(min(usual, most_usual) - 1, 1)).index_of(True)) is not None:
        raise _stray_quote(file, index + 1)
    if cells.height + breaks.sum() != lines:
        raise _stray_quote(file, cells.height + 1)


def _stray_quote(file: InputFile, row: int | None) -> SettlementError:
    return file.error(
        "A quotation mark is not closed or is out of place, or the row is too long.",
        "Put quotes around the whole cell, and double those inside it.",
        row,
    )


def _likeliest_delimiter(text: str, score: HeaderScore) -> str:
    """Return the delimiter that gives the best header, and then the most rows of one width."""
    lines = text[:DELIMITER_CHARACTERS].split("\n", MAX_TITLE_ROWS + 10)[: MAX_TITLE_ROWS + 10]

    def merit(delimiter: str) -> tuple[float, int]:
        """Return the best header's score, and how many rows have the commonest width."""
        rows = [next(csv.reader([line[:100_000]], delimiter=delimiter), []) for line in lines]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        best = max(score([cell.strip(BLANKS) for cell in row]) for row in rows)
        return best, max(widths.values(), default=0)

    return max(";\t|,", key=merit)
