"""Complete a method's locational shares, so that they recover the whole cost."""

from dataclasses import replace

from gridsettle.allocation.inputs import (
    LossMethod,
    NetworkMethod,
    Options,
    Share,
    SolvedPeriod,
    pro_rata,
)
from gridsettle.grid.arrays import Floats

POWER_UNITS = {"kWh": "kW", "kvarh": "kvar"}


def total(shares: list[Share]) -> float:
    return float(sum(share.amount.sum() for share in shares))


def energy_shares(period: SolvedPeriod) -> list[Share]:
    amount = (period.kwh * period.price_per_mwh).sum(axis=1) / 1000
    return [Share("energy", amount, period.kwh.sum(axis=1), "kWh")]


def loss_shares(
    period: SolvedPeriod, method: LossMethod, options: Options | None = None
) -> list[Share]:
    """These add up to the loss cost, unless the method yields a surplus."""
    shares = method.allocate(period, options or Options())
    if method.yields_surplus:
        return shares
    return [*shares, pro_rata("loss_shared", period.loss_cost - total(shares), period.demand_kwh)]


def network_shares(
    period: SolvedPeriod,
    method: NetworkMethod,
    branch_cost: Floats,
    required: float,
    options: Options | None = None,
) -> list[Share]:
    """What the method leaves of `required` is residual.

    `branch_cost` has one column for each interval of the study.
    """
    if method.at_peak:
        period = period.select(slice(period.peak, period.peak + 1))
        branch_cost = branch_cost.sum(axis=1, keepdims=True)
    shares = method.allocate(period, branch_cost, options or method.defaults)
    shares.append(method.residual(period, required - total(shares)))
    if not method.at_peak:
        return shares
    return [
        replace(
            share, quantity=share.quantity / period.interval_hours, unit=POWER_UNITS[share.unit]
        )
        for share in shares
    ]
