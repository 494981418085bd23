"""CSV, Excel and Parquet as one kind of table: a header, and cells with their row numbers."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

import duckdb
import polars as pl

from gridsettle import sql
from gridsettle.readers.accounts import Entry
from gridsettle.readers.files import DAMAGED, InputFile
from gridsettle.readers.tabular.delimited import (
    BLANKS,
    MAX_COLUMNS,
    MAX_TITLE_ROWS,
    HeaderScore,
    cells_needed,
    find_delimiter,
    split_cells,
)
from gridsettle.readers.tabular.excel import read_sheets
from gridsettle.readers.tabular.scope import Scope
from gridsettle.site.questions import choices_of

ROW = "source_row"
# Parquet packs so well that its size does not show how much memory its rows will take.
MAX_WHOLE_ROWS = 100_000_000


def normalise(header: str) -> str:
    """Return a header's letters and digits in lower case, so that 'Meter ID' is 'meterId'."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header).casefold())


@dataclass(frozen=True)
class Table:
    """A file's header, and the rows below it.

    Column `str(i)` of `cells` is under `headers[i]`. Cells are trimmed, and null if blank.

    titles: the rows above the header.
    filters: the columns by which site.toml selects rows.
    asks_later: whether a question is only recorded, for a reader that asks all at its end.
    fates: what has become of each column so far.
    scope: what is known of the file's other rows, if these are only a batch of them.
    """

    file: InputFile
    headers: list[str]
    cells: pl.DataFrame
    delimiter: str | None = None
    titles: Sequence[str] = ()
    filters: tuple[int, ...] = ()
    asks_later: bool = False
    fates: dict[int, Entry] = field(default_factory=dict)
    scope: Scope = field(default_factory=Scope)

    def name(self, column: int) -> str:
        """Return what people and site.toml call a column: its header, if that is its alone."""
        header = self.headers[column]
        is_first = normalise(header) and self.find(header) == column
        return header if is_first else f"column {column + 1}"

    def find(self, name: str) -> int | None:
        """Return the column with this name, or failing that with the same letters and digits."""
        if name in self.headers:
            return self.headers.index(name)
        words = [normalise(header) for header in self.headers]
        if normalise(name) and normalise(name) in words:
            return words.index(normalise(name))
        numbered = re.fullmatch(r"column ([1-9]\d{0,3})", name.lower())
        return int(numbered[1]) - 1 if numbered and int(numbered[1]) <= len(words) else None

    def open_columns(self, with_filters: bool = False) -> list[tuple[int, str]]:
        """Return each column that is neither ignored nor accounted for, with its header."""
        closed = {*self.fates, *self._ignored(), *(() if with_filters else self.filters)}
        return [pair for pair in enumerate(self.headers) if pair[0] not in closed]

    def _ignored(self) -> set[int]:
        """Return the columns under `ignore`, except those that site.toml also has read."""
        layout = self.file.layout
        read = set(map(self.find, layout.channels))
        return {column for column in map(self.find, layout.ignore) if column is not None} - read

    def use(self, column: int, meaning: str) -> None:
        """Account for a column that is read, and say as what."""
        self.fates[column] = Entry(self.name(column), meaning, used=True)

    def leave(self, column: int, why: str) -> None:
        """Account for a column on which no bill depends."""
        self.fates[column] = Entry(self.name(column), why, used=False)

    def unknown(self, column: int, problem: str, choices: Sequence[str] = ()) -> None:
        """Account for a column that refuses the file, until it is declared or ignored."""
        self.file.unknown(self.name(column), problem, choices=choices)
        self.leave(column, "in question")

    def close_account(self) -> None:
        """Enter the columns in the file's account, from left to right."""
        for column in set(self.filters) - set(self.fates):
            self.use(column, "selects the rows")
        for column in self._ignored() - set(self.fates):
            self.leave(column, "site.toml ignores it")
        entries = (self.fates[column] for column in sorted(self.fates))
        self.file.account.entries += dict.fromkeys(entries)

    def ask(self, problem: str, *choices: str, row: int | None = None) -> None:
        """Record a question about the table, or refuse the file with it at once."""
        if not self.asks_later:
            raise self.file.undeclared(problem, *choices, row=row)
        self.file.ask(problem, *choices, row=row)

    @property
    def rows(self) -> pl.Series:
        """Each row's number in the file, counted from 1."""
        return self.cells[ROW]

    def column(self, index: int) -> pl.Series:
        """Return a column's cells: text, or in a Parquet file their own type."""
        return self.cells[str(index)]

    def sample(self, index: int) -> pl.Series:
        """Return the cells by which to judge a column. They are the same in every batch."""
        return self.scope.samples.get(index, self.column(index))

    def text(self, index: int) -> pl.Series:
        """Return a column as ids or labels, without what a spreadsheet adds to them."""
        return self._as_text(index, self.column(index))

    def labels(self, index: int) -> list[str]:
        """Return the distinct cells of `text` in the order of the file, also of other batches."""
        cells = self.column(index)
        if self.scope.is_batch:
            cells = pl.concat([self.sample(index), cells])
        distinct = self._as_text(index, cells.unique(maintain_order=True))
        return distinct.unique(maintain_order=True).drop_nulls().to_list()

    def _as_text(self, index: int, cells: pl.Series) -> pl.Series:
        if cells.dtype.is_float():
            has_fractions = (cells != cells.round()).any()
            if not self.scope.anywhere(f"a fraction in column {index}", has_fractions):
                cells = cells.cast(pl.Int64, strict=False)
        cells = cells.cast(pl.String)
        changed = {
            text: label
            for text in cells.rle().struct["value"].unique().drop_nulls()
            if (label := self._label(text)) != text
        }
        return cells.replace(changed) if changed else cells

    def _label(self, text: str) -> str:
        # ="007" is how exports keep a spreadsheet from dropping leading zeros.
        text = re.sub(r'^="(.*)"$', r"\1", text)
        if self.file.format == "excel":
            text = re.sub(r"^(-?\d+\.\d+)e0$", r"\1", text)
        return unicodedata.normalize("NFC", text)

    def overflowing(self) -> pl.Series:
        """Return, for each row, whether it has a cell to the right of the last header."""
        beyond = [pl.col(str(index)).is_not_null() for index in self.beyond_headers]
        never = pl.col(ROW).is_null()
        return self.cells.select(pl.any_horizontal(never, *beyond)).to_series()

    @property
    def beyond_headers(self) -> range:
        """The columns to the right of the last header."""
        named = max((index for index, header in enumerate(self.headers) if header), default=-1)
        return range(named + 1, len(self.headers))

    def quote(self, rows: pl.Series) -> pl.DataFrame:
        """Return the `content` of the rows with these numbers, for a message."""
        cells = pl.exclude(ROW).cast(pl.String).fill_null("")
        joined = pl.concat_str(cells, separator=" | ").str.strip_chars_end(" |").str.head(300)
        return self.cells.filter(pl.col(ROW).is_in(rows.implode())).select(ROW, content=joined)


