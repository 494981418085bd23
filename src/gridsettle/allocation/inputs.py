"""What every allocation method is given, and what it returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Complexes, Floats, Indices
from gridsettle.grid.model.topology import Topology
from gridsettle.grid.solve.time_series import GridSeries

# Imports closer than this are a tie: the difference is the power flow's own tolerance.
PEAK_TIE_MW = 1e-8


@dataclass(frozen=True, eq=False)
class SolvedPeriod:
    """Solved intervals and their connections: each a meter, in one account, on one bus.

    `point_of_connection` is a row of the grid's withdrawals and of `loss_factors`. `kwh` and
    `kvarh` are connections by intervals, and the rest have a value for each interval.
    """

    grid: GridSeries
    interval_hours: float
    point_of_connection: Indices
    kwh: Floats
    kvarh: Floats
    price_per_mwh: Floats
    supply_mw: Floats
    loss_mw: Floats
    no_load_loss_mw: Floats
    loss_factors: Complexes

    def select(self, intervals: slice | Indices) -> "SolvedPeriod":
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

    def most_loaded(self, percent: float) -> "SolvedPeriod":
        """The intervals of highest demand, and at least one (Rodriguez 3.4)."""
        if percent >= 100:
            return self
        demand = np.maximum(self.kwh, 0).sum(axis=0).round(6)
        count = math.ceil(round(demand.size * percent / 100, 9))
        return self.select(np.sort(np.argsort(-demand, kind="stable")[:count]))

    @property
    def mw_per_kwh(self) -> float:
        return 1 / (1000 * self.interval_hours)

    def mva(self, intervals: Indices) -> Complexes:
        """Return each connection's withdrawal in some intervals."""
        kvah: Any = self.kwh[:, intervals] + 1j * self.kvarh[:, intervals]
        return kvah * self.mw_per_kwh

    def junctions(self, topology: Topology) -> Indices:
        """Return each connection's junction. A de-energised one has no power, and gets any."""
        return np.maximum(topology.junctions.of_point[self.point_of_connection], 0)

    @property
    def peak(self) -> int:
        return peak_index(self.supply_mw)

    @property
    def demand_kwh(self) -> Floats:
        """Each connection's withdrawals alone: what it injects at other times offsets nothing."""
        return self.kwh.sum(axis=1, where=self.kwh > 0)

    @property
    def loss_cost(self) -> float:
        return float((self.price_per_mwh * self.loss_mw).sum() * self.interval_hours)

    @cached_property
    def linearised_loss_mw(self) -> Floats:
        """What marginal loss factors would charge for (Vignolo 3.1.9)."""
        factors, mva = self.loss_factors, self.grid.withdrawal_mva
        return np.einsum("bt,bt->t", factors.real, mva.real) + np.einsum(
            "bt,bt->t", factors.imag, mva.imag
        )


@dataclass(frozen=True, eq=False)
class Share:
    """One component of the bill, unrounded, for every connection."""

    component: str
    amount: Floats
    quantity: Floats
    unit: str


@dataclass(frozen=True)
class Options:
    """What a tariff can set. A method lists those that it heeds."""

    generator_share: float = 0.0
    top_hours_percent: float = 100.0


@dataclass(frozen=True)
class LossMethod:
    """`allocate` gives the locational shares. What they leave is shared, or is a surplus."""

    allocate: Callable[[SolvedPeriod, Options], list[Share]]
    yields_surplus: bool = False
    options: tuple[str, ...] = ()


ByBranch = Callable[[SolvedPeriod, Floats, Options, Indices], Any]


def _residual_by_demand(period: SolvedPeriod, amount: float) -> Share:
    return pro_rata("network_residual", amount, period.demand_kwh)


@dataclass(frozen=True)
class NetworkMethod:
    """`allocate` gives the locational shares of a cost for each branch and interval.

    `by_branch` gives the same for some connections, as a sparse matrix of branches by them;
    `effort` says how dear that is. A method `at_peak` is given the peak interval alone, with the
    whole period's cost. `rates`, where a method has them, are per MW and Mvar at each point.
    A method whose effort grows with each connection has `together`: what some of them pay between
    them for each branch.
    """

    allocate: Callable[[SolvedPeriod, Floats, Options], list[Share]]
    by_branch: ByBranch | None = None
    residual: Callable[[SolvedPeriod, float], Share] = _residual_by_demand
    at_peak: bool = False
    options: tuple[str, ...] = ()
    defaults: Options = Options()
    effort: int = 1
    rates: Callable[[SolvedPeriod, Floats], Complexes] | None = None
    together: Callable[[SolvedPeriod, Floats, Options, Indices], Floats] | None = None


def from_branches(by_branch: ByBranch) -> NetworkMethod:
    """A method that has no quicker way to bill than branch by branch."""

    def allocate(period: SolvedPeriod, branch_cost: Floats, options: Options) -> list[Share]:
        everyone = np.arange(len(period.kwh))
        return [use_share(period, by_branch(period, branch_cost, options, everyone).sum(axis=0))]

    return NetworkMethod(allocate, by_branch)


def use_share(period: SolvedPeriod, amount: Floats) -> Share:
    return Share("network_use", amount, np.abs(period.kwh).sum(axis=1), "kWh")


def peak_index(supply_mw: Floats) -> int:
    """The earliest interval of highest import."""
    return int(np.argmax(supply_mw >= supply_mw.max() - PEAK_TIE_MW))


def at_point_rates(
    period: SolvedPeriod, prefix: str, rate: Complexes, to_per_mwh: Floats | float
) -> list[Share]:
    """Charge active energy at each point's real rate, and reactive energy at the imaginary."""
    scale = np.broadcast_to(to_per_mwh, period.supply_mw.shape) / 1000
    active, reactive = np.empty((2, len(period.kwh)))
    for connections in (slice(first, first + 256) for first in range(0, active.size, 256)):
        own = rate[period.point_of_connection[connections]] * scale
        active[connections] = (own.real * period.kwh[connections]).sum(axis=1)
        reactive[connections] = (own.imag * period.kvarh[connections]).sum(axis=1)
    return [
        Share(f"{prefix}_active", active, period.kwh.sum(axis=1), "kWh"),
        Share(f"{prefix}_reactive", reactive, period.kvarh.sum(axis=1), "kvarh"),
    ]


def pro_rata(component: str, amount: float, quantity: Floats, unit: str = "kWh") -> Share:
    total = quantity.sum()
    if total > 0:
        return Share(component, amount * quantity / total, quantity, unit)
    if abs(amount) >= 0.005:
        raise SettlementError(
            f"{component} of {amount:,.2f} is shared by demand, and no meter withdraws energy "
            "in the intervals that count.",
            "Check the sign of the readings: withdrawal is positive and injection negative.",
        )
    return Share(component, np.zeros_like(quantity), quantity, unit)
