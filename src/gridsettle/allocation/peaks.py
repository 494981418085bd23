"""Which intervals are the peaks."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from gridsettle.allocation.method import NetworkMethod
from gridsettle.grid.arrays import Flags, Floats, Indices

PeakKind = Literal["net_import", "demand", "flow", "branch"]

# Loadings closer than this are a tie: a millionth of a rating is the power flow's own noise.
LOADING_TIE_PERCENT = 1e-4
# More than any network generates, and small enough to leave a float the digits that decide a tie.
BEYOND_ANY_GENERATION_MW = 1e6
# In place of an interval's number, where a row has fewer days than there are peaks.
NO_PEAK = -1


@dataclass(frozen=True)
class PeakRule:
    """Which kind of peak a method bills on, and on how many days."""

    kind: PeakKind
    count: int = 1

    @property
    def system_kind(self) -> PeakKind:
        """The peak of the whole network, at which the residual is shared."""
        return "demand" if self.kind == "branch" else self.kind


def peak_rule(
    method: NetworkMethod[Any], edition: int, kind: PeakKind | None, count: int | None
) -> PeakRule:
    """Complete what a tariff says of a method's peak with its edition's defaults."""
    kind = kind or ("net_import" if edition == 1 else "branch")
    assesses_branches = method.at_peak and method.by_branch is not None
    if kind == "branch" and not assesses_branches:
        kind = "demand"
    return PeakRule(kind, count or 1)


def system_load_mw(
    kind: PeakKind, supply_mw: Floats, demand_mw: Floats, generation_mw: Floats
) -> Floats:
    """Return, for each interval, the figure that is highest at the network's peak of this kind."""
    if kind == "net_import":
        return supply_mw
    if kind == "flow":
        return np.abs(supply_mw)
    # Intervals without any demand come last, in the order of their generation.
    return np.where(demand_mw > 0, demand_mw, generation_mw - BEYOND_ANY_GENERATION_MW)


def _earliest_highest(load: Floats, tie: float) -> Indices:
    """Return each row's first column that is within `tie` of its highest."""
    return np.argmax(load >= load.max(axis=1, keepdims=True) - tie, axis=1)


def highest_on_days(load: Floats, day: Indices, count: int, tie: float) -> Indices:
    """Return each row's `count` highest columns that lie on different days, the highest first.

    `load` is rows by columns in order of time, and -inf where a row has no value. `day` numbers
    each column's day. Values within `tie` are equal, and the earliest wins. The result has no
    more columns than there are days, and NO_PEAK where a row has run out of them.
    """
    rows = np.arange(len(load))
    peaks = []
    for _ in range(min(count, np.unique(day).size)):
        column = _earliest_highest(load, tie)
        peaks.append(np.where(np.isfinite(load[rows, column]), column, NO_PEAK))
        load = np.where(day == day[column, None], -np.inf, load)
    return np.column_stack(peaks)


def daily_highs(load: Floats, day: Indices, tie: float) -> tuple[Floats, Indices]:
    """Return each row's highest value of each day, and its column: both rows by days.

    The arguments are those of `highest_on_days`, for which this makes a year's branches small.
    """
    edges = [0, *(np.flatnonzero(np.diff(day)) + 1), day.size]
    values = []
    columns = []
    for first, stop in pairwise(edges):
        values.append(load[:, first:stop].max(axis=1))
        columns.append(first + _earliest_highest(load[:, first:stop], tie))
    return np.column_stack(values), np.column_stack(columns)


def may_be_peaks(daily_high: Floats, count: int, tie: float) -> Flags:
    """Say which days can be among a row's `count` peaks, whatever other days there are.

    A day cannot if so many others would be taken first: earlier ones that are as high, and any
    that are higher by more than `tie`. Both arrays are rows by days.
    """
    possible = np.isfinite(daily_high)
    for day in range(daily_high.shape[1]):
        own = daily_high[:, day, None]
        earlier = (daily_high[:, :day] >= own).sum(axis=1)
        later = (daily_high[:, day + 1 :] > own + tie).sum(axis=1)
        possible[:, day] &= earlier + later < count
    return possible
