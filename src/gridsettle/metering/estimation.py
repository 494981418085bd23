"""Fill the gaps in active energy, at each meter's own resolution and channel by channel."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import polars as pl

from gridsettle.data_contracts.metering import Method
from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Flags, Floats, Indices
from gridsettle.metering.like_days import LikeDays
from gridsettle.periods import Period
from gridsettle.site.settings import Validation

ESTIMATES = {"user_index": pl.UInt32, "slot": pl.Int32, "kwh": pl.Float64, "method": pl.Int8}


def gap_rows(runs: pl.DataFrame) -> pl.DataFrame:
    """Return user_index, meter_id and slot for each interval of runs from `first` to `stop`."""
    return runs.select("user_index", "meter_id", slot=pl.int_ranges("first", "stop")).explode(
        "slot"
    )


@dataclass
class _Series:
    """Energy in equal cells; NaN where it is not known. Only `sound` cells stand in for others."""

    kwh: Floats
    sound: Flags

    @classmethod
    def empty(cls, size: int) -> "_Series":
        """Return a series of so many cells, all unknown."""
        return cls(np.full(size, np.nan), np.zeros(size, bool))


@dataclass
class Estimator:
    """Estimates a month's gaps. `window` runs from the month before it to just after it."""

    month: Period
    window: Period
    rules: Validation
    _calendars: dict[int, LikeDays] = field(default_factory=dict)

    def estimate(
        self,
        gaps: pl.DataFrame,
        readings: pl.DataFrame,
        connections: pl.DataFrame,
        scada_kwh: Mapping[str, Floats],
    ) -> pl.DataFrame:
        """Return `ESTIMATES` for each gap. Its kwh is NaN if nothing can stand in.

        `gaps` has user_index, meter_id and slot. `readings` has the meters' kwh and method by
        channel, each for `minutes` from a `minute` of the window. `scada_kwh` has a value for each
        interval of the month, for the meters with a SCADA point.
        """
        readings_of = readings.partition_by("meter_id", as_dict=True)
        connections_of = connections.partition_by("meter_id", as_dict=True)
        frames = [pl.DataFrame(schema=ESTIMATES)]
        for key, meter_gaps in gaps.partition_by("meter_id", as_dict=True).items():
            edges = {*connections_of[key]["first"], *connections_of[key]["stop"]}
            kwh, method = self._meter(
                str(key[0]),
                meter_gaps["slot"].to_numpy(),
                readings_of.get(key, readings.clear()),
                edges,
                scada_kwh.get(str(key[0])),
            )
            estimates = meter_gaps.select(
                "user_index", "slot", kwh=pl.Series(kwh), method=pl.Series(method)
            )
            frames.append(estimates.cast(pl.Schema(ESTIMATES)))
        return pl.concat(frames)

    def _meter(
        self,
        meter_id: str,
        slots: Indices,
        readings: pl.DataFrame,
        edges: set[int],
        scada_kwh: Floats | None,
    ) -> tuple[Floats, Indices]:
        """Return the kWh and the `Method` for these `slots` of one meter.

        It works in cells as short as the meter's finest reading, and tries SCADA first. `edges` are
        the intervals at which the meter's connections start and stop.
        """
        step = self.month.minutes
        offset = self.window.index(self.month.start)
        cell = int(np.gcd.reduce(np.concatenate([[step], readings["minute"], readings["minutes"]])))
        per_slot = step // cell
        size = self.window.count * per_slot
        channels = {
            str(name): _paint(rows, cell, size)
            for (name,), rows in readings.partition_by("channel", as_dict=True).items()
        }
        net = channels.pop("net", _Series.empty(size))
        bounds = sorted(
            {0, size, *((offset + edge) * per_slot for edge in {0, self.month.count, *edges})}
        )
        expected = {name: _where_expected(series, bounds) for name, series in channels.items()}
        total, partly_known = _combine(net, channels, expected)

        cells = (((offset + slots) * per_slot)[:, None] + np.arange(per_slot)).ravel()
        kwh = total.kwh[cells]
        method = np.zeros(cells.size, np.int64)
        if scada_kwh is not None:
            in_month = total.kwh[offset * per_slot :][: self.month.count * per_slot]
            _require_same_sign(meter_id, in_month.reshape(-1, per_slot).sum(axis=1), scada_kwh)
            missing = np.isnan(kwh)
            kwh[missing] = np.repeat(scada_kwh[slots], per_slot)[missing] / per_slot
            method[missing & ~np.isnan(kwh)] = Method.scada

        by_channel = np.isnan(kwh) & partly_known[cells]
        as_a_whole = np.isnan(kwh) & ~by_channel
        kwh[as_a_whole], method[as_a_whole] = self._fill(total, cells[as_a_whole], cell)
        kwh[by_channel] = 0
        for name, series in channels.items():
            here = by_channel & expected[name][cells]
            part, how = self._fill(series, cells[here], cell)
            kwh[here] += part
            method[here] = np.maximum(method[here], how)
        slot_kwh = kwh.reshape(-1, per_slot).sum(axis=1).round(9)
        return slot_kwh, method.reshape(-1, per_slot).max(axis=1)

    def _fill(self, series: _Series, cells: Indices, cell_minutes: int) -> tuple[Floats, Indices]:
        """Return the kWh and the `Method` of these cells: interpolated, or else from like days."""
        kwh = series.kwh[cells]
        method = np.zeros(cells.size, np.int64)
        known = np.flatnonzero(~np.isnan(series.kwh))
        if not cells.size or not known.size:
            return kwh, method
        after = np.searchsorted(known, cells)
        width = known[np.minimum(after, known.size - 1)] - known[after - 1] - 1
        short = np.isnan(kwh) & (after > 0) & (after < known.size)
        short &= width * cell_minutes <= self.rules.max_interpolation_minutes
        kwh[short] = np.interp(cells[short], known, series.kwh[known])
        method[short] = Method.interpolation
        if (rest := np.isnan(kwh)).any():
            days = self._calendar(cell_minutes)
            kwh[rest] = days.average(series.kwh, series.sound, cells[rest], self.rules.like_days)
            method[rest] = Method.like_days
        return kwh, method

    def _calendar(self, cell_minutes: int) -> LikeDays:
        if cell_minutes not in self._calendars:
            cells = replace(self.window, minutes=cell_minutes)
            self._calendars[cell_minutes] = LikeDays.of(
                cells, cells.index(self.month.end), self.rules.holidays
            )
        return self._calendars[cell_minutes]