def read_table(file: InputFile, score: HeaderScore) -> Table:
    """Read a file's table, under the row that `score` finds most like a header."""
    if file.format == "parquet":
        return _parquet(file)
    if file.format == "excel":
        return _excel(file, score)
    if file.format != "text":
        raise file.error(f"This is {file.format}, not a table.", "Save it as CSV or Excel.")
    parsed = {} if file.parsed is None else file.parsed
    if "delimited" not in parsed:
        parsed["delimited"] = read_delimited(file, score)
    cells, delimiter = parsed["delimited"]
    return below_header(file, cells, score, delimiter)


def read_delimited(file: InputFile, score: HeaderScore) -> tuple[pl.DataFrame, str]:
    """Return all rows of a text file that are not blank, with their numbers, and the delimiter."""
    text = file.text().rstrip("\n")
    delimiter, skipped = find_delimiter(text, score)
    text = text[skipped:] + "\n"
    width = cells_needed(text, delimiter)
    if width > MAX_COLUMNS:
        raise file.error(f"It has more than {MAX_COLUMNS:,} columns.", "Deliver a long table.")
    return _tidy(split_cells(file, text, delimiter, width)), delimiter


def _tidy(cells: pl.DataFrame) -> pl.DataFrame:
    """Trim the cells, number the rows from 1, and drop those that are blank."""
    return without_blank_rows(trimmed(cells).with_row_index(ROW, 1))


def trimmed(cells: pl.DataFrame) -> pl.DataFrame:
    """Strip the blanks around each cell of text, and make it null if nothing is left."""
    # Ids come in long runs, so looking at the first of each run is much the quicker way.
    text = pl.col(pl.String)
    firsts = text.rle().struct.field("value").name.keep()
    padded = cells.select(((firsts.str.strip_chars(BLANKS) != firsts) | (firsts == "")).any())
    return cells.with_columns(
        pl.col(name).str.strip_chars(BLANKS).replace("", None)
        for name in padded.columns
        if padded[name][0]
    )


def without_blank_rows(numbered: pl.DataFrame) -> pl.DataFrame:
    """Drop the rows that have nothing but their number."""
    blank = numbered.select(pl.all_horizontal(pl.exclude(ROW).is_null())).to_series()
    return numbered.filter(~blank) if blank.any() else numbered


