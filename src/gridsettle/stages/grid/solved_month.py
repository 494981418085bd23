"""A month whose grid is solved, as the arrays that allocation methods take."""

from dataclasses import dataclass
from functools import cached_property

import polars as pl

from gridsettle.allocation.inputs import SolvedPeriod
from gridsettle.grid.arrays import Complexes
from gridsettle.periods import Month, Period
from gridsettle.stages.grid.outputs import PowerFlowOutput, SensitivitiesOutput
from gridsettle.stages.metering.outputs import IntervalsOutput, PricesOutput


def solved_period(
    intervals: IntervalsOutput,
    prices: PricesOutput,
    power_flow: PowerFlowOutput,
    loss_factors: Complexes,
) -> SolvedPeriod:
    """Gather a whole month's arrays. `loss_factors` is points by intervals."""
    energy = intervals.energy
    kvarh = energy.kvarh
    connections, overruled = power_flow.overruled_kvarh
    if overruled.any():
        kvarh = kvarh.copy()
        kvarh[connections] *= ~overruled
    return SolvedPeriod(
        grid=power_flow.grid,
        interval_hours=energy.period.interval_hours,
        point_of_connection=power_flow.meters.point_of_connection,
        kwh=energy.kwh,
        kvarh=kvarh,
        price_per_mwh=prices.price_per_mwh,
        supply_mw=power_flow.supply_mw,
        loss_mw=power_flow.loss_mw,
        no_load_loss_mw=power_flow.no_load_loss_mw,
        loss_factors=loss_factors,
        metered_kvarh=energy.kvarh if overruled.any() else None,
    )


@dataclass(frozen=True, eq=False)
class SolvedMonth:
    """The four outputs on which every allocation rests: this month's, or an earlier one's."""

    intervals: IntervalsOutput
    prices: PricesOutput
    power_flow: PowerFlowOutput
    sensitivities: SensitivitiesOutput

    @property
    def month(self) -> Month:
        return self.intervals.month

    @property
    def period(self) -> Period:
        return self.intervals.period

    @property
    def connections(self) -> pl.DataFrame:
        return self.intervals.connections

    @cached_property
    def arrays(self) -> SolvedPeriod:
        loss_factors = self.sensitivities.loss_factors
        return solved_period(self.intervals, self.prices, self.power_flow, loss_factors)