def _paint(readings: pl.DataFrame, cell: int, size: int) -> _Series:
    """Share each reading evenly among its cells, in a series of `size` cells of `cell` minutes."""
    widths = readings["minutes"].to_numpy() // cell
    within = np.arange(widths.sum()) - np.repeat(widths.cumsum() - widths, widths)
    cells = np.repeat(readings["minute"].to_numpy() // cell, widths) + within
    series = _Series.empty(size)
    series.kwh[cells] = np.repeat(readings["kwh"].to_numpy() / widths, widths)
    series.sound[cells] = np.repeat(readings["method"].to_numpy() <= Method.spread, widths)
    return series


def _where_expected(series: _Series, bounds: list[int]) -> Flags:
    """Return where a channel is expected: throughout each stretch in which it appears at all."""
    expected = np.zeros(series.kwh.size, bool)
    for first, stop in pairwise(bounds):
        expected[first:stop] = not np.isnan(series.kwh[first:stop]).all()
    return expected


def _combine(
    net: _Series, channels: Mapping[str, _Series], expected: Mapping[str, Flags]
) -> tuple[_Series, Flags]:
    """Return the meter's net energy, and where at least one import or export channel is known."""
    if not channels:
        return net, np.zeros(net.kwh.size, bool)
    any_known = np.any([~np.isnan(series.kwh) for series in channels.values()], axis=0)
    summed = np.sum(
        [np.where(expected[name], series.kwh, 0) for name, series in channels.items()], axis=0
    )
    sound = np.all([series.sound | ~expected[name] for name, series in channels.items()], axis=0)
    total = _Series(np.where(any_known, summed, net.kwh), np.where(any_known, sound, net.sound))
    return total, any_known


def _require_same_sign(meter_id: str, metered_kwh: Floats, scada_kwh: Floats) -> None:
    if np.nansum(metered_kwh * scada_kwh) < 0:
        raise SettlementError(
            f"The SCADA point of meter {meter_id} has the opposite sign to its readings.",
            "Give the tag a scale of -1: withdrawal is positive.",
            "scada_tags.csv",
        )
