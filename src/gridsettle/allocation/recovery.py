"""Complete a method's shares, so that they recover the whole cost."""

import numpy as np

from gridsettle.allocation.inputs import KWH_PER_MWH, SolvedPeriod
from gridsettle.allocation.method import LossMethod, NetworkMethod, OptionsT
from gridsettle.allocation.peak_shares import Moments, at_system_peaks, residual_at_peaks
from gridsettle.allocation.residuals import USUAL_SHARING, Sharing, energy_use
from gridsettle.allocation.shares import Share, total
from gridsettle.grid.arrays import Floats


def energy_shares(period: SolvedPeriod) -> list[Share]:
    """Charge each connection's energy, of either sign, at each interval's price."""
    amount = (period.kwh * period.price_per_mwh).sum(axis=1) / KWH_PER_MWH
    return [Share("energy", amount, period.kwh.sum(axis=1), "kWh")]


def loss_shares(
    period: SolvedPeriod, method: LossMethod[OptionsT], options: OptionsT | None = None
) -> list[Share]:
    """Return shares that add up to the loss cost, unless the method yields a surplus."""
    shares = method.allocate(period, options or method.options())
    if method.yields_surplus:
        return shares
    left = period.loss_cost - total(shares)
    return [*shares, method.sharing.share("loss_shared", left, energy_use(period.kwh))]


def network_shares(
    period: SolvedPeriod,
    method: NetworkMethod[OptionsT],
    branch_cost: Floats,
    required: float,
    options: OptionsT | None = None,
    sharing: Sharing = USUAL_SHARING,
) -> list[Share]:
    """Return the method's shares, and as a residual what they leave of `required`.

    `branch_cost` is branches by the period's intervals. A method with a peak gets the period's
    highest import, and each connection counts as a meter. peak_shares.py serves any other peaks.
    """
    options = options or method.options()
    if method.at_peak:
        return at_system_peaks(method, options, [_peak(period, branch_cost)], required, sharing)
    shares = method.allocate(period, branch_cost, options)
    left = required - total(shares)
    if method.residual.at_peak:
        peaks = [_peak(period, branch_cost)]
        return [*shares, residual_at_peaks(method.residual, peaks, left, sharing)]
    use = method.residual.use(period)
    return [*shares, sharing.under(method.residual).share("network_residual", left, use)]


def _peak(period: SolvedPeriod, branch_cost: Floats) -> Moments:
    """Return the interval of highest import, with the whole period's cost."""
    connections = len(period.kwh)
    return Moments(
        period.select(slice(period.peak, period.peak + 1)),
        np.arange(connections),
        connections,
        branch_cost.sum(axis=1, keepdims=True),
    )
