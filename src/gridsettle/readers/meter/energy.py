"""From delivered values, in their units and channels, to signed kWh and kvarh."""

import polars as pl

from gridsettle.data_contracts.deliveries import (
    MAX_INTERVAL_MINUTES,
    MAX_READING_MINUTES,
    MAX_READING_YEARS,
    Delivery,
    delivery,
)
from gridsettle.periods import MINUTE_US
from gridsettle.readers.tabular.rejects import NO_TIME, Rule, accepted, judged, rejected
from gridsettle.readers.tabular.scope import Scope
from gridsettle.readers.tabular.tables import Table

MAX_KWH = 1e8
MAX_LONG_KWH = 1e12
MAX_DIAL = 1e14
TO_KILO = {
    prefix + unit: scale
    for prefix, scale in (("", 1e-3), ("k", 1.0), ("m", 1e3), ("g", 1e6))
    for unit in ("wh", "w", "varh", "var")
}


def in_kilo_units(value: pl.Expr, unit: str) -> dict[str, pl.Expr]:
    """Return `kwh` and `kvarh`, of which one is null. Average power is multiplied by `minutes`."""
    energy = value if TO_KILO[unit] == 1 else value * TO_KILO[unit]
    if not unit.endswith("h"):
        energy = energy * pl.col("minutes") / 60
    nothing = pl.lit(None, pl.Float64)
    return {"kwh": nothing, "kvarh": energy} if "var" in unit else {"kwh": energy, "kvarh": nothing}


def meter_delivery(
    frame: pl.DataFrame, zone: str, cumulative: bool = False, table: Table | None = None
) -> Delivery:
    """Sort a reader's rows into readings, long readings or registers, and rejects.

    frame: the columns of `READINGS`, and perhaps the `reason` and `why` of `judged`. Import and
        export channels come as magnitudes. Export leaves negative, except in registers.
    zone: the file's time zone, to whose clock intervals may be aligned.
    cumulative: whether the values are what a dial showed.
    table: where the rows came from, so that a reject can quote its cells.
    """
    exports = pl.col("channel").str.starts_with("export")
    has_exports = frame.select(exports.any()).item()
    if has_exports:
        frame = _exports_as_magnitudes(frame, exports, table.scope if table else Scope())

    is_long = (pl.col("minutes") > MAX_INTERVAL_MINUTES).fill_null(False)
    if cumulative:
        frame = judged(frame, _value_rules(pl.lit(MAX_DIAL)))
        return delivery(registers=accepted(frame), rejects=rejected(frame, table))

    largest = pl.when(is_long).then(MAX_LONG_KWH).otherwise(MAX_KWH)
    frame = judged(frame, [*_value_rules(largest), *_length_rules(frame, is_long, zone)])
    readings = accepted(frame)
    if has_exports:
        sign = pl.when(exports).then(-1.0).otherwise(1.0)
        readings = readings.with_columns(pl.col("kwh") * sign, pl.col("kvarh") * sign)
    long = readings.filter(is_long)
    if "doubtful_end" not in long.columns:
        long = long.with_columns(doubtful_end=False)
    return delivery(
        readings=readings.filter(~is_long) if long.height else readings,
        long_readings=long,
        rejects=rejected(frame, table),
    )


def _exports_as_magnitudes(frame: pl.DataFrame, exports: pl.Expr, scope: Scope) -> pl.DataFrame:
    """Turn the export channels round if none is ever positive: some systems sign them already."""
    for name in ("kwh", "kvarh"):
        largest = frame.select(pl.col(name).filter(exports).max()).item()
        if largest is not None and not scope.anywhere(f"exported {name} above zero", largest > 0):
            frame = frame.with_columns(pl.when(exports).then(-pl.col(name)).otherwise(name))
    return frame


def _value_rules(largest: pl.Expr) -> list[Rule]:
    """Return the rules for a row's meter, time and values. `largest` is in kWh or kvarh."""
    kwh = pl.col("kwh")
    kvarh = pl.col("kvarh")
    return [
        Rule(pl.col("meter_id").is_null(), "no_id", "The meter is blank."),
        NO_TIME,
        Rule(kwh.is_nan() | kvarh.is_nan(), "bad_value", "A value is not a number."),
        Rule(kwh.is_null() & kvarh.is_null(), "no_value", "There is no value."),
        Rule((kwh.abs() > largest) | (kvarh.abs() > largest), "bad_value", "A value is too large."),
        Rule(
            (pl.col("channel") != "net") & ((kwh < 0) | (kvarh < 0)),
            "bad_value",
            "An import or export channel has a negative value.",
        ),
    ]


def _length_rules(frame: pl.DataFrame, is_long: pl.Expr, zone: str) -> list[Rule]:
    """Return the rules for a reading's length, and for an interval's place on the clock."""
    start = pl.col("interval_start")
    length = pl.col("minutes")
    shortest, longest = frame.select(least=length.min(), most=length.max()).row(0)
    # Dividing by one number is many times quicker, and most files have one length.
    is_uniform = shortest and shortest == longest and not frame["minutes"].has_nulls()
    step = pl.lit(shortest, pl.Int64) if is_uniform else length.cast(pl.Int64)
    off_utc_grid = ~is_long & (start.to_physical() % (step * MINUTE_US) != 0)
    off_grid = pl.repeat(False, pl.len())
    # The local clock is slow to work out, and matters only for what is off the grid in UTC.
    if frame.select(off_utc_grid.any()).item():
        off_grid = off_utc_grid & (start.dt.convert_time_zone(zone).dt.minute() % length != 0)
    return [
        Rule(
            ~length.is_between(1, MAX_READING_MINUTES),
            "bad_length",
            f"A reading must last from a minute to {MAX_READING_YEARS} years. Give its end, "
            "or declare its length in site.toml.",
        ),
        Rule(off_grid, "bad_length", "It starts between two of its series' intervals."),
    ]
