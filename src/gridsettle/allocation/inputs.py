"""What every allocation method is given."""

import math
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
class SolvedPeriod:
    """Solved intervals and their connections: each a meter, in one account, on one bus.

    `kwh` and `kvarh` are connections by intervals, and positive for a withdrawal. `loss_factors` is
    points by intervals: MW lost per MW (real) and per Mvar (imaginary). `point_of_connection` is a
    row of those and of the grid's withdrawals. The other arrays have a value for each interval.

    `kvarh` is zero where a generator's voltage control overrules its reading. `metered_kvarh` then
    has the readings as they were.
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
    metered_kvarh: Floats | None = None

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
            loss_factors=self.loss_factors[:, intervals],
            metered_kvarh=None if metered_kvarh is None else metered_kvarh[:, intervals],
        )

    def most_loaded(self, percent: float) -> "SolvedPeriod":
        """Return the intervals of highest demand, and at least one (Rodriguez 3.4)."""
        if percent >= 100:
            return self
        # Both are rounded so that float noise decides neither a tie nor the count.
        demand = np.maximum(self.kwh, 0).sum(axis=0).round(6)
        count = math.ceil(round(demand.size * percent / 100, 9))
        return self.select(np.sort(np.argsort(-demand, kind="stable")[:count]))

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
        return float((self.price_per_mwh * self.loss_mw).sum() * self.interval_hours)

    @cached_property
    def linearised_loss_mw(self) -> Floats:
        """The loss that marginal factors would charge for, by interval (Vignolo 3.1.9)."""
        mva = self.grid.withdrawal_mva
        active_mw = np.einsum("bt,bt->t", self.loss_factors.real, mva.real)
        reactive_mw = np.einsum("bt,bt->t", self.loss_factors.imag, mva.imag)
        return active_mw + reactive_mw


def peak_index(supply_mw: Floats) -> int:
    """Return the earliest interval of highest import."""
    return int(np.argmax(supply_mw >= supply_mw.max() - PEAK_TIE_MW))
