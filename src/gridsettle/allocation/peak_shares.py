"""Share a cost at peaks. A charge that is set at a peak belongs to the meter.

Every share here has a value for each of the meters that are billed, and a quantity that is a mean
power over the peaks.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridsettle.allocation.inputs import SolvedPeriod
from gridsettle.allocation.method import NetworkMethod, OptionsT
from gridsettle.allocation.residuals import Measure, Sharing, Use
from gridsettle.allocation.shares import Share, total
from gridsettle.grid.arrays import Floats, Indices

POWER_UNITS = {"kWh": "kW", "kvarh": "kvar"}
# In place of a meter's number. What such a connection would pay is left to the residual.
NOT_BILLED = -1


@dataclass(frozen=True, eq=False)
class Moments:
    """Some peak intervals of one month, and the cost that is assessed in them.

    `meter_of_connection` gives each connection's place among the `meter_count` that are billed.
    `branch_cost` is branches by the intervals.
    """

    period: SolvedPeriod
    meter_of_connection: Indices
    meter_count: int
    branch_cost: Floats

    def by_meter(self, values: Floats) -> Floats:
        """Add up a value for each connection to one for each meter."""
        billed = self.meter_of_connection != NOT_BILLED
        sums = np.bincount(self.meter_of_connection[billed], values[billed], self.meter_count)
        return sums.astype(float)

    def use(self, measure: Measure) -> Use:
        """Return each meter's use in the only interval, as a power."""
        use = measure.use(self.period)
        hours = self.period.interval_hours if use.unit in POWER_UNITS else 1
        return replace(
            use,
            demand=self.by_meter(use.demand) / hours,
            absolute=self.by_meter(use.absolute) / hours,
            unit=POWER_UNITS.get(use.unit, use.unit),
        )


def at_system_peaks(
    method: NetworkMethod[OptionsT],
    options: OptionsT,
    peaks: Sequence[Moments],
    required: float,
    sharing: Sharing,
) -> list[Share]:
    """Have each of the network's peaks, a single interval, bear an equal part of `required`."""
    located = []
    left = []
    for peak in peaks:
        hours = peak.period.interval_hours
        shares = [
            Share(
                share.component,
                peak.by_meter(share.amount),
                peak.by_meter(share.quantity) / hours / len(peaks),
                POWER_UNITS[share.unit],
            )
            for share in method.allocate(peak.period, peak.branch_cost, options)
        ]
        located += shares
        left.append(required / len(peaks) - total(shares))
    return [*_added_up(located), _residual(method.residual, peaks, left, sharing)]


def at_branch_peaks(
    method: NetworkMethod[OptionsT], options: OptionsT, months: Sequence[Moments]
) -> list[Share]:
    """Return the locational shares of branches whose costs lie in their own peak intervals.

    A quantity is the meter's mean power in those intervals, each weighted by the cost in it.
    """
    weights = [month.branch_cost.sum(axis=0) for month in months]
    if not any(weight.any() for weight in weights):
        weights = [np.ones_like(weight) for weight in weights]
    total_weight = sum(weight.sum() for weight in weights)
    located = []
    for month, weight in zip(months, weights, strict=True):
        period = month.period
        for share in method.allocate(period, month.branch_cost, options):
            energy = period.kvarh if share.unit == "kvarh" else period.kwh
            power = month.by_meter(energy @ weight) / total_weight / period.interval_hours
            amount = month.by_meter(share.amount)
            located.append(Share(share.component, amount, power, POWER_UNITS[share.unit]))
    return _added_up(located)


def residual_at_peaks(
    measure: Measure, peaks: Sequence[Moments], amount: float, sharing: Sharing
) -> Share:
    """Share an equal part of an amount at each peak, which is a single interval."""
    return _residual(measure, peaks, [amount / len(peaks)] * len(peaks), sharing)


def _residual(
    measure: Measure, peaks: Sequence[Moments], amounts: Sequence[float], sharing: Sharing
) -> Share:
    """Share each amount at its own peak, and return the sum."""
    # What is left unshared at all the peaks together must still be negligible.
    sharing = replace(sharing.under(measure), negligible=sharing.negligible / len(peaks))
    parts = [
        sharing.share("network_residual", amount, peak.use(measure))
        for peak, amount in zip(peaks, amounts, strict=True)
    ]
    # A line has one unit, so hours are its quantity only if no peak has any power.
    measured = [part for part in parts if part.fallback != "time"] or parts
    fallbacks = [part.fallback for part in parts if part.fallback]
    return replace(
        measured[0],
        amount=np.sum([part.amount for part in parts], axis=0),
        quantity=np.sum([part.quantity for part in measured], axis=0) / len(parts),
        fallback="time" if "time" in fallbacks else next(iter(fallbacks), None),
    )


def _added_up(shares: Iterable[Share]) -> list[Share]:
    """Return one share for each component, with the sums of its amounts and quantities."""
    by_component = defaultdict(list)
    for share in shares:
        by_component[share.component].append(share)
    return [
        replace(
            parts[0],
            amount=np.sum([part.amount for part in parts], axis=0),
            quantity=np.sum([part.quantity for part in parts], axis=0),
        )
        for parts in by_component.values()
    ]
