"""Complete a method's locational shares, so that they recover the whole cost."""

from dataclasses import replace

from gridsettle.allocation.study import LossMethod, NetworkMethod, Share, Study, by_demand
from gridsettle.grid.arrays import Floats

POWER_UNITS = {"kWh": "kW", "kvarh": "kvar"}


def total(shares: list[Share]) -> float:
    return float(sum(share.amount.sum() for share in shares))


def energy_shares(study: Study) -> list[Share]:
    amount = (study.kwh * study.price_per_mwh).sum(axis=1) / 1000
    return [Share("energy", amount, study.kwh.sum(axis=1), "kWh")]


def loss_shares(study: Study, method: LossMethod) -> list[Share]:
    """These add up to the loss cost, unless the method yields a surplus."""
    shares = method.allocate(study)
    if method.yields_surplus:
        return shares
    return [*shares, by_demand("loss_shared", study.loss_cost - total(shares), study.demand_kwh)]


def network_shares(
    study: Study,
    method: NetworkMethod,
    branch_cost: Floats,
    required: float,
    other_cost: float = 0.0,
) -> list[Share]:
    """Recover `required`, scaling every branch's cost to it pro rata (Vignolo 3.3.1).

    `branch_cost` has one column for each interval of the study. `other_cost` is that of branches
    which the study's network lacks, and so is residual.
    """
    cost = branch_cost.sum() + other_cost
    scaled = branch_cost * (required / cost if cost else 0)
    if method.at_peak:
        study = study.select(slice(study.peak, study.peak + 1))
        scaled = scaled.sum(axis=1, keepdims=True)
    shares = method.allocate(study, scaled)
    shares.append(by_demand("network_residual", required - total(shares), study.demand_kwh))
    if not method.at_peak:
        return shares
    return [
        replace(share, quantity=share.quantity / study.interval_hours, unit=POWER_UNITS[share.unit])
        for share in shares
    ]
