"""What a meter's channels add up to, for each row of meters.csv that holds it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gridsettle.grid.arrays import Flags, Floats, Indices
from gridsettle.metering.channel_sums import NANO, ChannelSums, UnitSums
from gridsettle.metering.connections import active
from gridsettle.metering.findings import NO_FILE
from gridsettle.periods import Period

# So few values nearly always show the resolution of all, and far sooner.
SAMPLE_EVERY = 101


@dataclass(frozen=True, eq=False)
class UnitValues:
    """The kWh or kvarh in billionths, and where readings cover the whole interval."""

    nano: Indices
    is_complete: Flags


@dataclass(frozen=True, eq=False)
class IntervalValues:
    """Interval readings as holders by intervals. Only the cells that are `held` mean anything.

    `method` and `file_rank` are the highest among the readings of kWh, or 0 and `NO_FILE`.
    """

    holders: pl.DataFrame
    held: Flags
    active: UnitValues
    reactive: UnitValues
    method: NDArray[np.int8]
    file_rank: NDArray[np.int32]

    def complete(self, meters: pl.Series, unit: str = "kWh") -> pl.DataFrame:
        """Return the intervals in which these meters have a `value` of kWh, or of kvarh.

        The rows also have user_index, meter_id, slot and file_rank, in order of holder and time.
        """
        chosen = self.holders["meter_id"].is_in(meters.implode()).arg_true().to_numpy()
        values = self.active if unit == "kWh" else self.reactive
        row, slot = np.nonzero(self.held[chosen] & values.is_complete[chosen])
        holder = chosen[row]
        return self.holders.select("user_index", "meter_id")[holder].with_columns(
            slot=pl.Series(slot, dtype=pl.Int32),
            value=values.nano[holder, slot] / NANO,
            file_rank=self.file_rank[holder, slot],
        )

    def packed(self, chosen: Flags) -> tuple[pl.DataFrame, int]:
        """Return a row for each interval in which a chosen holder holds, and their resolution.

        The rows are in order of holder and time. Their energy is in whole multiples of the
        resolution, which is in billionths: such numbers are stored in half the room and time.
        """
        cells = self.held & chosen[:, None]
        nanos = [held_cells(values.nano, cells) for values in (self.active, self.reactive)]
        (kwh, kvarh), resolution = _in_lowest_terms(nanos)
        rows = {
            "kwh": kwh,
            "kvarh": kvarh,
            "has_kwh": held_cells(self.active.is_complete, cells),
            "has_kvarh": held_cells(self.reactive.is_complete, cells),
            "method": held_cells(self.method, cells),
            "file_rank": held_cells(self.file_rank, cells),
        }
        return pl.DataFrame(rows), resolution

    def gaps(self, chosen: Flags) -> pl.DataFrame:
        """Return user_index, `first` and `stop` of the chosen holders' runs without kWh."""
        missing = self.held & ~self.active.is_complete
        rows = np.flatnonzero(chosen & missing.any(axis=1))
        row, edge = np.nonzero(np.diff(missing[rows], axis=1, prepend=False, append=False))
        # Each run has two edges, so starts and stops alternate.
        return self.holders.select("user_index")[rows[row[::2]]].with_columns(
            first=edge[::2], stop=edge[1::2]
        )


