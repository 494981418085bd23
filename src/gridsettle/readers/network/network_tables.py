"""A network from a folder of the product's own tables."""

from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any

from gridsettle.data_contracts.network_files import NETWORK_TABLES
from gridsettle.errors import SettlementError, suggest
from gridsettle.grid.model.balanced import Network
from gridsettle.readers.files import InputFile
from gridsettle.readers.tabular.records import read_records
from gridsettle.readers.tabular.tables import ROW


def read_network_tables(folder: str, files: Sequence[InputFile]) -> Network:
    """Read a folder in which each file is named for the kind of element that it lists."""
    records: dict[str, list[dict[str, Any]]] = {}
    for file in files:
        kind = PurePosixPath(file.name).stem.lower()
        if kind not in NETWORK_TABLES:
            raise file.error(
                f"The element type '{kind}' is not modelled.", suggest(kind, NETWORK_TABLES)
            )
        if kind in records:
            raise file.error(f"The folder has two tables of {kind}.", "Remove one.")
        rows = read_records(file, NETWORK_TABLES[kind]).drop(ROW).iter_rows(named=True)
        records[kind] = [
            {name: cell for name, cell in row.items() if cell is not None} for row in rows
        ]
    if "buses" not in records:
        raise SettlementError("There is no buses.csv.", "Add it.", folder)
    for transformer in records.get("transformers", ()):
        transformer.setdefault("tap_position", transformer.get("tap_neutral", 0.0))
    return Network.from_records(records)
