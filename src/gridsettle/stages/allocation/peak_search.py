"""Find the peaks among some stretches, which may be of months with different networks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from gridsettle.allocation.inputs import PEAK_TIE_MW
from gridsettle.allocation.peaks import (
    LOADING_TIE_PERCENT,
    PeakRule,
    daily_highs,
    highest_on_days,
    may_be_peaks,
    system_load_mw,
)
from gridsettle.stages.allocation.portions import Given, Portion, Question, answers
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


def branch_peaks(stretches: Sequence[Stretch], count: int) -> pl.DataFrame:
    """Return element_id, assessed_month, first and loading_percent of each branch's own peaks.

    `first` is the interval. Only those in which the branch is in the model count. A branch's
    highest peak comes before its others, and the earliest day wins a tie.
    """
    days = pl.concat(_possible_days(stretch, count) for stretch in stretches).with_row_index("day")
    loading = pl.col("loading_percent")
    is_highest = loading >= loading.max().over("element_id") - LOADING_TIE_PERCENT
    peaks = []
    for _ in range(count):
        highest = days.filter(is_highest).unique("element_id", keep="first", maintain_order=True)
        peaks.append(highest.drop("day"))
        days = days.join(highest, on="day", how="anti", maintain_order="left")
    return pl.concat(peaks)


def _possible_days(stretch: Stretch, count: int) -> pl.DataFrame:
    """Return the highest loading of the days that may be peaks, each branch's in order of time."""
    question = Question(Portion(stretch.opened(), stretch.intervals), partial(_daily_highs, count))
    days = pl.concat(answer.value for answer in answers([question]))
    return days.select(
        "element_id", pl.lit(str(stretch.month)).alias("assessed_month"), "first", "loading_percent"
    )


def _daily_highs(count: int, given: Given) -> pl.DataFrame:
    """Return those of a piece. It has whole days, but for the edges of the stretch."""
    piece = given.piece
    own = given.intervals - piece.intervals.start
    use = given.period.grid.branch_flows().use
    loading = np.where(piece.branch_exists[:, own], 100 * use, -np.inf)
    days = np.array(piece.period.day_numbers())[own]
    highest, column = daily_highs(loading, days, LOADING_TIE_PERCENT)
    branch, day = np.nonzero(may_be_peaks(highest, count, LOADING_TIE_PERCENT))
    return pl.DataFrame(
        {
            "element_id": pl.Series(piece.rows.branch_ids, dtype=pl.String).gather(branch),
            "first": given.intervals[column[branch, day]],
            "loading_percent": highest[branch, day],
        }
    )
