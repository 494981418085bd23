"""A network from a folder of the product's own tables."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, fields, replace
from pathlib import PurePosixPath

import polars as pl

from gridsettle.data_contracts.base import Contract, describe
from gridsettle.data_contracts.network_files import NETWORK_TABLES, UNRATED_TABLES
from gridsettle.errors import SettlementError, suggest
from gridsettle.grid.model.balanced import ELEMENT_TYPES, Network
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.columns import SCHEMAS, NetworkColumns, element_table
from gridsettle.readers.network.declarations import Record, declared_network
from gridsettle.readers.network.notable import NUMEROUS_KINDS, notable_rows
from gridsettle.readers.network.ratings import fill_ratings
from gridsettle.readers.tabular.records import TRUTH, column_text, read_records
from gridsettle.readers.tabular.tables import ROW, normalise, read_table
from gridsettle.readers.tabular.words import says

# Columns that only describe an element, even where they hold numbers.
LABELS = ("name", "label", "description", "comment", "comments", "note", "notes", "remark")
# A number in any spelling, perhaps with a unit.
QUANTITY = r"^[+-]?[.,]?\d[\d.,' ]*([eE][+-]?\d+)?\s*(%|°|\p{L}{1,5}(/\p{L}+)?)?$"
# Words of a header that mark a column as one that a power flow would need.
ELECTRICAL = (
    r"[rxbgczykpq]|[km]?(ohms?|va|var|w|v|a)|[nu][fs]|pu|vk|vkr|percent|degree|shift|taps?|ratio|rating"
    r"|parallel|circuits|factor|resistance|reactance|impedance|capacitance|voltage|length|span"
    r"|service|active|enabled|status|state|closed|open|connected|steps?"
)
STATES = [*TRUTH, "on", "off", "in", "out"]


@dataclass(frozen=True, eq=False)
class TabledNetwork:
    """A network of which only the `notable` elements are objects. It is valid if they are.

    `tables` has all rows of the `NUMEROUS_KINDS` as they were read, and `is_notable` marks some.
    """

    notable: Network
    tables: dict[str, pl.DataFrame]
    is_notable: Mapping[str, pl.Series]

    def take_columns(self) -> NetworkColumns:
        """Return the whole network, with its elements in order of id. It empties `tables`."""
        frames = {kind: element_table(kind, getattr(self.notable, kind)) for kind in SCHEMAS}
        for kind in NUMEROUS_KINDS:
            plain = _with_defaults(kind, self.tables.pop(kind).filter(~self.is_notable[kind]))
            frames[kind] = pl.concat([plain, frames[kind]]).sort(pl.first())
        return NetworkColumns.of_frames(frames)


def read_network_tables(folder: str, files: Sequence[InputFile]) -> TabledNetwork:
    """Read a folder in which each file is named for the kind of element that it lists."""
    tables = _by_kind(files)
    if "buses" not in tables:
        raise SettlementError("There is no buses.csv.", "Add it.", folder)

    def declaring(key: str) -> InputFile:
        """Return a table for which site.toml sets a key. It then holds for the whole folder."""
        setting = (file for file in tables.values() if getattr(file.layout, key) is not None)
        return next(setting, tables["buses"])

    rated = declaring("default_rating_mva")
    contracts = NETWORK_TABLES | (UNRATED_TABLES if rated.layout.default_rating_mva else {})
    rows = {kind: schema.to_frame() for kind, schema in SCHEMAS.items()}
    rows |= {kind: _rows(file, contracts[kind]) for kind, file in tables.items()}
    supplied = declaring("supply_buses")
    is_notable = notable_rows(rows, supplied.layout.supply_buses or ())
    records = {
        kind: _records(table.filter(is_notable.get(kind, True))) for kind, table in rows.items()
    }
    for transformer in records.get("transformers", ()):
        transformer.setdefault("tap_position", transformer.get("tap_neutral", 0.0))
    for shunt in records.get("shunts", ()):
        if shunt.get("p_mw", 0) < 0 and not shunt.get("is_demand"):
            raise tables["shunts"].error(
                f"Shunt {shunt['shunt_id']} has a negative loss.",
                "Correct its p_mw, or set is_demand if it stands for generation.",
            )
    if declaring("reactive_limits").layout.reactive_limits is False:
        for regulator in records.get("regulators", ()):
            regulator.update(min_q_mvar=None, max_q_mvar=None)
    fill_ratings(rated, records)
    numerous = {kind: rows[kind] for kind in NUMEROUS_KINDS}
    return TabledNetwork(declared_network(supplied, records), numerous, is_notable)


def _by_kind(files: Sequence[InputFile]) -> dict[str, InputFile]:
    """Return the tables by their kind. Any other file is refused unless site.toml ignores it."""
    tables: dict[str, InputFile] = {}
    for file in files:
        path = PurePosixPath(file.name)
        kind = path.stem.lower()
        if kind not in NETWORK_TABLES:
            hint = suggest(kind, NETWORK_TABLES)
            file.unknown(path.name, f"The element type '{kind}' is not modelled. {hint}")
            file.require_answers()
        elif tables.setdefault(kind, file) is not file:
            raise file.error(f"The folder has two tables of {kind}.", "Remove one.")
    return tables


def _rows(file: InputFile, contract: type[Contract]) -> pl.DataFrame:
    """Return a table's rows, with nulls for its blank cells."""
    file = replace(file, parsed={})  # its cells are read twice
    rows = read_records(file, contract).drop(ROW)
    _account_for_columns(file, contract)
    return rows


