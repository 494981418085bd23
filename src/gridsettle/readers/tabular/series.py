"""Open the table of a delivery, with only the rows that site.toml selects."""

from dataclasses import replace

from gridsettle.errors import counted, first_few
from gridsettle.readers.files import InputFile
from gridsettle.readers.tabular.contents import distinct_cells
from gridsettle.readers.tabular.delimited import HeaderScore
from gridsettle.readers.tabular.headers import require_column
from gridsettle.readers.tabular.tables import Table, read_table


def read_series_table(file: InputFile, score: HeaderScore) -> Table:
    """Read a delivery's table. Its reader goes on where it has a question, and asks all at once."""
    table = replace(read_table(file, score), asks_later=True)
    account_for_titles(table)
    for header, wanted in file.layout.where.items():
        table = _selected(table, require_column(table, header, "a column to select by"), wanted)
    return table


def account_for_titles(table: Table) -> None:
    """Enter the rows above the header in the file's account."""
    if titles := table.titles:
        table.file.harmless(counted(len(titles), "title row"), " / ".join(titles)[:200])


def _selected(table: Table, column: int, wanted: str) -> Table:
    """Keep the rows that have this text in a column, and refuse a file that has only others."""
    keep = table.text(column).str.to_lowercase().eq_missing(wanted.lower())
    name = table.name(column)
    if keep.len() and not keep.any():
        raise table.file.error(
            f"site.toml selects the rows whose '{name}' is '{wanted}', and it has only "
            f"{first_few(map(repr, distinct_cells(table, column)), 12)}.",
            "Correct `where` in site.toml.",
        )
    if others := int((~keep).sum()):
        table.file.harmless(counted(others, "row"), f"their '{name}' is not '{wanted}'")
    return replace(table, cells=table.cells.filter(keep), filters=(*table.filters, column))
