"""The frames that every reader yields, whatever the format. They are internal, never published."""

import polars as pl

from gridsettle.data_contracts.base import INSTANT

Schema = dict[str, pl.DataType | type[pl.DataType]]

# A reading that lasts longer than this needs a shape to spread it.
MAX_INTERVAL_MINUTES = 60
MAX_READING_YEARS = 10
MAX_READING_MINUTES = MAX_READING_YEARS * 366 * 1440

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
# A doubtful end is a midnight that may have been meant as the last day of the reading.
LONG_READINGS: Schema = {**READINGS, "doubtful_end": pl.Boolean}
# `zone` is the price zone, where a file names one, after the code list or header that names it.
PRICES: Schema = {
    "interval_start": INSTANT,
    "minutes": pl.Int32,
    "price_per_mwh": pl.Float64,
    "updated_at": INSTANT,
    "source_row": pl.UInt32,
    "zone": pl.String,
}
# `value` is null for a bad sample. `state` is the value of a cell that says open or closed.
# `unit` is what the file gives, if anything.
SAMPLES: Schema = {
    "tag": pl.String,
    "interval_start": INSTANT,
    "value": pl.Float64,
    "state": pl.Boolean,
    "unit": pl.String,
    "source_row": pl.UInt32,
}
REJECTS: Schema = {
    "source_row": pl.UInt32,
    "meter_id": pl.String,
    "interval_start": INSTANT,
    "reason": pl.String,
    "detail": pl.String,
}

# A step of one of the site's shapes. With a day type, `start` and `stop` are minutes of the local
# clock. Without one, they are minutes since 1970.
SHAPE_STEPS: Schema = {
    "profile": pl.String,
    "month": pl.Int64,
    "day_type": pl.String,
    "start": pl.Int64,
    "stop": pl.Int64,
    "weight": pl.Float64,
    "file": pl.String,
}

# Registers hold what the dial showed at `interval_start`, without a sign.
SCHEMAS = {
    "readings": READINGS,
    "long_readings": LONG_READINGS,
    "registers": READINGS,
    "prices": PRICES,
    "samples": SAMPLES,
    "rejects": REJECTS,
}

Delivery = dict[str, pl.DataFrame]


def delivery(**frames: pl.DataFrame) -> Delivery:
    """Return the frames that have rows, each in the columns and types of its kind."""
    return {
        kind: frame.select(pl.col(name).cast(dtype) for name, dtype in SCHEMAS[kind].items())
        for kind, frame in frames.items()
        if frame.height
    }
