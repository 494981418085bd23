"""The months that share their peaks: those of a tariff year under one tariff version."""

from dataclasses import dataclass, replace

from gridsettle.digests import digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.errors import SettlementError
from gridsettle.periods import Month
from gridsettle.site.tariffs import TariffPart, parts_of
from gridsettle.stages.allocation.assessments import Assessment
from gridsettle.stages.allocation.peak_search import system_peaks
from gridsettle.stages.allocation.stretches import Stretch
from gridsettle.stages.grid.solved_month import SolvedMonth
from gridsettle.stages.settled_month import SettledMonth
from gridsettle.warehouse.catalog import read_run

YEAR_SO_FAR = "the year so far"


@dataclass(frozen=True, eq=False)
class EarlierStretch(Stretch):
    """A stretch of a month that has been billed."""

    settled: SettledMonth

    def opened(self) -> SolvedMonth:
        """Return a fresh view of the month, so that a year's arrays do not pile up in memory."""
        return replace(self.settled).solved


@dataclass(frozen=True)
class Window:
    """The stretches that share their peaks. The last month `closes` it, and trues up the others."""

    earlier: list[EarlierStretch]
    current: Stretch
    closes: bool

    @property
    def month_alone(self) -> "Window":
        """The window of a pool that is billed on the month's own peaks."""
        return Window([], self.current, closes=False)

    @property
    def stretches(self) -> list[Stretch]:
        """All the stretches so far, in order."""
        return [*self.earlier, self.current]

    @property
    def trued_up(self) -> list[EarlierStretch]:
        """The earlier stretches whose bills this month corrects."""
        return self.earlier if self.closes else []

    @property
    def billed(self) -> list[Stretch]:
        """The stretches that this month's lines are for."""
        return [*self.trued_up, self.current]

    def solved_month(self, month: Month) -> SolvedMonth:
        """Open one of its months."""
        return next(stretch for stretch in self.stretches if stretch.month == month).opened()


def earlier_months(inputs: MonthInputs, part: TariffPart) -> list[Month]:
    """Return the tariff year's earlier months under the version, if it bills on the year."""
    tariff = part.tariff
    if not tariff.year_rules:
        return []
    first = max(Month.of(tariff.effective_from), tariff.year_start(inputs.month))
    return first.through(inputs.month.plus(-1))


def closes_window(inputs: MonthInputs, part: TariffPart) -> bool:
    """Say whether this is the last of several months in the version's window."""
    tariff = part.tariff
    following = inputs.month.plus(1)
    starts = [file.tariff.effective_from for file in inputs.snapshot.tariffs]
    ends = [*starts, tariff.effective_to]
    version_ends = any(end and tariff.effective_from < end <= following.first_day for end in ends)
    year_ends = following.number == tariff.year_starts
    return bool(earlier_months(inputs, part)) and (version_ends or year_ends)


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
    settled = SettledMonth(inputs.snapshot.store, record, inputs.inbox.executor) if record else None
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

    A provisional month uses only those with a peak so far. The closing month uses all, and their
    bills too.
    """
    earlier = _earlier_stretches(inputs, part)
    closes = closes_window(inputs, part)
    sources = {}
    for stretch in earlier if closes else _peak_holders(earlier, part):
        settled = stretch.settled
        used = [settled.intervals.digest, settled.power_flow.digest]
        if closes:
            billed = (settled.loss_allocation, settled.network_allocation, settled.charges)
            used += [output.digest for output in billed]
        sources[f"{YEAR_SO_FAR}: {settled.month}"] = digest(used, closes)
    return sources


def _peak_holders(earlier: list[EarlierStretch], part: TariffPart) -> list[EarlierStretch]:
    """Return the stretches that may hold a peak of any pool.

    Any may hold a branch's, and to find out would have `status` read a year of loadings.
    """
    rules = [rule.peak_rule(part.tariff.edition) for rule in part.tariff.year_rules]
    if not earlier or any(rule.kind == "branch" for rule in rules):
        return earlier
    months = {peak.month for rule in set(rules) for peak in system_peaks(earlier, rule)}
    return [stretch for stretch in earlier if str(stretch.month) in months]


def assessments_of(settled: SettledMonth) -> list[Assessment]:
    """Return what each network method of a run was given, in its month or in those of its peaks."""

    def solved_month(month: Month) -> SolvedMonth:
        if month == settled.month:
            return settled.solved
        earlier = read_run(settled.store, settled.run.uses[str(month)])
        return SettledMonth(settled.store, earlier).solved

    return settled.network_allocation.assessments(solved_month)
