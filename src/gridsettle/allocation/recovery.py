"""Complete a method's shares, so that they recover the whole cost."""

import numpy as np

from gridsettle.allocation.inputs import KWH_PER_MWH, SolvedPeriod
from gridsettle.allocation.method import LossMethod, NetworkMethod, OptionsT
from gridsettle.allocation.peak_shares import BilledMeters, at_system_peaks, residual_at_peaks
from gridsettle.allocation.residuals import USUAL_SHARING, Sharing
from gridsettle.allocation.shares import Share, total
from gridsettle.allocation.sums import Sums
from gridsettle.grid.arrays import Floats


def energy_shares(period: SolvedPeriod) -> list[Share]:
    """Charge each connection's energy, of either sign, at each interval's price."""
    amount = (period.kwh * period.price_per_mwh).sum(axis=1) / KWH_PER_MWH
    return [Share("energy", amount, period.kwh.sum(axis=1), "kWh")]


def with_shared_loss(sums: Sums, method: LossMethod[OptionsT], loss_cost: float) -> list[Share]:
    """Return shares that add up to the loss cost, unless the method yields a surplus."""
    if method.yields_surplus:
        return sums.shares
    left = loss_cost - total(sums.shares)
    return [*sums.shares, method.sharing.share("loss_shared", left, sums.energy)]


def with_residual(
    sums: Sums, method: NetworkMethod[OptionsT], required: float, sharing: Sharing
) -> list[Share]:
    """Return the shares of a method that has no peak, and what they leave of `required`."""
    left = required - total(sums.shares)
    residual = sharing.under(method.residual).share("network_residual", left, sums.bearing)
    return [*sums.shares, residual]


def loss_shares(
    period: SolvedPeriod, method: LossMethod[OptionsT], options: OptionsT | None = None
) -> list[Share]:
    """Share the losses of a period that is in one piece."""
    sums = Sums.of(period, method.allocate(period, options or method.options()))
    return with_shared_loss(sums, method, period.loss_cost)


def network_shares(
    period: SolvedPeriod,
    method: NetworkMethod[OptionsT],
    branch_cost: Floats,
    required: float,
    options: OptionsT | None = None,
    sharing: Sharing = USUAL_SHARING,
) -> list[Share]:
    """Share `required` in a period that is in one piece.

    `branch_cost` is branches by the period's intervals. A method with a peak gets the period's
    highest import, and each connection counts as a meter. peak_shares.py serves any other peaks.
    """
    options = options or method.options()
    measure = method.residual
    if not method.has_peak:
        sums = Sums.of(period, method.allocate(period, branch_cost, options), measure)
        return with_residual(sums, method, required, sharing)

    peak = period.select(slice(period.peak, period.peak + 1))
    meters = BilledMeters(np.arange(len(period.kwh)), len(period.kwh))
    if method.at_peak:
        shares = method.allocate(peak, branch_cost.sum(axis=1, keepdims=True), options)
        powers = meters.powers(Sums.of(peak, shares, measure), period.interval_hours)
        return at_system_peaks(measure, [powers], required, sharing)
    shares = method.allocate(period, branch_cost, options)
    powers = meters.powers(Sums.of(peak, [], measure), period.interval_hours)
    return [*shares, residual_at_peaks(measure, [powers], required - total(shares), sharing)]
