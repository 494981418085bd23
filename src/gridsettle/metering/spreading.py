"""Spread energy over settlement intervals by a shape.

A `RATES` row says that a connection uses `rate` kWh or kvarh for each unit of its shape's weight,
from `start` to `stop`. Long readings, deemed supplies and estimates all come down to such rows.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gridsettle.data_contracts.deliveries import Schema
from gridsettle.data_contracts.metering import Method
from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Floats, Indices
from gridsettle.metering.placement import WHOLE, Remainders
from gridsettle.metering.shapes import FLAT, RESIDUAL, Shapes
from gridsettle.metering.spans import START, STOP, bounds, describe_span, subtract
from gridsettle.periods import Period

RATES: Schema = {
    "user_index": pl.UInt32,
    "unit": pl.String,
    "start": pl.Int64,
    "stop": pl.Int64,
    "profile": pl.String,
    "rate": pl.Float64,
    "method": pl.Int8,
    "file_rank": pl.Int32,
}


def as_rates(rows: pl.DataFrame) -> pl.DataFrame:
    """Return only the columns of `RATES`, in their types."""
    return rows.select(pl.col(name).cast(dtype) for name, dtype in RATES.items())


def connection_spans(connections: pl.DataFrame, period: Period) -> pl.DataFrame:
    """Return the month's connections as spans, with profiles in lower case."""
    origin = bounds(period)[0]
    return connections.select(
        "user_index",
        "meter_id",
        "kind",
        "annual_kwh",
        pl.col("profile").str.to_lowercase(),
        meter_minutes=(pl.col("stop") - pl.col("first")).sum().over("meter_id") * period.minutes,
        start=origin + pl.col("first").cast(pl.Int64) * period.minutes,
        stop=origin + pl.col("stop").cast(pl.Int64) * period.minutes,
    )


def reading_rates(remainders: Remainders, shapes: Shapes, names: list[str]) -> pl.DataFrame:
    """Return each reading's `rate`: its energy over the weight of all its time."""
    whole = remainders.readings.unique("reading", maintain_order=True).with_columns(**WHOLE)
    pieces = subtract(whole, remainders.measured, ["meter_id", "unit"])
    # Nothing is spread as nothing by any shape, so the shape need not cover it.
    pieces = pieces.filter(pl.col("value") != 0)
    totals = (
        pieces.select("reading", "start", "stop")
        .with_columns(shapes.weigh(pieces))
        .group_by("reading")
        .agg(pl.col("weight").sum(), minutes_left=(STOP - START).sum())
    )
    # What intervals leave over may fall where the shape is zero, as in a solar meter's night.
    evenly = pl.col("overlapped") & (pl.col("weight") == 0)
    rows = whole.join(totals, on="reading", how="left", maintain_order="left").with_columns(
        profile=pl.when(evenly).then(pl.lit(FLAT)).otherwise("profile"),
        weight=pl.when(evenly).then("minutes_left").otherwise("weight"),
    )
    require_weights(rows, shapes, names)
    return rows.select("reading", "profile", rate=(pl.col("value") / pl.col("weight")).fill_null(0))


def require_weights(readings: pl.DataFrame, shapes: Shapes, names: list[str]) -> None:
    """Refuse the first reading whose energy has no `weight` to be spread by."""
    weight = pl.col("weight")
    faulty = readings.filter(weight.is_nan() | (weight == 0), pl.col("value") != 0)
    if faulty.height:
        row = faulty.row(0, named=True)
        span = describe_span(row["reading_start"], row["reading_stop"], shapes.settings.zone)
        if row["weight"] == 0:
            fault = "is zero for all of that time"
            remedy = "Correct the reading or the shape, or give the meter another profile."
        elif row["profile"] == RESIDUAL:
            fault = "needs the supply to be measured in every interval of that time"
            remedy = (
                "Deliver interval readings of the supply meters, or SCADA's supply_power, for all "
                "of it. Or give the meter another profile."
            )
        else:
            fault = "does not cover all of that time"
            remedy = "Extend its table in profiles/ over the whole reading."
        raise SettlementError(
            f"Meter {row['meter_id']} has {row['value']:g} {row['unit']} {span}, but its profile "
            f"{row['profile']} {fault}.",
            remedy,
            f"{names[row['file_rank']]}, row {row['source_row']}",
        )


def covered(spans: pl.DataFrame, period: Period) -> pl.DataFrame:
    """Return user_index and the span of all the intervals that each of these spans touches."""
    first, stop = _slots(spans, period)
    origin = bounds(period)[0]
    return spans.select("user_index").with_columns(
        start=origin + first * period.minutes, stop=origin + stop * period.minutes
    )


def _slots(spans: pl.DataFrame, period: Period) -> tuple[Indices, Indices]:
    """Return the first interval that each span touches, and the one after its last."""
    origin = bounds(period)[0]
    first = (spans["start"].to_numpy() - origin) // period.minutes
    return first, -((origin - spans["stop"].to_numpy()) // period.minutes)


@dataclass(frozen=True)
class Cells:
    """Energy in cells of the flattened matrix of connections by intervals. A cell may repeat."""

    flat_index: Indices
    energy: Floats
    profile: str
    method: Method
    unit: str
    file_rank: NDArray[np.int32]


def in_turns(rates: pl.DataFrame) -> pl.DataFrame:
    """Sort a month's `RATES` by connection and time, and give each kind of them its `turn`.

    Where two shapes share an interval, the later turn names it, however the month is cut.
    """
    ordered = rates.sort("user_index", "start", maintain_order=True).with_row_index("turn")
    return ordered.with_columns(pl.col("turn").min().over("method", "profile", "unit"))


def spread(rates: pl.DataFrame, weights: Mapping[str, Floats], period: Period) -> Iterator[Cells]:
    """Yield the energy of rates that lie within the period, worst method last.

    `rates` are rows of `in_turns`. `weights` has each shape's weight in each minute of the period.
    A cell that several rows touch, such as one in which a reading ends and the next begins, comes
    once for each.
    """
    origin = bounds(period)[0]
    groups = rates.sort("method", "turn", maintain_order=True).group_by(
        "method", "profile", "unit", maintain_order=True
    )
    for (method, name, unit), rows in groups:
        by_minute = np.nan_to_num(weights[name])
        by_slot = by_minute.reshape(period.count, -1).sum(axis=1)
        before = np.concatenate([[0], by_minute.cumsum()])
        first, stop = _slots(rows, period)
        row = np.repeat(np.arange(rows.height), stop - first)
        ends = (stop - first).cumsum()
        slot = np.arange(ends[-1]) - (ends - stop)[row]
        weight = by_slot[slot]

        # Only a span's first and last interval can be covered in part.
        edge = np.concatenate([ends - (stop - first), ends - 1])
        begins = np.maximum(
            slot[edge] * period.minutes, rows["start"].to_numpy()[row[edge]] - origin
        )
        stops = np.minimum(
            (slot[edge] + 1) * period.minutes, rows["stop"].to_numpy()[row[edge]] - origin
        )
        partial = stops - begins < period.minutes
        weight[edge[partial]] = before[stops[partial]] - before[begins[partial]]
        yield Cells(
            rows["user_index"].to_numpy().astype(np.int64)[row] * period.count + slot,
            rows["rate"].to_numpy()[row] * weight,
            name,
            Method(method),
            unit,
            rows["file_rank"].to_numpy()[row],
        )
