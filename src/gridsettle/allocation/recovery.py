"""Complete a method's locational shares, so that they recover the whole cost."""

from dataclasses import replace

from gridsettle.allocation.inputs import LossMethod, NetworkMethod, Options, Share, Study, pro_rata
from gridsettle.grid.arrays import Floats

POWER_UNITS = {"kWh": "kW", "kvarh": "kvar"}


def total(shares: list[Share]) -> float:
    return float(sum(share.amount.sum() for share in shares))


def energy_shares(study: Study) -> list[Share]:
    amount = (study.kwh * study.price_per_mwh).sum(axis=1) / 1000
    return [Share("energy", amount, study.kwh.sum(axis=1), "kWh")]


def loss_shares(study: Study, method: LossMethod, options: Options | None = None) -> list[Share]:
    """These add up to the loss cost, unless the method yields a surplus."""
    shares = method.allocate(study, options or Options())
    if method.yields_surplus:
        return shares
    return [*shares, pro_rata("loss_shared", study.loss_cost - total(shares), study.demand_kwh)]


def network_shares(
    study: Study,
    method: NetworkMethod,
    branch_cost: Floats,
    required: float,
    options: Options | None = None,
) -> list[Share]:
    """What the method leaves of `required` is residual.

    `branch_cost` has one column for each interval of the study.
    """
    if method.at_peak:
        study = study.select(slice(study.peak, study.peak + 1))
        branch_cost = branch_cost.sum(axis=1, keepdims=True)
    shares = method.allocate(study, branch_cost, options or method.defaults)
    shares.append(method.residual(study, required - total(shares)))
    if not method.at_peak:
        return shares
    return [
        replace(share, quantity=share.quantity / study.interval_hours, unit=POWER_UNITS[share.unit])
        for share in shares
    ]
