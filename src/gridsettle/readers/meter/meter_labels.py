"""The columns that label a meter table's rows: meter, channel, unit and quality."""

import json
import re
from collections.abc import Callable, Mapping

import polars as pl

from gridsettle.data_contracts.metering import Method
from gridsettle.errors import first_few
from gridsettle.readers.meter.energy import TO_KILO
from gridsettle.readers.tabular.headers import EXPORT, IMPORT, USE, Roles, unrecognised
from gridsettle.readers.tabular.tables import Table, normalise
from gridsettle.readers.tabular.timing import read_updates

QUALITY_WORDS = {
    "measured": "measured actual a read real good ok valid validated",
    "substituted": "substituted substitute s f manual edited",
    "estimated": "estimated estimate e",
    "missing": "missing n null bad invalid",
}
QUALITY_OF = {word: name for name, words in QUALITY_WORDS.items() for word in words.split()}
METHOD_OF = {
    "measured": Method.metered,
    "substituted": Method.provider_substitute,
    "estimated": Method.provider_estimate,
}


def read_labels(table: Table, roles: Roles) -> pl.DataFrame:
    """Return each row's source_row, meter_id, channel, unit, missing, method and updated_at.

    `channel` and `unit` are null if no column gives them. `missing` is the verdict of its quality.
    """
    layout = table.file.layout
    columns = roles.columns
    if not layout.meter_id and "meter_id" not in columns:
        raise unrecognised(
            table, "the meter", "meter_id", more=['# or, for one meter: meter_id = "..."']
        )
    channel = _mapped(table, roles, "channel", "channels", layout.channels, _channel, "import")
    quality = _mapped(
        table, roles, "quality", "qualities", layout.qualities, QUALITY_OF.get, "measured"
    )
    nothing = pl.lit(None, pl.String)
    return table.cells.select("source_row").with_columns(
        meter_id=pl.lit(layout.meter_id) if layout.meter_id else table.text(columns["meter_id"]),
        channel=nothing if channel is None else channel,
        unit=_units(table, columns["unit"]) if "unit" in columns and not layout.unit else nothing,
        missing=False if quality is None else quality.eq_missing("missing"),
        method=_methods(quality),
        updated_at=read_updates(table, roles),
    )


def _methods(quality: pl.Series | None) -> pl.Series | pl.Expr:
    """Return each row's `Method`. A row without a quality is metered."""
    if quality is None:
        return pl.lit(Method.metered.value, pl.Int8)
    codes = {name: method.value for name, method in METHOD_OF.items()}
    return quality.replace_strict(codes, default=Method.metered.value, return_dtype=pl.Int8)


def _channel(word: str) -> str | None:
    """Return the channel for a word such as "consumption" or NEM12's "e1"; None if unknown."""
    if stream := re.fullmatch(r"([eqbk])(\d)", word):
        return numbered_channel("import" if stream[1] in "eq" else "export", stream[2])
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
    declared: Mapping[str, str],
    recognise: Callable[[str], str | None],
    example: str,
) -> pl.Series | None:
    """Return the meaning of each cell in a role's column; None if there is no such column.

    A meaning is `declared` under `key` in site.toml, or else recognised. A cell with neither is
    refused, with `example` in the line to add.
    """
    if role not in roles.columns:
        return None
    cells = table.text(roles.columns[role])
    stated = {word.casefold(): meaning for word, meaning in declared.items()}
    meanings = {
        cell: stated.get(cell.casefold()) or recognise(normalise(cell))
        for cell in cells.unique(maintain_order=True).drop_nulls()
    }
    if unknown := [cell for cell, meaning in meanings.items() if meaning is None]:
        pairs = ", ".join(
            f'{json.dumps(cell, ensure_ascii=False)} = "{example}"' for cell in unknown[:12]
        )
        choices = (
            "import, import:2, export, net or ignore"
            if role == "channel"
            else first_few(QUALITY_WORDS)
        )
        raise table.file.undeclared(
            f"The meaning of the {role} {first_few(map(repr, unknown))} is not known.",
            f"{key} = {{ {pairs} }}  # each one of {choices}",
            row=table.rows[cells.index_of(unknown[0]) or 0],
        )
    return cells.replace_strict(meanings, default=None, return_dtype=pl.String)


def _units(table: Table, column: int) -> pl.Series:
    """Return each row's unit in lower case; null if it is not one of energy or power."""
    cells = table.text(column).str.to_lowercase()
    return cells.replace_strict(
        {unit: unit for unit in TO_KILO}, default=None, return_dtype=pl.String
    )
