"""Whether the tariff versions that carry an amount into a year also cover that year."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from zoneinfo import ZoneInfo

from gridsettle.billing.money import Money
from gridsettle.errors import first_few
from gridsettle.periods import Month, midnight
from gridsettle.site.tariffs import LATEST_END, Tariff, TariffFile

# The years of the months that can be settled.
YEARS = range(1900, LATEST_END.year)


@dataclass(frozen=True)
class _Carrier:
    """A version that carries an amount into a year. It holds until `end`, which is excluded."""

    tariff: Tariff
    year: int
    end: date

    @property
    def amount(self) -> float:
        return self.tariff.revenue.carried_in[self.year]

    @property
    def year_span(self) -> tuple[date, date]:
        """The first day of its tariff year, and that of the next."""
        first = Month(self.year, self.tariff.year_starts)
        return first.first_day, first.plus(12).first_day

    def coverage(self, zone: ZoneInfo) -> float:
        """Return the part of the year's hours in which the version holds."""
        if self.year not in YEARS:
            return 0
        first, following = self.year_span
        start = max(first, self.tariff.effective_from)
        stop = min(following, self.end)
        if stop <= start:
            return 0
        covered = midnight(stop, zone) - midnight(start, zone)
        return covered / (midnight(following, zone) - midnight(first, zone))

    def is_over_by(self, month: Month) -> bool:
        """Say whether both the version and its year have ended before a month."""
        year_is_over = self.year < self.tariff.year_start(month).year
        return year_is_over and self.end <= month.first_day


def carry_over_warnings(
    versions: Sequence[TariffFile], zone: ZoneInfo, money: Money, since: Month | None = None
) -> list[str]:
    """Return a warning for each year whose `carried_in` is not recovered exactly once.

    `versions` are in order of date. With `since`, what was over before that month is left out.
    """
    tariffs = [file.tariff for file in versions]
    ends = [later.effective_from for later in tariffs[1:]]
    ends.append(tariffs[-1].effective_to or LATEST_END)
    carriers = [
        _Carrier(tariff, year, end)
        for tariff, end in zip(tariffs, ends, strict=True)
        for year, amount in tariff.revenue.carried_in.items()
        if amount
    ]
    warnings = []
    for year in sorted({carrier.year for carrier in carriers}):
        of_year = [carrier for carrier in carriers if carrier.year == year]
        if since and all(carrier.is_over_by(since) for carrier in of_year):
            continue
        if warning := _warning(of_year, zone, money):
            warnings.append(warning)
    return warnings


def _warning(carriers: Sequence[_Carrier], zone: ZoneInfo, money: Money) -> str | None:
    """Describe one year's gap or overlap. Versions that cover it may each name their own amount."""
    latest = carriers[-1]
    coverage = math.fsum(carrier.coverage(zone) for carrier in carriers)
    recovered = math.fsum(carrier.amount * carrier.coverage(zone) for carrier in carriers)
    carried_cents = money.to_cents(latest.amount)
    recovered_cents = money.to_cents(recovered)
    if math.isclose(coverage, 1) or carried_cents == recovered_cents:
        return None
    left = abs(money.to_decimal(carried_cents - recovered_cents))
    is_short = abs(recovered_cents) < abs(carried_cents)
    year = f"the year from {latest.year_span[0]}" if latest.year in YEARS else "that year"
    ids = first_few(carrier.tariff.id for carrier in carriers)
    return (
        f"Of the {money.to_decimal(carried_cents):,} carried into {latest.year}, "
        f"{money.to_decimal(recovered_cents):,} will be recovered, which is {left:,} too "
        f"{'little' if is_short else 'much'}: tariff {ids} carries it for {coverage:.1%} of "
        f"{year}. Set year_starts to the month in which the tariff year begins, key carried_in by "
        "the year in which it begins, and repeat both in every version of that year."
    )
