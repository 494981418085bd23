"""Tables that fit the terminal, with nothing cut off. Only a command in a terminal imports it.

A table that is too wide gives way in steps. Its headings wrap, text that is the same in every row
moves above it, and it is split into several that repeat its keys. If even a single column does not
fit beside the keys, the rows are listed one after the other.
"""

from collections.abc import Sequence
from dataclasses import replace

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from gridsettle.cli.columns import TextColumn
from gridsettle.cli.terminal import literal

GAP = 2
LEAST_PROSE_WIDTH = 20


def draw_table(title: str, columns: Sequence[TextColumn], key_count: int, omitted: int) -> None:
    """Print a table whose first `key_count` columns tell its rows apart.

    `omitted` is the number of rows that were left out of its middle.
    """
    console = Console(markup=False, emoji=False, highlight=False)
    if title:
        console.print(Text(literal(title), style="bold"))
    shown = [replace(column, cells=[literal(cell) for cell in column.cells]) for column in columns]
    keys = shown[:key_count]
    if _least_width(shown) > console.width:
        shown = _without_constants(console, shown)
        keys = [key for key in keys if key in shown]
    groups = _split(keys, [column for column in shown if column not in keys], console.width)
    if all(_least_width(group) <= console.width for group in groups):
        for group in groups:
            console.print(_table(group, omitted, console.width))
            console.print()
    else:
        _list_rows(console, keys, shown[len(keys) :], omitted)


def _narrowest(column: TextColumn) -> int:
    """Return the least width in which a column breaks no word of its heading and no value."""
    widths = [cell_len(word) for word in column.name.split("_")]
    if column.is_prose:
        longest = max(cell_len(cell) for cell in column.cells)
        widths.append(min(longest, LEAST_PROSE_WIDTH))
        widths += [cell_len(word) for cell in column.cells for word in cell.split()]
    else:
        widths += [cell_len(cell) for cell in column.cells]
    return max(widths)


def _widest(column: TextColumn) -> int:
    return max(cell_len(text) for text in (column.name, *column.cells))


def _least_width(columns: Sequence[TextColumn]) -> int:
    return sum(_narrowest(column) for column in columns) + GAP * (len(columns) - 1)


def _without_constants(console: Console, columns: list[TextColumn]) -> list[TextColumn]:
    """Print the text that all rows share, and return the other columns. The last always stays."""
    constants = [
        column for column in columns[:-1] if not column.is_number and len(set(column.cells)) == 1
    ]
    for column in constants:
        if column.cells[0]:
            console.print(Text(f"{column.heading}: {column.cells[0]}"), soft_wrap=True)
    return [column for column in columns if column not in constants]


def _split(keys: list[TextColumn], others: list[TextColumn], width: int) -> list[list[TextColumn]]:
    """Deal the columns out to as few tables as fit, each of which starts with the keys."""
    groups = [list(keys)]
    for column in others:
        has_values = len(groups[-1]) > len(keys)
        if has_values and _least_width([*groups[-1], column]) > width:
            groups.append(list(keys))
        groups[-1].append(column)
    return groups


def _widths(columns: list[TextColumn], width: int) -> dict[str, int]:
    """Share out the width. Spare room goes first to the columns that need least to be unwrapped."""
    widths = {column.name: _narrowest(column) for column in columns}
    spare = width - _least_width(columns)
    for column in sorted(columns, key=lambda column: _widest(column) - _narrowest(column)):
        extra = min(_widest(column) - _narrowest(column), spare)
        widths[column.name] += extra
        spare -= extra
    return widths


def _table(columns: list[TextColumn], omitted: int, width: int) -> Table:
    """Lay out columns that fit the width."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 1, 0, 0), pad_edge=False)
    widths = _widths(columns, width)
    for column in columns:
        table.add_column(
            Text(column.heading),
            justify="right" if column.is_number else "left",
            width=widths[column.name],
            overflow="fold",
        )
    rows = list(zip(*(column.cells for column in columns), strict=True))
    for position, row in enumerate(rows):
        ends_first_half = bool(omitted) and position + 1 == len(rows) // 2
        table.add_row(*map(Text, row))
        if ends_first_half:
            table.add_row(Text("...", style="dim"))
    if omitted:
        table.caption = Text(f"... {omitted:,} more", style="dim")
        table.caption_justify = "left"
    return table


def _list_rows(
    console: Console, keys: list[TextColumn], others: list[TextColumn], omitted: int
) -> None:
    """Print each row as its keys and a line for each value. The terminal wraps what is too long."""
    lines = []
    row_count = len([*keys, *others][0].cells)
    for row in range(row_count):
        if omitted and row == row_count // 2:
            lines.append(f"... {omitted:,} more")
        lines.append("  ".join(key.cells[row] for key in keys))
        lines += [
            f"  {column.heading}: {column.cells[row]}" for column in others if column.cells[row]
        ]
    console.print(Text("\n".join(lines)), end="\n\n", soft_wrap=True)
