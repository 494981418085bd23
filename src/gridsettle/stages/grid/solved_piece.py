"""A piece whose power flows are solved, as the arrays that tables and methods are made from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridsettle.allocation.inputs import SolvedPeriod
from gridsettle.grid.arrays import Complexes, Flags, Floats, Indices
from gridsettle.grid.model.rows import GridRows
from gridsettle.grid.solve.bus_voltages import BusVoltages
from gridsettle.grid.solve.time_series import GridSeries, energised
from gridsettle.periods import Period
from gridsettle.stages.grid.meter_points import MeterPoints
from gridsettle.stages.grid.section_grid import LoadedBlock


@dataclass(frozen=True, eq=False)
class SiteSeries:
    """The whole site's figures in each interval of the month.

    A month of an older version is one piece, and has no `linearised_loss_mw` or `demand_kwh`.
    """

    price_per_mwh: Floats
    supply_mw: Floats
    loss_mw: Floats
    no_load_loss_mw: Floats
    linearised_loss_mw: Floats | None
    demand_kwh: Floats | None


@dataclass(eq=False)
class SolvedPiece:
    """A section in a block of intervals. Every array has its own elements and intervals alone."""

    block: LoadedBlock
    grid: GridSeries
    known_loss_factors: Complexes | None = None

    @property
    def intervals(self) -> slice:
        """Its intervals, counted within the month."""
        return self.block.intervals

    @property
    def period(self) -> Period:
        """Its intervals, as a period of their own."""
        return self.block.meters.energy.period

    @property
    def meters(self) -> MeterPoints:
        return self.block.meters

    @property
    def rows(self) -> GridRows:
        return self.block.section.rows

    @cached_property
    def users(self) -> Indices:
        """Each connection's place among those of the whole site, in rising order."""
        return self.block.section.connections["user_index"].to_numpy().astype(np.int64)

    @cached_property
    def overruled_kvarh(self) -> tuple[Indices, Flags]:
        """Regulating generators' connections, and by intervals where their kvarh has no price."""
        return self.block.regulating.overruled(self.grid)

    @cached_property
    def bus_voltages(self) -> BusVoltages:
        return BusVoltages(self.grid, self.rows)

    @property
    def loss_factors(self) -> Complexes:
        """Points by intervals: MW lost per MW (real) and per Mvar (imaginary) withdrawn."""
        if self.known_loss_factors is None:
            self.known_loss_factors = self.grid.loss_factors()
        return self.known_loss_factors

    @property
    def live_points(self) -> Flags:
        """Points by intervals: true where there is a supply."""
        return energised(self.grid.topologies, self.grid.topology_index)

    @property
    def branch_exists(self) -> Flags:
        """Branches by intervals: true where the branch is in the model then in force."""
        in_model = []
        for model in self.block.section.networks:
            ids = {branch.branch_id for branch in model.branches}
            in_model.append([branch_id in ids for branch_id in self.rows.branch_ids])
        return np.array(in_model, bool).T[:, self.block.conditions.network_index]

    def arrays(self, site: SiteSeries) -> SolvedPeriod:
        """Return the arrays that a method is given, before its intervals are chosen."""
        energy = self.meters.energy
        kvarh = energy.kvarh
        connections, overruled = self.overruled_kvarh
        if overruled.any():
            kvarh = kvarh.copy()
            kvarh[connections] *= ~overruled
        return SolvedPeriod(
            grid=self.grid,
            interval_hours=energy.period.interval_hours,
            point_of_connection=self.meters.point_of_connection,
            kwh=energy.kwh,
            kvarh=kvarh,
            price_per_mwh=site.price_per_mwh[self.intervals],
            supply_mw=site.supply_mw[self.intervals],
            loss_mw=site.loss_mw[self.intervals],
            no_load_loss_mw=site.no_load_loss_mw[self.intervals],
            find_loss_factors=lambda: self.loss_factors,
            metered_kvarh=energy.kvarh if overruled.any() else None,
        )
