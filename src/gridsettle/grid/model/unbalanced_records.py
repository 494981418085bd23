"""An unbalanced network as bytes, to be stored with a run and hashed.

The first line names the format. The second is JSON, in which a list of records is a table with a
column for each field, and an array is its start and shape. The rest is the arrays' values as
little-endian complex numbers, row after row, and each distinct array once. A field that is added
later needs a default, so that older records still open.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import fields
from itertools import islice
from typing import Any

import numpy as np

from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Complexes
from gridsettle.grid.model.balanced import Bus
from gridsettle.grid.model.unbalanced import (
    CapacitorControl,
    Element,
    RegulatorControl,
    Sensor,
    Source,
    TapChanger,
    Terminal,
    UnbalancedNetwork,
)

FORMAT = b"gridsettle unbalanced network 1"
COMPLEX = np.dtype("<c16")
ARRAY_FIELDS = ("admittance_s", "series_admittance_s", "voltage_v")
# Fields that hold a tuple of records, and fields that hold one record or None.
LIST_FIELDS: dict[str, type] = {
    "buses": Bus,
    "sources": Source,
    "elements": Element,
    "regulator_controls": RegulatorControl,
    "capacitor_controls": CapacitorControl,
    "terminals": Terminal,
}
RECORD_FIELDS: dict[str, type] = {"tap_changer": TapChanger, "sensor": Sensor}

Table = dict[str, Any]


class _Arrays:
    def __init__(self) -> None:
        self.values = bytearray()
        self.starts: dict[bytes, int] = {}

    def add(self, array: Complexes) -> list[int]:
        """Store an array, and return its start and shape."""
        raw = array.astype(COMPLEX, copy=False).tobytes()
        if raw not in self.starts:
            self.starts[raw] = len(self.values) // COMPLEX.itemsize
            self.values += raw
        return [self.starts[raw], *array.shape]


def to_bytes(network: UnbalancedNetwork) -> bytes:
    """The same network always gives the same bytes."""
    arrays = _Arrays()
    table = _table(UnbalancedNetwork, [network], arrays)
    header = json.dumps(table, default=lambda scalar: scalar.item(), separators=(",", ":"))
    return b"\n".join([FORMAT, header.encode(), arrays.values])


def _table(record_type: type, records: Sequence[Any], arrays: _Arrays) -> Table:
    table: Table = {}
    for name in (field.name for field in fields(record_type)):
        column = [getattr(record, name) for record in records]
        if name in ARRAY_FIELDS:
            table[name] = [arrays.add(array) for array in column]
        elif name in LIST_FIELDS:
            table[name] = _nested(LIST_FIELDS[name], column, arrays)
        elif name in RECORD_FIELDS:
            groups = [() if record is None else (record,) for record in column]
            table[name] = _nested(RECORD_FIELDS[name], groups, arrays)
        else:
            table[name] = column
    return table


def _nested(record_type: type, groups: Sequence[Sequence[Any]], arrays: _Arrays) -> Table:
    """One table for the records of all groups, and how many of its rows each group has."""
    records = [record for group in groups for record in group]
    return {"counts": list(map(len, groups)), "table": _table(record_type, records, arrays)}


def from_bytes(data: bytes) -> UnbalancedNetwork:
    """The network that `to_bytes` was given, to the bit. Its arrays are read-only."""
    try:
        name, header, raw = data.split(b"\n", 2)
        if name == FORMAT:
            return _records(UnbalancedNetwork, json.loads(header), np.frombuffer(raw, COMPLEX))[0]
    except (ValueError, TypeError, LookupError):
        pass
    raise SettlementError(
        "A stored network is damaged, or was written by a later version of gridsettle.",
        "Upgrade gridsettle, or restore the site's store from a backup.",
    )


def _records(record_type: type, table: Table, values: Complexes) -> list[Any]:
    columns = [_column(name, stored, values) for name, stored in table.items()]
    names = list(table)
    if names == [field.name for field in fields(record_type)]:
        # By position is much quicker than by name.
        return [record_type(*row) for row in zip(*columns, strict=True)]
    rows = zip(*columns, strict=True)
    return [record_type(**dict(zip(names, row, strict=True))) for row in rows]


def _column(name: str, stored: Any, values: Complexes) -> list[Any]:
    if name in ARRAY_FIELDS:
        return [values[start : start + math.prod(shape)].reshape(shape) for start, *shape in stored]
    if name in LIST_FIELDS:
        records = iter(_records(LIST_FIELDS[name], stored["table"], values))
        return [tuple(islice(records, count)) for count in stored["counts"]]
    if name in RECORD_FIELDS:
        records = iter(_records(RECORD_FIELDS[name], stored["table"], values))
        return [next(records) if count else None for count in stored["counts"]]
    return [_tuple(item) if type(item) is list else item for item in stored]


def _tuple(items: list[Any]) -> tuple[Any, ...]:
    """JSON has only lists, where the model has tuples, and tuples of pairs."""
    return tuple(map(tuple, items)) if items and type(items[0]) is list else tuple(items)