def _in_lowest_terms(arrays: list[Indices]) -> tuple[list[Indices], int]:
    """Divide whole numbers by a large common divisor, and return that too."""
    sample = np.concatenate([values[::SAMPLE_EVERY] for values in arrays])
    divisor = int(np.gcd.reduce(sample)) or int(NANO)
    quotients = [values // divisor for values in arrays]
    if all(map(np.array_equal, arrays, (values * divisor for values in quotients))):
        return quotients, divisor
    divisor = int(np.gcd.reduce(np.concatenate(arrays)))
    return [values // divisor for values in arrays], divisor


def unpacked(rows: pl.DataFrame, resolution: int) -> pl.DataFrame:
    """Return `IntervalValues.packed` rows with their kwh and kvarh, or NaN where incomplete."""

    def energy(unit: str) -> Floats:
        # In numpy, since polars may multiply by the reciprocal, which rounds otherwise.
        values: Floats = rows[unit].to_numpy() * float(resolution)
        values /= NANO
        values[~rows[f"has_{unit}"].to_numpy()] = np.nan
        return values

    return rows.select("method", "file_rank").with_columns(kwh=energy("kwh"), kvarh=energy("kvarh"))


def held_cells(matrix: NDArray[Any], held: Flags) -> NDArray[Any]:
    """Return a matrix's cells that are held, row by row. If all are, none is copied."""
    return matrix.ravel() if held.all() else matrix[held]


@dataclass(frozen=True, eq=False)
class _Pairs:
    """Each pair of a metered holder and a series of its meter, in order of holder.

    `turn` counts a holder's series from 0.
    """

    holders: int
    holder: Indices
    series: Indices
    turn: Indices
    is_net: Flags

    @classmethod
    def of(cls, holders: pl.DataFrame, series: pl.DataFrame) -> "_Pairs":
        pairs = (
            holders.select("meter_id", "kind")
            .with_row_index("holder")
            .filter(pl.col("kind") != "unmetered")
            .join(series.with_row_index("series"), on="meter_id", maintain_order="left_right")
        )
        holder = pairs["holder"].to_numpy().astype(np.int64)
        return cls(
            holders.height,
            holder,
            pairs["series"].to_numpy().astype(np.int64),
            np.arange(holder.size) - np.searchsorted(holder, holder),
            (pairs["channel"] == "net").to_numpy(),
        )

    def by_pair(self, of_series: NDArray[Any]) -> NDArray[Any]:
        """Return a matrix of series by intervals as pairs by intervals."""
        is_same = np.array_equal(self.series, np.arange(len(of_series)))
        return of_series if is_same else of_series[self.series]

    def combined(self, of_pairs: NDArray[Any], combine: np.ufunc, blank: int = 0) -> NDArray[Any]:
        """Combine the rows of each holder's pairs into one. A holder without any has `blank`."""
        if np.array_equal(self.holder, np.arange(self.holders)):
            return of_pairs
        result = np.full((self.holders, *of_pairs.shape[1:]), blank, of_pairs.dtype)
        for turn in range(self.turn.max(initial=-1) + 1):
            now = self.turn == turn
            result[self.holder[now]] = combine(result[self.holder[now]], of_pairs[now])
        return result


def interval_values(sums: ChannelSums, holders: pl.DataFrame, period: Period) -> IntervalValues:
    """Add up the channels for `holders`, which have meter_id, kind, `first` and `stop`."""
    held = active(holders, period.count)
    pairs = _Pairs.of(holders, sums.series)
    return IntervalValues(
        holders,
        held,
        _unit_values(sums.active, pairs, held, period.minutes),
        _unit_values(sums.reactive, pairs, held, period.minutes),
        pairs.combined(pairs.by_pair(sums.method), np.maximum),
        pairs.combined(pairs.by_pair(sums.file_rank), np.maximum, NO_FILE),
    )


def _unit_values(sums: UnitSums, pairs: _Pairs, held: Flags, step: int) -> UnitValues:
    """Return each holder's energy in each interval, and whether that is complete.

    An interval is complete when a net channel, or else every channel that the holder has delivered
    in the month, covers each of its minutes.
    """
    minutes = pairs.by_pair(sums.minutes)
    is_expected = ~pairs.is_net & ((minutes > 0) & held[pairs.holder]).any(axis=1)
    channels = pairs.combined(is_expected.astype(np.int32), np.add).clip(1)
    if channels.max(initial=1) > 1:
        # A minute of the net channel stands for one of each of the others.
        minutes = minutes * np.where(pairs.is_net, channels[pairs.holder], 1)[:, None]
    return UnitValues(
        pairs.combined(pairs.by_pair(sums.nano), np.add),
        pairs.combined(minutes, np.add) >= step * channels[:, None],
    )


def stray_meters(sums: ChannelSums, holders: pl.DataFrame, period: Period) -> pl.Series:
    """Return the meters with readings at a time for which `holders` has no metered row."""
    pairs = _Pairs.of(holders, sums.series)
    has_readings = sums.has_readings
    # A meter's holders never overlap, so they hold all its readings if they hold as many.
    in_pair = pairs.by_pair(has_readings) & active(holders, period.count)[pairs.holder]
    registered = np.bincount(pairs.series, in_pair.sum(axis=1), sums.series.height)
    return sums.series["meter_id"].filter(registered < has_readings.sum(axis=1))
