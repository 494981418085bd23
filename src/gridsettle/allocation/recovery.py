"""Complete a method's shares, so that they recover the whole cost."""

from dataclasses import replace

from gridsettle.allocation.inputs import KWH_PER_MWH, SolvedPeriod
from gridsettle.allocation.method import LossMethod, NetworkMethod, OptionsT
from gridsettle.allocation.shares import Share, pro_rata
from gridsettle.grid.arrays import Floats

POWER_UNITS = {"kWh": "kW", "kvarh": "kvar"}


def total(shares: list[Share]) -> float:
    """Return the sum of all amounts."""
    return float(sum(share.amount.sum() for share in shares))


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
    return [*shares, pro_rata("loss_shared", period.loss_cost - total(shares), period.demand_kwh)]


def network_shares(
    period: SolvedPeriod,
    method: NetworkMethod[OptionsT],
    branch_cost: Floats,
    required: float,
    options: OptionsT | None = None,
) -> list[Share]:
    """Return the method's shares, and as a residual what they leave of `required`.

    `branch_cost` is branches by the period's intervals.
    """
    if method.at_peak:
        period = period.select(slice(period.peak, period.peak + 1))
        branch_cost = branch_cost.sum(axis=1, keepdims=True)
    shares = method.allocate(period, branch_cost, options or method.options())
    shares.append(method.residual(period, required - total(shares)))
    if method.at_peak:
        return [_as_power(share, period.interval_hours) for share in shares]
    return shares


def _as_power(share: Share, interval_hours: float) -> Share:
    """Restate the energy of one interval as its mean power."""
    return replace(share, quantity=share.quantity / interval_hours, unit=POWER_UNITS[share.unit])
