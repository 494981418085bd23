"""The months that share one peak: those of a calendar year under one tariff version."""

from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np

from gridsettle.allocation.inputs import peak_index
from gridsettle.digests import digest
from gridsettle.engine.runner import MonthRun
from gridsettle.errors import SettlementError
from gridsettle.periods import Month
from gridsettle.site.tariffs import TariffPart, parts_of
from gridsettle.stages.results import Results

YEAR_SO_FAR = "the year so far"


@dataclass(frozen=True)
class Stretch:
    """The intervals of one month that lie in the window."""

    month: Month
    results: Results
    intervals: slice


@dataclass(frozen=True)
class Window:
    """`closes` is true in the last month, which trues up the earlier ones."""

    earlier: list[Stretch]
    own: Stretch
    closes: bool

    @property
    def month_alone(self) -> "Window":
        return Window([], self.own, closes=False)

    @cached_property
    def peak(self) -> tuple[Stretch, int]:
        """The stretch that holds the peak so far, and the peak's interval in that month."""
        stretches = [*self.earlier, self.own]
        supply = [one.results.system["supply_mw"].to_numpy()[one.intervals] for one in stretches]
        at, ends = peak_index(np.concatenate(supply)), np.cumsum([len(mw) for mw in supply])
        holder = int(np.searchsorted(ends, at, side="right"))
        return stretches[holder], stretches[holder].intervals.stop - int(ends[holder] - at)


def earlier_months(run: MonthRun, part: TariffPart) -> list[Month]:
    if not part.tariff.bills_on_the_year:
        return []
    first = Month.of(max(part.tariff.effective_from, date(run.month.year, 1, 1)))
    return first.through(run.month.plus(-1))


def closes_window(run: MonthRun, part: TariffPart) -> bool:
    following = run.month.plus(1).first_day
    ends = [file.tariff.effective_from for file in run.snapshot.tariffs] + [
        part.tariff.effective_to
    ]
    ends_now = any(end and part.tariff.effective_from < end <= following for end in ends)
    return bool(earlier_months(run, part)) and (ends_now or run.month.number == 12)


def window_of(run: MonthRun, part: TariffPart) -> Window:
    earlier = [_stretch(run, month, part) for month in earlier_months(run, part)]
    return Window(
        earlier, Stretch(run.month, run.results, part.intervals), closes_window(run, part)
    )


def _stretch(run: MonthRun, month: Month, part: TariffPart) -> Stretch:
    record, tariff = run.earlier(month), part.tariff
    period = run.snapshot.settings.period(month)
    own = next(one for one in parts_of(period, run.snapshot.tariffs) if one.tariff.id == tariff.id)
    applied = [(one.tariff_id, one.applies_from) for one in record.tariffs] if record else []
    results = Results.of(run.snapshot.store, record) if record else None
    if (
        not results
        or results.period != period
        or (tariff.id, period.instant(own.first)) not in applied
    ):
        raise SettlementError(
            f"Tariff {tariff.id} bills on the year's peak, and {month} has not been "
            "settled under it.",
            f"Run {month} first, or backfill. If the site starts later, so must effective_from.",
            str(run.month),
        )
    return Stretch(month, results, own.intervals)


def window_sources(run: MonthRun, part: TariffPart) -> dict[str, str]:
    """A provisional month uses only the earlier peak; the closing month uses everything."""
    window = window_of(run, part)
    if not window.earlier:
        return {}
    if window.closes:
        used, stages = (
            window.earlier,
            ["intervals", "power_flow", "loss_allocation", "network_allocation", "charges"],
        )
    else:
        rivals = Window(window.earlier[:-1], window.earlier[-1], closes=False)
        used, stages = [rivals.peak[0]], ["intervals", "power_flow"]
    return {
        f"{YEAR_SO_FAR}: {one.month}": digest(
            [one.results.stage(name).digest for name in stages], window.closes
        )
        for one in used
    }
