"""A finished month: the typed output of each stage of a recorded run."""

from dataclasses import dataclass
from functools import cached_property
from zoneinfo import ZoneInfo

import polars as pl

from gridsettle.engine.pieces import PieceExecutor
from gridsettle.engine.stage import StageOutput, Stored
from gridsettle.periods import Month, Period
from gridsettle.stages.allocation.outputs import (
    LossAllocationOutput,
    NetworkAllocationOutput,
    UsageOutput,
)
from gridsettle.stages.billing.outputs import ChargesOutput, ReconciliationOutput
from gridsettle.stages.grid.outputs import EnergyBalanceOutput, PowerFlowOutput, SensitivitiesOutput
from gridsettle.stages.grid.solved_month import SolvedMonth
from gridsettle.stages.metering.outputs import (
    IntervalsOutput,
    PricesOutput,
    ReadingsOutput,
    ScadaOutput,
)
from gridsettle.warehouse.catalog import RunRecord
from gridsettle.warehouse.store import Store


@dataclass(frozen=True, eq=False)
class SettledMonth:
    """The outputs of a run, by stage. Nothing is read from the store until it is used.

    `executor` works on its pieces, if not this process.
    """

    store: Store
    run: RunRecord
    executor: PieceExecutor | None = None

    @property
    def month(self) -> Month:
        return Month.parse(self.run.month)

    @cached_property
    def period(self) -> Period:
        return Period.of(self.month, ZoneInfo(self.run.timezone), self.run.interval_minutes)

    @cached_property
    def readings(self) -> ReadingsOutput:
        return ReadingsOutput(self._stored(ReadingsOutput))

    @cached_property
    def prices(self) -> PricesOutput:
        return PricesOutput(self._stored(PricesOutput))

    @cached_property
    def scada(self) -> ScadaOutput:
        return ScadaOutput(self._stored(ScadaOutput))

    @cached_property
    def intervals(self) -> IntervalsOutput:
        return IntervalsOutput(self._stored(IntervalsOutput))

    @cached_property
    def power_flow(self) -> PowerFlowOutput:
        return PowerFlowOutput(self._stored(PowerFlowOutput), self.intervals)

    @cached_property
    def energy_balance(self) -> EnergyBalanceOutput:
        return EnergyBalanceOutput(self._stored(EnergyBalanceOutput))

    @cached_property
    def sensitivities(self) -> SensitivitiesOutput:
        return SensitivitiesOutput(self._stored(SensitivitiesOutput))

    @cached_property
    def loss_allocation(self) -> LossAllocationOutput:
        return LossAllocationOutput(self._stored(LossAllocationOutput))

    @cached_property
    def network_allocation(self) -> NetworkAllocationOutput:
        return NetworkAllocationOutput(self._stored(NetworkAllocationOutput))

    @cached_property
    def usage(self) -> UsageOutput | None:
        """None if the run went without it, which bills can."""
        if UsageOutput.stage_name not in self.run.stages:
            return None
        return UsageOutput(self._stored(UsageOutput))

    @cached_property
    def charges(self) -> ChargesOutput:
        return ChargesOutput(self._stored(ChargesOutput))

    @cached_property
    def reconciliation(self) -> ReconciliationOutput:
        return ReconciliationOutput(self._stored(ReconciliationOutput))

    @cached_property
    def solved(self) -> SolvedMonth:
        return SolvedMonth(self.intervals, self.prices, self.power_flow, self.sensitivities)

    @property
    def flags(self) -> pl.DataFrame:
        """The rows of metering.flags, to which several stages add."""
        return self.store.get(self.run.tables("metering.flags"))

    def _stored(self, output_class: type[StageOutput]) -> Stored:
        result = self.run.stages[output_class.stage_name]
        return Stored(self.store, self.month, self.period, result, self.executor)
