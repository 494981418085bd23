"""What every allocation method is given."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gridsettle.grid.arrays import Complexes, Floats, Indices
from gridsettle.grid.model.topology import Topology
from gridsettle.grid.solve.time_series import GridSeries

# Imports closer than this are a tie: the difference is the power flow's own tolerance.
PEAK_TIE_MW = 1e-8
KWH_PER_MWH = 1000


@dataclass(frozen=True, eq=False)
class WholeSite:
    """What a piece cannot tell of the whole site, for each of the piece's intervals.

    `demand_rank` is an interval's place among all `ranked_count` that are assessed.
    """

    linearised_loss_mw: Floats
    demand_rank: Indices
    ranked_count: int

    def select(self, intervals: slice | Indices) -> "WholeSite":
        """Return the figures of some of the intervals."""
        return WholeSite(
            self.linearised_loss_mw[intervals], self.demand_rank[intervals], self.ranked_count
        )


@dataclass(frozen=True, eq=False)
class SolvedPeriod:
    """Solved intervals and their connections: each a meter, in one account, on one bus.

    `kwh` and `kvarh` are connections by intervals, and positive for a withdrawal. `loss_factors` is
    points by intervals: MW lost per MW (real) and per Mvar (imaginary). `point_of_connection` is a
    row of those and of the grid's withdrawals. The other arrays have a value for each interval.

    `kvarh` is zero where a generator's voltage control overrules its reading. `metered_kvarh` then
    has the readings as they were.

    With `site` it is a piece: some electrically separate parts, in some of the intervals. Its
    supply and its losses are still those of the whole site.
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
    find_loss_factors: Callable[[], Complexes]
    metered_kvarh: Floats | None = None
    site: WholeSite | None = None

    @cached_property
    def loss_factors(self) -> Complexes:
        """They take a solve, which waits until a method needs them."""
        return self.find_loss_factors()

    def select(self, intervals: slice | Indices) -> "SolvedPeriod":
        """Return the period with only some of its intervals."""
        metered_kvarh = self.metered_kvarh
        return replace(
            self,
            grid=self.grid.select(intervals),
            kwh=self.kwh[:, intervals],
            kvarh=self.kvarh[:, intervals],
            price_per_mwh=self.price_per_mwh[intervals],
            supply_mw=self.supply_mw[intervals],
            loss_mw=self.loss_mw[intervals],
            no_load_loss_mw=self.no_load_loss_mw[intervals],
            find_loss_factors=lambda: self.loss_factors[:, intervals],
            metered_kvarh=None if metered_kvarh is None else metered_kvarh[:, intervals],
            site=self.site.select(intervals) if self.site else None,
        )

    def most_loaded(self, percent: float) -> "SolvedPeriod":
        """Return the intervals of highest demand (Rodriguez 3.4). A piece may have none."""
        if percent >= 100:
            return self
        site = self.site
        rank = site.demand_rank if site else demand_ranks(np.maximum(self.kwh, 0).sum(axis=0))
        # Rounded, so that float noise does not decide the count.
        count = math.ceil(round((site.ranked_count if site else rank.size) * percent / 100, 9))
        return self.select(np.flatnonzero(rank < count))

    @property
    def mw_per_kwh(self) -> float:
        """The mean power of a kWh in one interval."""
        return 1 / (KWH_PER_MWH * self.interval_hours)

    def mva(self, intervals: Indices) -> Complexes:
        """Return the withdrawals in MVA, as connections by `intervals`."""
        kvah: Any = self.kwh[:, intervals] + 1j * self.kvarh[:, intervals]
        return kvah * self.mw_per_kwh

    def junctions(self, topology: Topology) -> Indices:
        """Return each connection's junction. A de-energised one has no power, and gets any."""
        return np.maximum(topology.junctions.of_point[self.point_of_connection], 0)

    @property
    def peak(self) -> int:
        """The earliest interval of highest import."""
        return peak_index(self.supply_mw)

    @property
    def demand_kwh(self) -> Floats:
        """Each connection's withdrawals alone: what it injects at other times offsets nothing."""
        return self.kwh.sum(axis=1, where=self.kwh > 0)

    @property
    def loss_cost(self) -> float:
        """The cost of the losses, at each interval's price."""
        return cost_of_losses(self.price_per_mwh, self.loss_mw, self.interval_hours)

    @cached_property
    def linearised_loss_mw(self) -> Floats:
        """The loss that marginal factors would charge for, by interval (Vignolo 3.1.9)."""
        if self.site:
            return self.site.linearised_loss_mw
        return linearised_loss_mw(self.loss_factors, self.grid.withdrawal_mva)


def linearised_loss_mw(loss_factors: Complexes, withdrawal_mva: Complexes) -> Floats:
    """Return each interval's sum of loss factor x withdrawal. Both are points by intervals."""
    active_mw = np.einsum("bt,bt->t", loss_factors.real, withdrawal_mva.real)
    reactive_mw = np.einsum("bt,bt->t", loss_factors.imag, withdrawal_mva.imag)
    return active_mw + reactive_mw


def cost_of_losses(price_per_mwh: Floats, loss_mw: Floats, interval_hours: float) -> float:
    """Return the cost of each interval's loss at its price, summed."""
    return float((price_per_mwh * loss_mw).sum() * interval_hours)


def demand_ranks(demand_kwh: Floats) -> Indices:
    """Return each interval's place by demand, from 0 for the highest. The earlier wins a tie."""
    # Rounded, so that float noise decides no tie.
    return np.argsort(np.argsort(-demand_kwh.round(6), kind="stable"))


def peak_index(supply_mw: Floats) -> int:
    """Return the earliest interval of highest import."""
    return int(np.argmax(supply_mw >= supply_mw.max() - PEAK_TIE_MW))
