"""The supply as its boundary meters and SCADA measure it, by the interval or by longer periods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from gridsettle.errors import SettlementError, first_few
from gridsettle.grid.arrays import Flags, Floats, Indices
from gridsettle.metering.connections import active
from gridsettle.metering.spans import START, STOP, bounds, subtract, to_instant, to_minute
from gridsettle.periods import Period


@dataclass(frozen=True)
class MeasuredSupply:
    """The measured supply of all buses. Each array has a value for each interval of a month.

    period: numbers the shortest stretches for which the supply of all buses is known together.
    mw: adds up to the supply of each such stretch. It is NaN outside them, and within one of
        several intervals it says nothing about when the energy flowed.
    """

    period: Indices
    mw: Floats

    @property
    def by_interval(self) -> Flags:
        """Whether each interval is a stretch of its own."""
        single: Flags = np.bincount(self.period)[self.period] == 1
        return single


def on_grid(readings: pl.DataFrame, period: Period) -> pl.DataFrame:
    """Move the bounds of long readings to the nearest edge of a settlement interval."""
    origin = bounds(period)[0]
    edges = pl.col("start", "stop", "reading_start", "reading_stop")
    slot = (edges - origin + period.minutes // 2) // period.minutes
    return readings.with_columns(slot * period.minutes + origin)


def supply_rows(
    by_interval: pl.DataFrame, long: pl.DataFrame, meters: pl.DataFrame, period: Period
) -> pl.DataFrame:
    """Return the rows of metering.supply_readings, from those by the interval and long readings.

    `long` has the spans and kwh of the month's part of each reading, channel by channel.
    """
    short = by_interval.with_columns(
        start=to_minute(pl.col("interval_start")), stop=to_minute(pl.col("interval_end"))
    )
    needed = long.join(subtract(long, short, ["meter_id"]), on="reading", how="semi")
    opening = meters.select(
        "meter_id",
        "bus_id",
        start=bounds(period)[0] + pl.col("first").cast(pl.Int64) * period.minutes,
    )
    periods = (
        needed.group_by("meter_id", "start", "stop")
        .agg(pl.col("kwh").sort().sum(), pl.col("source_file").max())
        .sort("start")
        .join_asof(
            opening.sort("start"),
            on="start",
            by="meter_id",
            strategy="backward",
            check_sortedness=False,
        )
        .with_columns(interval_start=to_instant(START), interval_end=to_instant(STOP))
    )
    kept = subtract(short, needed, ["meter_id"])
    rows = pl.concat([frame.select(by_interval.columns) for frame in (kept, periods)])
    return rows.sort("meter_id", "interval_start", "interval_end")


def measure_supply(
    meters: pl.DataFrame,
    readings: pl.DataFrame,
    scada_mw: Mapping[str, Floats],
    in_force: Sequence[tuple[list[str], Flags]],
    period: Period,
) -> MeasuredSupply:
    """Add up the supply buses. A bus takes its meters, and SCADA where they have no reading.

    meters: the supply meters' rows of meters.csv, with `first` and `stop`.
    readings: rows of metering.supply_readings.
    in_force: the supply buses of each network model, and the intervals in which it holds.
    """
    _check_buses(meters, scada_mw, in_force)
    total = np.full(period.count, 0 if meters.height or scada_mw else np.nan, float)
    continues = np.zeros(period.count, bool)
    for buses, during in in_force:
        for bus_id in buses:
            mw, within_reading = _of_bus(
                meters.filter(bus_id=bus_id), readings.filter(bus_id=bus_id), period
            )
            if bus_id in scada_mw:
                mw = np.where(np.isnan(mw), scada_mw[bus_id], mw)
            total[during] += mw[during]
            continues |= within_reading & during
    stretch = np.cumsum(~continues) - 1
    incomplete = np.bincount(stretch, np.isnan(total)) > 0
    return MeasuredSupply(stretch, np.where(incomplete[stretch], np.nan, total))


def _of_bus(meters: pl.DataFrame, readings: pl.DataFrame, period: Period) -> tuple[Floats, Flags]:
    """Return the MW of a bus's meters, and where an interval continues the reading before it."""
    origin = bounds(period)[0]
    slots = readings.select(
        "meter_id",
        "kwh",
        first=(to_minute(pl.col("interval_start")) - origin) // period.minutes,
        stop=(to_minute(pl.col("interval_end")) - origin) // period.minutes,
    )
    mw = np.zeros(period.count)
    continues = np.zeros(period.count, bool)
    held = np.zeros(period.count, bool)
    for (meter_id,), rows in meters.group_by("meter_id", maintain_order=True):
        read = np.zeros(period.count, bool)
        for _, kwh, first, stop in slots.filter(meter_id=meter_id).iter_rows():
            mw[first:stop] += kwh / 1000 / period.interval_hours / (stop - first)
            continues[first + 1 : stop] = True
            read[first:stop] = True
        registered = active(rows, period.count).any(axis=0)
        mw[registered & ~read] = np.nan
        held |= registered
    return np.where(held, mw, np.nan), continues


def _check_buses(
    meters: pl.DataFrame,
    scada_mw: Mapping[str, Floats],
    in_force: Sequence[tuple[list[str], Flags]],
) -> None:
    """Refuse a supply meter on another bus, and a supply that is measured only in part."""
    buses = sorted({bus_id for supply_buses, _ in in_force for bus_id in supply_buses})
    for meter_id, bus_id in meters.select("meter_id", "bus_id").iter_rows():
        if bus_id not in buses:
            raise SettlementError(
                f"The supply meter {meter_id} is on bus {bus_id}, which is not a supply bus.",
                f"Put it on one of {first_few(buses)}, or give it another kind.",
                "meters.csv",
            )
    measured = {*meters["bus_id"], *scada_mw}
    if measured and (lacking := [bus_id for bus_id in buses if bus_id not in measured]):
        what = "supply meter" if meters.height else "supply_power point"
        raise SettlementError(
            f"The supply at bus {first_few(lacking)} has no {what}, while others do.",
            "Measure every supply point, or none.",
            "meters.csv" if meters.height else "scada_tags.csv",
        )


def unaccounted_mw(measured: MeasuredSupply, computed_mw: Floats, demand_kwh: Floats) -> Floats:
    """Return measured less computed supply. A longer period's total is shared by `demand_kwh`."""
    stretch = measured.period
    difference = measured.mw - computed_mw
    has_demand = np.bincount(stretch, demand_kwh)[stretch] > 0
    weight = np.where(has_demand, demand_kwh, 1)
    shared = (
        np.bincount(stretch, difference)[stretch] * weight / np.bincount(stretch, weight)[stretch]
    )
    return np.where(measured.by_interval, difference, shared)
