"""What every allocation method is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Complexes, Floats, Indices
from gridsettle.grid.series import GridSeries

# Imports closer than this are a tie: the difference is the power flow's own tolerance.
PEAK_TIE_MW = 1e-8


@dataclass(frozen=True, eq=False)
class Study:
    """Solved intervals and their users. A user is a meter, in one account, on one bus."""

    grid: GridSeries
    interval_hours: float
    bus_of_user: Indices
    kwh: Floats
    kvarh: Floats
    price_per_mwh: Floats
    supply_mw: Floats
    loss_mw: Floats
    no_load_loss_mw: Floats
    loss_factors: Complexes

    def select(self, intervals: slice) -> "Study":
        return replace(
            self,
            grid=self.grid.select(intervals),
            kwh=self.kwh[:, intervals],
            kvarh=self.kvarh[:, intervals],
            price_per_mwh=self.price_per_mwh[intervals],
            supply_mw=self.supply_mw[intervals],
            loss_mw=self.loss_mw[intervals],
            no_load_loss_mw=self.no_load_loss_mw[intervals],
            loss_factors=self.loss_factors[:, intervals],
        )

    @property
    def peak(self) -> int:
        return peak_index(self.supply_mw)

    @property
    def demand_kwh(self) -> Floats:
        """Each user's withdrawals alone: injecting in one interval offsets nothing in another."""
        demand: Floats = np.maximum(self.kwh, 0).sum(axis=1)
        return demand

    @property
    def loss_cost(self) -> float:
        return float((self.price_per_mwh * self.loss_mw).sum() * self.interval_hours)

    @property
    def linearised_loss_mw(self) -> Floats:
        """What marginal loss factors would charge for (Vignolo 3.1.9)."""
        loss: Floats = (self.loss_factors.conj() * self.grid.withdrawal_mva).real.sum(axis=0)
        return loss


@dataclass(frozen=True, eq=False)
class Share:
    """One component of the bill, unrounded, for every user."""

    component: str
    amount: Floats
    quantity: Floats
    unit: str


@dataclass(frozen=True)
class LossMethod:
    """`allocate` gives the locational shares. What they leave is shared, or is a surplus."""

    allocate: Callable[[Study], list[Share]]
    yields_surplus: bool = False


@dataclass(frozen=True)
class NetworkMethod:
    """`allocate` gives the locational shares of a cost for each branch and interval.

    A method `at_peak` is given the peak interval alone, with the whole period's cost.
    """

    allocate: Callable[[Study, Floats], list[Share]]
    at_peak: bool = False


def peak_index(supply_mw: Floats) -> int:
    """The earliest interval of highest import."""
    return int(np.argmax(supply_mw >= supply_mw.max() - PEAK_TIE_MW))


def at_bus_rates(study: Study, prefix: str, rate_per_mwh: Complexes) -> list[Share]:
    """Charge active energy at each bus's real rate, and reactive energy at its imaginary rate."""
    active = (rate_per_mwh.real[study.bus_of_user] * study.kwh).sum(axis=1) / 1000
    reactive = (rate_per_mwh.imag[study.bus_of_user] * study.kvarh).sum(axis=1) / 1000
    return [
        Share(f"{prefix}_active", active, study.kwh.sum(axis=1), "kWh"),
        Share(f"{prefix}_reactive", reactive, study.kvarh.sum(axis=1), "kvarh"),
    ]


def by_demand(component: str, amount: float, demand_kwh: Floats) -> Share:
    total = demand_kwh.sum()
    if total > 0:
        return Share(component, amount * demand_kwh / total, demand_kwh, "kWh")
    if abs(amount) >= 0.005:
        raise SettlementError(
            f"{component} of {amount:,.2f} is shared by demand, and no meter withdraws energy "
            "in the intervals that count.",
            "Check the sign of the readings: withdrawal is positive and injection negative.",
        )
    return Share(component, np.zeros_like(demand_kwh), demand_kwh, "kWh")
