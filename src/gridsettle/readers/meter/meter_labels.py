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
    """A row for each of the table's. `channel` and `unit` are null if no column gives them."""
    layout, nothing = table.file.layout, pl.lit(None, pl.String)
    if not layout.meter_id and "meter_id" not in roles.at:
        raise unrecognised(
            table, "the meter", "meter_id", more=['# or, for one meter: meter_id = "..."']
        )
    channel = _mapped(table, roles, "channel", "channels", layout.channels, _channel, "import")
    quality = _mapped(
        table, roles, "quality", "qualities", layout.qualities, QUALITY_OF.get, "measured"
    )
    return table.cells.select("source_row").with_columns(
        meter_id=pl.lit(layout.meter_id) if layout.meter_id else table.text(roles.at["meter_id"]),
        channel=nothing if channel is None else channel,
        unit=_units(table, roles.at["unit"]) if "unit" in roles.at and not layout.unit else nothing,
        missing=False if quality is None else quality.eq_missing("missing"),
        method=pl.lit(Method.metered.value, pl.Int8)
        if quality is None
        else quality.replace_strict(
            {name: int(method) for name, method in METHOD_OF.items()},
            default=0,
            return_dtype=pl.Int8,
        ),
        updated_at=read_updates(table, roles),
    )


def _channel(word: str) -> str | None:
    if stream := re.fullmatch(r"([eqbk])(\d)", word):
        return numbered_channel("import" if stream[1] in "eq" else "export", stream[2])
    imports, exports = re.search(f"{IMPORT}|{USE}", word), re.search(EXPORT, word)
    if bool(imports) != bool(exports):
        return "import" if imports else "export"
    return "net" if word == "net" else None


def numbered_channel(direction: str, number: str) -> str:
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
    if role not in roles.at:
        return None
    cells = table.text(roles.at[role])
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


def _units(table: Table, at: int) -> pl.Series:
    """Null for a unit that is not one of energy or power."""
    cells = table.text(at).str.to_lowercase()
    return cells.replace_strict(
        {unit: unit for unit in TO_KILO}, default=None, return_dtype=pl.String
    )
