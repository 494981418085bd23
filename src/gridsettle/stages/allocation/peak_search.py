"""Find the peaks among some stretches, which may be of months with different networks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from gridsettle.allocation.inputs import PEAK_TIE_MW
from gridsettle.allocation.peaks import (
    LOADING_TIE_PERCENT,
    NO_PEAK,
    PeakRule,
    daily_highs,
    highest_on_days,
    system_load_mw,
)
from gridsettle.grid.arrays import Floats, Indices
from gridsettle.stages.allocation.stretches import Stretch


@dataclass(frozen=True)
class Peak:
    """A peak of the whole network. `interval` counts from the start of `month`."""

    month: str
    interval: int
    interval_start: str
    supply_mw: float
    demand_mw: float


def peak_at(stretch: Stretch, offset: int) -> Peak:
    """Describe the interval so far into a stretch."""
    interval = stretch.intervals.start + offset
    return Peak(
        str(stretch.month),
        interval,
        stretch.solved.period.label(interval),
        stretch.system["supply_mw"][offset],
        stretch.system["demand_mw"][offset],
    )


def system_peaks(stretches: Sequence[Stretch], rule: PeakRule) -> list[Peak]:
    """Return the peaks of the whole network under a rule, the highest first."""
    columns = ("supply_mw", "demand_mw", "generation_mw")
    system = pl.concat(stretch.system.select(columns) for stretch in stretches)
    load_mw = system_load_mw(rule.system_kind, *(system[name].to_numpy() for name in columns))
    days = np.concatenate([stretch.days for stretch in stretches])
    (highest,) = highest_on_days(load_mw[None], days, rule.count, PEAK_TIE_MW)
    starts = np.cumsum([0, *(stretch.days.size for stretch in stretches)])
    holders = np.searchsorted(starts, highest, side="right") - 1
    return [
        peak_at(stretches[holder], int(column - starts[holder]))
        for holder, column in zip(holders, highest, strict=True)
    ]


def branch_peaks(stretches: Sequence[Stretch], branch_ids: list[str], count: int) -> pl.DataFrame:
    """Return element_id, assessed_month, first and loading_percent of each branch's own peaks.

    `first` is the interval. Only those in which the branch is in the model count.
    """
    by_stretch = [_daily_loading(stretch, branch_ids) for stretch in stretches]
    loading = np.hstack([values for values, _ in by_stretch])
    interval = np.hstack([intervals for _, intervals in by_stretch])
    month_of_day = np.repeat(
        [str(stretch.month) for stretch in stretches], [values.shape[1] for values, _ in by_stretch]
    )
    days = highest_on_days(loading, np.arange(month_of_day.size), count, LOADING_TIE_PERCENT)
    branch, rank = np.nonzero(days != NO_PEAK)
    day = days[branch, rank]
    return pl.DataFrame(
        {
            "element_id": pl.Series(branch_ids, dtype=pl.String).gather(branch),
            "assessed_month": pl.Series(month_of_day[day], dtype=pl.String),
            "first": interval[branch, day],
            "loading_percent": loading[branch, day],
        }
    )


def _daily_loading(stretch: Stretch, branch_ids: list[str]) -> tuple[Floats, Indices]:
    """Return the highest loading and its interval, as branches by days; -inf for an absent one."""
    power_flow = stretch.opened().power_flow
    loading = np.where(
        power_flow.branch_exists[:, stretch.intervals],
        power_flow.branch_matrix("loading_percent")[:, stretch.intervals],
        -np.inf,
    )
    highest, offset = daily_highs(loading, stretch.days, LOADING_TIE_PERCENT)
    row_of_branch = {branch_id: row for row, branch_id in enumerate(power_flow.branch_ids)}
    rows = np.array([row_of_branch.get(branch_id, -1) for branch_id in branch_ids], np.int64)
    is_known = rows[:, None] >= 0
    return np.where(is_known, highest[rows], -np.inf), stretch.intervals.start + offset[rows]
