"""Load shapes, as a weight for each minute of a month.

Whatever a table's own steps are, a step's weight is shared evenly among its minutes. So a reading
may start and stop at any minute, and a shape may be finer or coarser than the settlement interval.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property

import numpy as np
import polars as pl

from gridsettle.data_contracts.registry import DAY_TYPES
from gridsettle.errors import SettlementError, first_few, suggest
from gridsettle.grid.arrays import Floats, Indices
from gridsettle.metering import bdew
from gridsettle.metering.findings import interval_starts
from gridsettle.metering.spans import bounds, months_of
from gridsettle.periods import DAY_MINUTES, Month
from gridsettle.site.settings import Settings

FLAT = "flat"
RESIDUAL = "residual"
BUILT_IN = (FLAT, RESIDUAL, *bdew.NAMES)


@dataclass(frozen=True)
class _Calendar:
    """For each minute of a month, what the local calendar and clock show."""

    day_of_year: Indices
    day_type: Indices
    clock_minute: Indices


@dataclass(frozen=True)
class ShapeTables:
    """What a site's profiles/ folder holds.

    steps: the shapes of the files that can be read, as `SHAPE_STEPS`.
    unreadable: why each other file cannot. A site may keep files of its own there, so these are
        raised only when a meter needs a shape from the folder.
    faulty_names: the shapes that those files set out to give.
    """

    steps: pl.DataFrame
    unreadable: Sequence[SettlementError] = ()
    faulty_names: frozenset[str] = frozenset()


@dataclass
class Shapes:
    """A site's shapes by name, in lower case.

    `tables` gives what profiles/ holds, and `residual` a month's residual load in each settlement
    interval. Neither is called until it is needed.
    """

    settings: Settings
    tables: Callable[[], ShapeTables]
    residual: Callable[[Month], Floats] | None = None
    _calendars: dict[Month, _Calendar] = field(default_factory=dict)

    @cached_property
    def own(self) -> dict[str, pl.DataFrame]:
        """The steps of each of the site's own shapes."""
        tables = self.tables().steps.sort("start").partition_by("profile", as_dict=True)
        for (name,), steps in tables.items():
            _check_shape(str(name), steps)
        return {str(name): steps for (name,), steps in tables.items()}

    def knows(self, name: str) -> bool:
        """Return whether a name is that of a shape, even of one whose table has a fault."""
        return name in BUILT_IN or name in self.own or name in self.tables().faulty_names

    def require(self, name: str, meter_id: str) -> None:
        """Refuse a meter's profile unless its shape can be used."""
        if name not in BUILT_IN:
            self._require_readable_tables()
        if not self.knows(name):
            raise SettlementError(
                f"Meter {meter_id} has the profile '{name}', which is not a shape.",
                f"{suggest(name, [*self.own, *BUILT_IN])} Or add its table to profiles/.",
                "meters.csv",
            )

    def by_minute(self, name: str, month: Month) -> Floats:
        """Return the weight of each minute of the month; NaN where the shape gives none."""
        period = self.settings.period(month)
        first, stop = bounds(period)
        if name == FLAT:
            return np.ones(stop - first)
        if name == RESIDUAL:
            assert self.residual is not None
            return np.repeat(self.residual(month), period.minutes) / period.minutes
        if name in bdew.NAMES:
            calendar = self._calendar(month)
            days = bdew.quarter_hours(name, month.year, self._holidays(month))
            return days[calendar.day_of_year, calendar.clock_minute // 15]
        self._require_readable_tables()
        steps = self.own[name]
        if steps["day_type"][0] is None:
            return _by_date(steps, first, stop)
        calendar = self._calendar(month)
        return _typical_days(steps, month)[calendar.day_type, calendar.clock_minute]

    def weigh(self, spans: pl.DataFrame) -> pl.Series:
        """Return the weight from `start` to `stop` of each row's `profile`.

        It is NaN where the shape does not cover all of that time.
        """
        total = np.zeros(spans.height)
        for (name,), rows in spans.with_row_index("index").group_by("profile", maintain_order=True):
            indices = rows["index"].to_numpy()
            for month in months_of(rows, self.settings.zone):
                first, stop = bounds(self.settings.period(month))
                starts = rows["start"].to_numpy().clip(first, stop) - first
                stops = rows["stop"].to_numpy().clip(first, stop) - first
                weights = self.by_minute(str(name), month)
                before = np.concatenate([[0], np.nancumsum(weights)])
                total[indices] += before[stops] - before[starts]
                if np.isnan(weights).any():
                    holes = np.concatenate([[0], np.isnan(weights).cumsum()])
                    total[indices[holes[stops] > holes[starts]]] = np.nan
        return pl.Series("weight", total)

    def _require_readable_tables(self) -> None:
        """Refuse a file that cannot be read, since it may hold any shape, or a part of one."""
        if unreadable := self.tables().unreadable:
            raise unreadable[0]

    def _holidays(self, month: Month) -> frozenset[date]:
        return self.settings.holidays_in(month.year)

    def _calendar(self, month: Month) -> _Calendar:
        if month not in self._calendars:
            minutes = interval_starts(replace(self.settings.period(month), minutes=1))
            local = minutes.dt.convert_time_zone(self.settings.timezone).dt.replace_time_zone(None)
            holiday = local.dt.date().is_in(list(self._holidays(month))).to_numpy()
            # Monday is 1, so Saturday and Sunday get their places in DAY_TYPES.
            day_type = (local.dt.weekday().to_numpy().astype(np.int64) - 5).clip(0)
            self._calendars[month] = _Calendar(
                local.dt.ordinal_day().to_numpy().astype(np.int64) - 1,
                np.where(holiday, DAY_TYPES.index("sunday"), day_type),
                (local.dt.hour().cast(pl.Int64) * 60 + local.dt.minute()).to_numpy(),
            )
        return self._calendars[month]


def _typical_days(steps: pl.DataFrame, month: Month) -> Floats:
    """Return weights, day types by minutes of the clock. Rows for the month go before others."""
    of_month = steps.filter(month=month.number)
    steps = of_month if of_month.height else steps.filter(pl.col("month").is_null())
    if steps.is_empty():
        return np.full((len(DAY_TYPES), DAY_MINUTES), np.nan)
    minutes = steps["stop"][0] - steps["start"][0]
    order = pl.col("day_type").cast(pl.Enum(DAY_TYPES))
    weights = steps.sort(order, "start")["weight"].to_numpy().reshape(len(DAY_TYPES), -1)
    return np.repeat(weights / minutes, minutes, axis=1)


def _by_date(steps: pl.DataFrame, first: int, stop: int) -> Floats:
    """Return the weight of each minute from `first` to `stop`; NaN outside the dated steps."""
    starts = steps["start"].to_numpy()
    stops = steps["stop"].to_numpy()
    minutes = np.arange(first, stop)
    row = np.searchsorted(starts, minutes, side="right") - 1
    per_minute = steps["weight"].to_numpy() / (stops - starts)
    return np.where((row >= 0) & (minutes < stops[row]), per_minute[row], np.nan)


def _check_shape(name: str, steps: pl.DataFrame) -> None:
    """Refuse what no one file can show: a name that is taken, or a time that is given twice."""
    files = first_few(steps["file"].unique().sort())
    if name in BUILT_IN:
        raise SettlementError(f"The profile {name} is built in.", "Give yours another name.", files)
    dated = steps["day_type"].is_null()
    if dated.all():
        repeats = (steps["start"] < steps["stop"].shift()).any()
    else:
        repeats = dated.any() or steps.n_unique(["month", "file"]) > steps["month"].n_unique()
    if repeats:
        raise SettlementError(
            f"The profile {name} is given twice for the same time.", "Keep one.", files
        )
