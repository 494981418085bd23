"""The columns that label a meter table's rows: meter, channel and quality."""

import re
from collections.abc import Callable, Mapping, Sequence

import polars as pl

from gridsettle.data_contracts.metering import Method
from gridsettle.readers.meter.qualities import (
    METHOD_OF,
    QUALITY_OF,
    QUALITY_WORDS,
    marked_qualities,
    worst_quality,
)
from gridsettle.readers.meter.value_columns import DIRECTIONS
from gridsettle.readers.tabular.contents import TIMES, Content, content_of, distinct_cells
from gridsettle.readers.tabular.headers import Roles, column_choices, listed, without_role
from gridsettle.readers.tabular.tables import Table, normalise
from gridsettle.readers.tabular.words import EXPORT, IMPORT, USE, says, unit_in, words_of
from gridsettle.site.questions import MAX_QUESTIONS, choices_of, quoted

NOT_ENERGY_WORDS = r"apparent|[km]?vah?|max|maximum|cost|price|voltage|current|gas|water"
# Words for reactive energy, and the codes of its streams in NEM12.
REACTIVE_CHANNEL = r"(?i)reactive|blind|^[qk]\d$"


def read_labels(table: Table, roles: Roles, values: Sequence[int]) -> pl.DataFrame:
    """Return each row's source_row, meter_id, channel, says_reactive, missing and method.

    `channel` is null if no column gives it, and `says_reactive` if its code names reactive energy.
    `missing` is the verdict of its quality. `values` are the columns that hold energy.
    """
    layout = table.file.layout
    channel = _mapped(table, roles, "channel", "channels", _channel, (*DIRECTIONS, "ignore"))
    stated = _mapped(table, roles, "quality", "qualities", _quality, tuple(QUALITY_WORDS))
    meter_id = pl.lit(layout.meter_id) if layout.meter_id else _meter_ids(table, roles, values)
    qualities = [*([] if stated is None else [stated]), *marked_qualities(table, roles)]
    quality = worst_quality(qualities) if qualities else None
    return table.cells.select("source_row").with_columns(
        meter_id=meter_id,
        channel=pl.lit(None, pl.String) if channel is None else channel,
        says_reactive=False if channel is None else _says_reactive(table, roles),
        missing=False if quality is None else quality.eq_missing("missing"),
        method=_methods(quality),
    )


def _says_reactive(table: Table, roles: Roles) -> pl.Series:
    """Return, for each row, whether its channel's code is reactive, unless site.toml maps it."""
    codes = table.text(roles.columns["channel"])
    declared = {code.casefold() for code in table.file.layout.channels}
    reactive = [
        code
        for code in codes.unique().drop_nulls()
        if re.search(REACTIVE_CHANNEL, code) and code.casefold() not in declared
    ]
    return codes.is_in(reactive)


def _meter_ids(table: Table, roles: Roles, values: Sequence[int]) -> pl.Series | pl.Expr:
    """Return each row's meter, and ask for it if no header names it."""
    if "meter_id" in roles.columns:
        table.use(roles.columns["meter_id"], "the meter")
        return table.text(roles.columns["meter_id"])
    candidates = [
        column
        for column in without_role(table, roles)
        if column not in values and _may_hold_ids(table, column)
    ]
    table.file.ask(
        f"Cannot tell the meter among {listed(table)}.",
        *(column_choices(table, "meter_id", candidates) if candidates else []),
        'meter_id = "..."  # if all rows are of this one meter',
    )
    if not candidates:
        return pl.lit("...")
    table.leave(candidates[0], "in question")
    return table.text(candidates[0])


def _may_hold_ids(table: Table, column: int) -> bool:
    content = content_of(table, column)
    if content in (Content.BLANK, *TIMES) or unit_in(table.headers[column]):
        return False
    return content is Content.TEXT or all(
        cell.isdecimal() for cell in distinct_cells(table, column)
    )


def _methods(quality: pl.Series | None) -> pl.Series | pl.Expr:
    """Return each row's `Method`. A row without a quality is metered."""
    if quality is None:
        return pl.lit(Method.metered.value, pl.Int8)
    return quality.replace_strict(METHOD_OF, default=Method.metered.value, return_dtype=pl.Int8)


def _quality(cell: str) -> str | None:
    return QUALITY_OF.get(normalise(cell))


def _channel(cell: str) -> str | None:
    """Return the channel for a word such as "consumption" or NEM12's "E1"; None if unknown."""
    word = "".join(words_of(cell))
    if stream := re.fullmatch(r"([eqbk])(\d)", word):
        return numbered_channel("import" if stream[1] in "eq" else "export", stream[2])
    if says(cell, NOT_ENERGY_WORDS):
        return None
    imports = re.search(f"{IMPORT}|{USE}", word)
    exports = re.search(EXPORT, word)
    if bool(imports) != bool(exports):
        return "import" if imports else "export"
    return "net" if word == "net" else None


def numbered_channel(direction: str, number: str) -> str:
    """Return the name of a direction's channel: "import" for the first, then "import:2"."""
    return direction if number == "1" else f"{direction}:{number}"


def _mapped(
    table: Table,
    roles: Roles,
    role: str,
    key: str,
    recognise: Callable[[str], str | None],
    choices: Sequence[str],
) -> pl.Series | None:
    """Return the meaning of each cell in a role's column; None if there is no such column.

    A meaning is declared under `key` in site.toml, or else recognised. A cell with neither is
    asked about, with the `choices`.
    """
    if role not in roles.columns:
        return None
    column = roles.columns[role]
    cells = table.text(column)
    declared: Mapping[str, str] = getattr(table.file.layout, key)
    stated = {word.casefold(): meaning for word, meaning in declared.items()}
    meanings = {
        cell: stated.get(cell.casefold()) or recognise(cell) for cell in table.labels(column)
    }
    unknown = [cell for cell, meaning in meanings.items() if meaning is None]
    for cell in unknown[: MAX_QUESTIONS + 1]:
        index = cells.index_of(cell)  # None if it is in another batch
        table.file.ask(
            f"The meaning of the {role} '{cell}' is not known.",
            *choices_of(f"{key}.{quoted(cell)}", *choices),
            row=None if index is None else table.rows[index],
        )
    told = ", ".join(f"{cell} is {meanings[cell] or '?'}" for cell in list(meanings)[:8])
    table.use(column, f"the {role}: {told}")
    meanings |= dict.fromkeys(unknown, "ignore" if role == "channel" else choices[0])
    return cells.replace_strict(meanings, default=None, return_dtype=pl.String)