def _header(cells: pl.DataFrame, score: HeaderScore) -> tuple[float, int, list[str]]:
    """Return the best score among the first rows, that row's position, and its cells."""
    rows = [[cell or "" for cell in row] for row in cells.drop(ROW).head(MAX_TITLE_ROWS).rows()]
    if not rows:
        return 0, 0, []
    merits = [(score(row), sum(map(bool, row))) for row in rows]
    best = merits.index(max(merits))
    return merits[best][0], best, rows[best]


def below_header(
    file: InputFile, cells: pl.DataFrame, score: HeaderScore, delimiter: str | None
) -> Table:
    """Find the header among the cells, and return the table under it."""
    _, header_position, headers = _header(cells, score)
    if not headers:
        raise file.error("The file holds no table.", f"{DAMAGED} Remove it if it holds nothing.")
    titles = [" ".join(filter(None, row)) for row in cells.drop(ROW).head(header_position).rows()]
    below = without_headers(cells.slice(header_position + 1), headers)
    return Table(file, headers, below, delimiter, titles)


def without_headers(cells: pl.DataFrame, headers: Sequence[str]) -> pl.DataFrame:
    """Drop the rows that repeat the header, as exports do that were joined end to end."""
    first = next((index for index, header in enumerate(headers) if header), 0)
    if not cells[str(first)].eq_missing(headers[first] or None).any():
        return cells
    is_header = pl.all_horizontal(
        pl.col(str(index)).eq_missing(header or None) for index, header in enumerate(headers)
    )
    return cells.filter(~is_header)


def _excel(file: InputFile, score: HeaderScore) -> Table:
    """Read the one sheet that looks like the table, and refuse a workbook with several."""
    if not file.is_small_enough:
        raise file.too_large("it is a workbook")
    parsed = {} if file.parsed is None else file.parsed
    if (key := f"sheet {file.layout.sheet}") not in parsed:
        parsed[key] = read_sheets(file, MAX_COLUMNS)
    sheets = {name: _tidy(cells) for name, cells in parsed[key].items()}
    scores = {name: _header(cells, score)[0] for name, cells in sheets.items()}
    if not scores:
        raise file.error("The workbook is empty.", "Remove it.")
    best = max(scores.values())
    fitting = [name for name in sheets if scores[name] >= max(best / 2, min(best, 2))]
    if len(fitting) > 1 and best > 0:
        raise file.undeclared(
            f"More than one sheet looks like the table: {', '.join(fitting)}. "
            "Deliver one sheet to a file, or name the one to read.",
            *choices_of("sheet", *fitting),
        )
    chosen = sheets.pop(fitting[0])
    if sheets:
        file.notes.append(f"Only its sheet '{fitting[0]}' was read.")
    for name, cells in sheets.items():
        if _rows_with_numbers(cells) > max(chosen.height / 2, 1):
            file.unknown(name, f"The sheet '{name}' holds rows of numbers, and is not read.")
        else:
            file.harmless(f"sheet '{name}'", "it holds no series like the sheet that is read")
    return below_header(file, chosen, score, None)


def _rows_with_numbers(cells: pl.DataFrame) -> int:
    """Count the rows that have both a date and a number."""
    text = pl.exclude(ROW)
    has_number = pl.any_horizontal(text.str.contains(r"^-?[\d.,]+(e-?\d+)?$"))
    has_date = pl.any_horizontal(text.str.contains(r"\d[-/.]\d\d?[-/.]\d"))
    return int(cells.select((has_number & has_date).sum()).item())


def fits_in_memory(file: InputFile) -> bool:
    """Return whether a file may be read whole. A site that sets its limits answers for that."""
    own_limits = file.settings.limits.model_fields_set - {"max_meter_file_mb"}
    if file.format != "parquet" or file.as_issued or own_limits:
        return file.is_small_enough
    rows = query_parquet(file, "ingest/count_parquet_rows").item()
    return file.is_small_enough and rows <= MAX_WHOLE_ROWS


def query_parquet(file: InputFile, statement: str, **parameters: object) -> pl.DataFrame:
    """Run a statement on a Parquet file, and refuse a file that is damaged."""
    try:
        with sql.connect(file.scratch) as connection:
            return sql.fetch(connection, statement, path=sql.exact_path(file.path), **parameters)
    except (duckdb.InvalidInputException, duckdb.IOException):
        raise file.error("The Parquet file is damaged.", DAMAGED) from None


def _parquet(file: InputFile) -> Table:
    if not fits_in_memory(file):
        raise file.too_large()
    frame = query_parquet(file, "ingest/read_parquet_table", rows=None)
    for name, dtype in frame.schema.items():
        if dtype.is_nested() or dtype == pl.Binary:
            file.unknown(name, f"The column '{name}' holds lists, records or bytes.")
            frame = frame.drop(name)
    cells = frame.rename({name: str(index) for index, name in enumerate(frame.columns)})
    return Table(file, frame.columns, _tidy(cells))
