"""From delivered values, in their units and channels, to signed kWh and kvarh."""

import polars as pl

from gridsettle.data_contracts.deliveries import (
    MAX_INTERVAL_MINUTES,
    MAX_READING_MINUTES,
    MAX_READING_YEARS,
    Delivery,
    delivery,
)
from gridsettle.readers.tabular.rejects import NO_TIME, Rule, accepted, judged, rejected
from gridsettle.readers.tabular.tables import Table

MAX_KWH = 1e8
MAX_LONG_KWH = 1e12
MAX_DIAL = 1e14
TO_KILO = {
    prefix + unit: scale
    for prefix, scale in (("", 1e-3), ("k", 1.0), ("m", 1e3))
    for unit in ("wh", "w", "varh", "var")
}


def in_kilo_units(value: pl.Expr, unit: str) -> dict[str, pl.Expr]:
    """`kwh` and `kvarh`, one of them null. Average power is multiplied by its interval."""
    energy = value if TO_KILO[unit] == 1 else value * TO_KILO[unit]
    if not unit.endswith("h"):
        energy = energy * pl.col("minutes") / 60
    nothing = pl.lit(None, pl.Float64)
    return {"kwh": nothing, "kvarh": energy} if "var" in unit else {"kwh": energy, "kvarh": nothing}


def meter_delivery(
    frame: pl.DataFrame, zone: str, cumulative: bool = False, table: Table | None = None
) -> Delivery:
    """Import and export channels come as magnitudes, and leave with their signs."""
    kwh, kvarh, length = pl.col("kwh"), pl.col("kvarh"), pl.col("minutes")
    exports = pl.col("channel").str.starts_with("export")
    has_exports = frame.select(exports.any()).item()
    for name in ("kwh", "kvarh") if has_exports else ():
        # Some systems sign their export channel already.
        signed = pl.col(name).filter(exports).max() <= 0
        if frame.select(signed).item():
            frame = frame.with_columns(pl.when(exports).then(-pl.col(name)).otherwise(name))

    is_long = (length > MAX_INTERVAL_MINUTES).fill_null(False)
    largest = (
        pl.lit(MAX_DIAL) if cumulative else pl.when(is_long).then(MAX_LONG_KWH).otherwise(MAX_KWH)
    )
    rules = [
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
    if cumulative:
        frame = judged(frame, rules)
        return delivery(registers=accepted(frame), rejects=rejected(frame, table))

    off_utc_grid = ~is_long & (
        pl.col("interval_start").to_physical() % (length.cast(pl.Int64) * 60_000_000) != 0
    )
    off_grid = pl.repeat(False, pl.len())
    if frame.select(off_utc_grid.any()).item():
        off_grid = off_utc_grid & (
            pl.col("interval_start").dt.convert_time_zone(zone).dt.minute() % length != 0
        )
    frame = judged(
        frame,
        [
            *rules,
            Rule(
                ~length.is_between(1, MAX_READING_MINUTES),
                "bad_length",
                f"A reading must last from a minute to {MAX_READING_YEARS} years. Give its end, "
                "or declare its length in site.toml.",
            ),
            Rule(
                off_grid,
                "bad_length",
                "It starts between two of its series' intervals.",
            ),
        ],
    )
    sign = pl.when(exports).then(-1.0).otherwise(1.0)
    readings = (
        accepted(frame).with_columns(kwh * sign, kvarh * sign) if has_exports else accepted(frame)
    )
    long = readings.filter(is_long)
    if "doubtful_end" not in long.columns:
        long = long.with_columns(doubtful_end=False)
    return delivery(
        readings=readings.filter(~is_long) if long.height else readings,
        long_readings=long,
        rejects=rejected(frame, table),
    )
