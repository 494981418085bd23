"""The months that share one peak: those of a calendar year under one tariff version."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np

from gridsettle.allocation.inputs import peak_index
from gridsettle.digests import digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.errors import SettlementError
from gridsettle.periods import Month
from gridsettle.site.tariffs import TariffPart, parts_of
from gridsettle.stages.grid.solved_month import SolvedMonth
from gridsettle.stages.settled_month import SettledMonth

YEAR_SO_FAR = "the year so far"
DECEMBER = 12


@dataclass(frozen=True)
class Stretch:
    """The intervals of one month that lie in the window."""

    solved: SolvedMonth
    intervals: slice


@dataclass(frozen=True)
class EarlierStretch(Stretch):
    """A stretch of a month that has been billed."""

    settled: SettledMonth


def peak_of(stretches: Sequence[Stretch]) -> tuple[Stretch, int]:
    """Return the stretch that holds the peak, and the peak's interval in that month."""
    supply_mw = [stretch.solved.power_flow.supply_mw[stretch.intervals] for stretch in stretches]
    peak = peak_index(np.concatenate(supply_mw))
    ends = np.cumsum([len(values) for values in supply_mw])
    holder = int(np.searchsorted(ends, peak, side="right"))
    return stretches[holder], stretches[holder].intervals.stop - int(ends[holder] - peak)


@dataclass(frozen=True)
class Window:
    """The stretches that share a peak. The last month `closes` it, and trues up the others."""

    earlier: list[EarlierStretch]
    current: Stretch
    closes: bool

    @property
    def month_alone(self) -> "Window":
        """The window of a pool that is billed on the month's own peak."""
        return Window([], self.current, closes=False)

    @property
    def trued_up(self) -> list[EarlierStretch]:
        """The earlier stretches whose bills this month corrects."""
        return self.earlier if self.closes else []

    @cached_property
    def peak(self) -> tuple[Stretch, int]:
        """The stretch that holds the peak so far, and the peak's interval in that month."""
        return peak_of([*self.earlier, self.current])


def earlier_months(inputs: MonthInputs, part: TariffPart) -> list[Month]:
    """Return the year's earlier months under the tariff version, if it bills on the year."""
    if not part.tariff.bills_on_the_year:
        return []
    first = Month.of(max(part.tariff.effective_from, date(inputs.month.year, 1, 1)))
    return first.through(inputs.month.plus(-1))


def closes_window(inputs: MonthInputs, part: TariffPart) -> bool:
    """Say whether this is the last of several months in the version's window."""
    following = inputs.month.plus(1).first_day
    starts = [file.tariff.effective_from for file in inputs.snapshot.tariffs]
    ends = [*starts, part.tariff.effective_to]
    ends_now = any(end and part.tariff.effective_from < end <= following for end in ends)
    return bool(earlier_months(inputs, part)) and (ends_now or inputs.month.number == DECEMBER)


def window_of(inputs: MonthInputs, solved: SolvedMonth, part: TariffPart) -> Window:
    """Return the window of one tariff version, up to this month."""
    current = Stretch(solved, part.intervals)
    return Window(_earlier_stretches(inputs, part), current, closes_window(inputs, part))


def _earlier_stretches(inputs: MonthInputs, part: TariffPart) -> list[EarlierStretch]:
    return [_stretch(inputs, month, part) for month in earlier_months(inputs, part)]


def _stretch(inputs: MonthInputs, month: Month, part: TariffPart) -> EarlierStretch:
    """Open an earlier month's part of the window. Refuse if it is not settled under the version."""
    record = inputs.earlier(month)
    tariff = part.tariff
    period = inputs.settings.period(month)
    parts = parts_of(period, inputs.snapshot.tariffs)
    covered = next(other for other in parts if other.tariff.id == tariff.id)
    applied = [(used.tariff_id, used.applies_from) for used in record.tariffs] if record else []
    settled = SettledMonth(inputs.snapshot.store, record) if record else None
    if (
        not settled
        or settled.period != period
        or (tariff.id, period.instant(covered.first)) not in applied
    ):
        raise SettlementError(
            f"Tariff {tariff.id} bills on the year's peak, and {month} has not been "
            "settled under it.",
            f"Run {month} first, or backfill. If the site starts later, so must effective_from.",
            str(inputs.month),
        )
    money = (inputs.settings.currency, inputs.snapshot.money.decimals)
    if (settled.run.currency, settled.run.decimals) != money:
        raise SettlementError(
            f"Tariff {tariff.id} bills on the year's peak, and {month} was settled in another "
            "currency, or with other decimals.",
            f"Run {month} again, or start a new tariff version with the new currency.",
            str(inputs.month),
        )
    return EarlierStretch(settled.solved, covered.intervals, settled)


def window_sources(inputs: MonthInputs, part: TariffPart) -> dict[str, str]:
    """Hash what the month uses of earlier ones.

    A provisional month uses only the peak so far. The closing month uses their bills too.
    """
    earlier = _earlier_stretches(inputs, part)
    if not earlier:
        return {}
    closes = closes_window(inputs, part)
    holder = None if closes else peak_of(earlier)[0]
    sources = {}
    for stretch in earlier:
        if closes or stretch is holder:
            settled = stretch.settled
            used = [settled.intervals.digest, settled.power_flow.digest]
            if closes:
                billed = (settled.loss_allocation, settled.network_allocation, settled.charges)
                used += [output.digest for output in billed]
            sources[f"{YEAR_SO_FAR}: {settled.month}"] = digest(used, closes)
    return sources
