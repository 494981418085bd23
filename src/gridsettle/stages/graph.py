"""The stages of a month, each after those that it needs."""

from gridsettle.engine.stage import Stage, StageOutput
from gridsettle.stages.allocation import loss_allocation, network_allocation, usage
from gridsettle.stages.billing import charges
from gridsettle.stages.grid import energy_balance, power_flow, sensitivities
from gridsettle.stages.metering import intervals, prices, readings, scada

_IN_ORDER: tuple[Stage[StageOutput], ...] = (
    readings.STAGE,
    prices.STAGE,
    scada.STAGE,
    intervals.STAGE,
    power_flow.STAGE,
    energy_balance.STAGE,
    sensitivities.STAGE,
    loss_allocation.STAGE,
    network_allocation.STAGE,
    usage.STAGE,
    charges.CHARGES,
    charges.RECONCILIATION,
)
STAGES = {stage.name: stage for stage in _IN_ORDER}
