"""A month whose grid is solved."""

from dataclasses import dataclass
from functools import cached_property

import polars as pl

from gridsettle.periods import Month, Period
from gridsettle.stages.grid.outputs import PowerFlowOutput, SensitivitiesOutput
from gridsettle.stages.grid.solved_piece import SiteSeries
from gridsettle.stages.metering.outputs import IntervalsOutput, PricesOutput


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
    def series(self) -> SiteSeries:
        """What every piece is told of the whole site."""
        power_flow = self.power_flow
        in_pieces = power_flow.is_in_pieces
        return SiteSeries(
            self.prices.price_per_mwh,
            power_flow.supply_mw,
            power_flow.loss_mw,
            power_flow.no_load_loss_mw,
            self.sensitivities.linearised_loss_mw if in_pieces else None,
            power_flow.demand_kwh if in_pieces else None,
        )
