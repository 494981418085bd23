"""Share a cost at peaks. A charge that is set at a peak belongs to the meter.

Every share that is returned here has a value for each of the meters that are billed, and a quantity
that is a mean power over the peaks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridsettle.allocation.inputs import SolvedPeriod
from gridsettle.allocation.residuals import Measure, Sharing, Use
from gridsettle.allocation.shares import Share, total
from gridsettle.allocation.sums import Sums, by_component
from gridsettle.grid.arrays import Floats, Indices

POWER_UNITS = {"kWh": "kW", "kvarh": "kvar"}
# In place of a meter's number. What such a connection would pay is left to the residual.
NOT_BILLED = -1


@dataclass(frozen=True, eq=False)
class BilledMeters:
    """`place_of_connection` gives each connection's place among the `count` that are billed."""

    place_of_connection: Indices
    count: int

    def powers(self, sums: Sums, interval_hours: float) -> Sums:
        """Turn the connections' sums of one interval into the meters', with power for energy."""

        def as_power(use: Use) -> Use:
            hours = interval_hours if use.unit in POWER_UNITS else 1
            unit = POWER_UNITS.get(use.unit, use.unit)
            return Use(self._summed(use.demand) / hours, self._summed(use.absolute) / hours, unit)

        shares = [
            Share(
                share.component,
                self._summed(share.amount),
                self._summed(share.quantity) / interval_hours,
                POWER_UNITS[share.unit],
            )
            for share in sums.shares
        ]
        return Sums(shares, as_power(sums.bearing), as_power(sums.energy))

    def _summed(self, values: Floats) -> Floats:
        """Add up a value for each connection to one for each meter."""
        billed = self.place_of_connection != NOT_BILLED
        sums = np.bincount(self.place_of_connection[billed], values[billed], self.count)
        return sums.astype(float)


def at_system_peaks(
    measure: Measure, peaks: Sequence[Sums], required: float, sharing: Sharing
) -> list[Share]:
    """Have each of the network's peaks, as the meters' powers, bear an equal part of `required`."""
    located = (
        replace(share, quantity=share.quantity / len(peaks))
        for peak in peaks
        for share in peak.shares
    )
    left = [required / len(peaks) - total(peak.shares) for peak in peaks]
    return [*by_component(located), _residual(measure, peaks, left, sharing)]


def peak_weights(costs: Sequence[Floats]) -> list[Floats]:
    """Return each interval's weight among the branches' own peaks, from the cost in it.

    Both have an array for each month. The weights add up to one, also if nothing costs anything.
    """
    if not any(cost.any() for cost in costs):
        costs = [np.ones_like(cost) for cost in costs]
    whole = sum(cost.sum() for cost in costs)
    return [cost / whole for cost in costs]


def on_mean_energy(shares: list[Share], period: SolvedPeriod, weight: Floats) -> list[Share]:
    """Give shares at the branches' own peaks, as their quantity, the energy by `peak_weights`."""
    return [
        replace(share, quantity=(period.kvarh if share.unit == "kvarh" else period.kwh) @ weight)
        for share in shares
    ]


def residual_at_peaks(
    measure: Measure, peaks: Sequence[Sums], amount: float, sharing: Sharing
) -> Share:
    """Share an equal part of an amount at each peak, given as the meters' powers."""
    return _residual(measure, peaks, [amount / len(peaks)] * len(peaks), sharing)


def _residual(
    measure: Measure, peaks: Sequence[Sums], amounts: Sequence[float], sharing: Sharing
) -> Share:
    """Share each amount at its own peak, and return the sum."""
    # What is left unshared at all the peaks together must still be negligible.
    sharing = replace(sharing.under(measure), negligible=sharing.negligible / len(peaks))
    parts = [
        sharing.share("network_residual", amount, peak.bearing)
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