def _records(rows: pl.DataFrame) -> list[Record]:
    """Return rows without their blank cells."""
    return [
        {name: cell for name, cell in row.items() if cell is not None} for row in rows.to_dicts()
    ]


def _with_defaults(kind: str, rows: pl.DataFrame) -> pl.DataFrame:
    """Return rows as the table of their kind, with each field's default in its blank cells."""
    return rows.select(
        field.name
        if field.default in (MISSING, None)
        else pl.col(field.name).fill_null(field.default)
        for field in fields(ELEMENT_TYPES[kind])
    )


def _account_for_columns(file: InputFile, contract: type[Contract]) -> None:
    """Account for each column. One of the user's own is refused if it may be meant to act."""
    meanings = {normalise(column.name): column.meaning for column in describe(contract).columns}
    # The first reading has made the notes on this file.
    unnoted = replace(file, notes=[])
    table = read_table(unnoted, lambda cells: len(meanings.keys() & set(map(normalise, cells))))
    for index, header in enumerate(table.headers):
        name = header or f"column {index + 1}"
        if normalise(header) in meanings:
            file.used(name, meanings[normalise(header)])
            continue
        cells = column_text(table, index).drop_nulls()
        if cells.is_empty():
            if header:
                file.harmless(name, "it is empty")
        elif normalise(header) in LABELS or not _holds_values(cells):
            file.harmless(name, "it only describes")
        elif not header and index == 0 and _counts_rows(cells):
            file.harmless(name, "it numbers the rows")
        else:
            problem = f"The column '{name}' holds values such as {cells[0]}, and is not read."
            if file.ignores(name) or not header or says(header, ELECTRICAL):
                file.unknown(name, problem)
            else:
                file.harmless(name, "a column of your own")
                file.notes.append(problem)


def _holds_values(cells: pl.Series) -> bool:
    """Say whether at least half of some cells are quantities, or states like true and open."""
    is_value = cells.str.contains(QUANTITY) | cells.str.to_lowercase().is_in(STATES)
    return 2 * is_value.sum() >= cells.len()


def _counts_rows(cells: pl.Series) -> bool:
    return any(
        cells.to_list() == [str(first + row) for row in range(cells.len())] for first in (0, 1)
    )
