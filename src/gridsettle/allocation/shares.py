"""What a method returns, and the usual ways to work it out."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from gridsettle.allocation.inputs import KWH_PER_MWH, SolvedPeriod
from gridsettle.grid.arrays import Complexes, Floats

# What a residual was shared by, where nobody had what the tariff shares it by: withdrawal plus
# injection, or the time for which each meter was held.
Fallback = Literal["all", "time"]
# Bounds the memory that the rates of each connection and interval take.
CONNECTIONS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Share:
    """One component of the bill, unrounded, with a value for each connection.

    `amount` is in the site's currency, and positive when owed. `quantity` is in `unit`.
    """

    component: str
    amount: Floats
    quantity: Floats
    unit: str
    fallback: Fallback | None = None


def total(shares: list[Share]) -> float:
    """Return the sum of all amounts."""
    return float(sum(share.amount.sum() for share in shares))


def use_share(period: SolvedPeriod, amount: Floats) -> Share:
    """Return each connection's amount as `network_use`, on its withdrawal plus injection."""
    return Share("network_use", amount, np.abs(period.kwh).sum(axis=1), "kWh")


def at_point_rates(
    period: SolvedPeriod, prefix: str, rate: Complexes, to_per_mwh: Floats | float
) -> list[Share]:
    """Charge active energy at each point's real rate, and reactive energy at the imaginary.

    `rate` is points by intervals. `to_per_mwh`, one number or one for each interval, turns it
    into money per MWh. The components are PREFIX_active and PREFIX_reactive.
    """
    to_per_kwh = np.broadcast_to(to_per_mwh, period.supply_mw.shape) / KWH_PER_MWH
    active = np.empty(len(period.kwh))
    reactive = np.empty(len(period.kwh))
    for first in range(0, len(period.kwh), CONNECTIONS_AT_ONCE):
        connections = slice(first, first + CONNECTIONS_AT_ONCE)
        per_kwh = rate[period.point_of_connection[connections]] * to_per_kwh
        active[connections] = (per_kwh.real * period.kwh[connections]).sum(axis=1)
        reactive[connections] = (per_kwh.imag * period.kvarh[connections]).sum(axis=1)
    return [
        Share(f"{prefix}_active", active, period.kwh.sum(axis=1), "kWh"),
        Share(f"{prefix}_reactive", reactive, period.kvarh.sum(axis=1), "kvarh"),
    ]


def pro_rata(component: str, amount: float, quantity: Floats, unit: str = "kWh") -> Share:
    """Share an amount in proportion to each connection's quantity.

    If nobody has any, nobody is charged, and the amount is left to the residual.
    """
    whole = quantity.sum()
    amounts = amount * quantity / whole if whole > 0 else np.zeros_like(quantity)
    return Share(component, amounts, quantity, unit)
