"""An unbalanced network as bytes, to be stored with a run and hashed.

The first line names the format. The second is JSON with every field by name, in which an array is
its start and shape. The rest is the arrays' values as little-endian complex numbers, row after
row, and each distinct array once. A field that is added later needs a default, so that older
records still open.
"""

import json
import math
from dataclasses import fields, is_dataclass
from functools import cache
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
RECORD_FIELDS: dict[str, type] = {
    "buses": Bus,
    "sources": Source,
    "elements": Element,
    "regulator_controls": RegulatorControl,
    "capacitor_controls": CapacitorControl,
    "terminals": Terminal,
    "tap_changer": TapChanger,
    "sensor": Sensor,
}


@cache
def _field_names(record_type: Any) -> tuple[str, ...]:
    return tuple(field.name for field in fields(record_type))


def to_bytes(network: UnbalancedNetwork) -> bytes:
    """The same network always gives the same bytes."""
    starts: dict[bytes, int] = {}
    values = bytearray()

    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            raw = item.astype(COMPLEX, copy=False).tobytes()
            if raw not in starts:
                starts[raw] = len(values) // COMPLEX.itemsize
                values.extend(raw)
            return [starts[raw], *item.shape]
        if is_dataclass(item):
            record_type: type = type(item)
            return {name: getattr(item, name) for name in _field_names(record_type)}
        return item.item()  # one of numpy's scalars

    header = json.dumps(network, default=plain, separators=(",", ":"))
    return b"\n".join([FORMAT, header.encode(), values])


def from_bytes(data: bytes) -> UnbalancedNetwork:
    """The network that `to_bytes` was given, to the bit. Its arrays are read-only."""
    try:
        name, header, raw = data.split(b"\n", 2)
        if name == FORMAT:
            return _record(UnbalancedNetwork, json.loads(header), np.frombuffer(raw, COMPLEX))
    except (ValueError, TypeError):
        pass
    raise SettlementError(
        "A stored network is damaged, or was written by a later version of gridsettle.",
        "Upgrade gridsettle, or restore the site's store from a backup.",
    )


def _record(record_type: type, stored: dict[str, Any], values: Complexes) -> Any:
    for name, item in stored.items():
        if isinstance(item, dict):
            stored[name] = _record(RECORD_FIELDS[name], item, values)
        elif not isinstance(item, list):
            continue
        elif name in RECORD_FIELDS:
            stored[name] = tuple(_record(RECORD_FIELDS[name], part, values) for part in item)
        elif name in ARRAY_FIELDS:
            start, *shape = item
            stored[name] = values[start : start + math.prod(shape)].reshape(shape)
        else:
            stored[name] = tuple([tuple(part) if isinstance(part, list) else part for part in item])
    return record_type(**stored)
