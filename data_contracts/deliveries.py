"""The frames that every reader yields, whatever the format. They are internal, never published."""

import polars as pl

from gridsettle.data_contracts.base import INSTANT

Schema = dict[str, pl.DataType | type[pl.DataType]]

# Signed energy: withdrawal is positive. `minutes` is null where the file does not show it.
READINGS: Schema = {
    "meter_id": pl.String,
    "channel": pl.String,
    "interval_start": INSTANT,
    "minutes": pl.Int32,
    "kwh": pl.Float64,
    "kvarh": pl.Float64,
    "method": pl.Int8,
    "updated_at": INSTANT,
    "source_row": pl.UInt32,
}
PRICES: Schema = {
    "interval_start": INSTANT,
    "minutes": pl.Int32,
    "price_per_mwh": pl.Float64,
    "updated_at": INSTANT,
    "source_row": pl.UInt32,
}
# `value` is null for a bad sample. `state` is the value of a cell that says open or closed.
SAMPLES: Schema = {
    "tag": pl.String,
    "interval_start": INSTANT,
    "value": pl.Float64,
    "state": pl.Boolean,
    "source_row": pl.UInt32,
}
REJECTS: Schema = {
    "source_row": pl.UInt32,
    "meter_id": pl.String,
    "interval_start": INSTANT,
    "reason": pl.String,
    "detail": pl.String,
}

# Registers hold what the dial showed at `interval_start`, without a sign.
SCHEMAS = {
    "readings": READINGS,
    "registers": READINGS,
    "prices": PRICES,
    "samples": SAMPLES,
    "rejects": REJECTS,
}

Delivery = dict[str, pl.DataFrame]


def delivery(**frames: pl.DataFrame) -> Delivery:
    return {
        kind: frame.select(pl.col(name).cast(dtype) for name, dtype in SCHEMAS[kind].items())
        for kind, frame in frames.items()
        if frame.height
    }
