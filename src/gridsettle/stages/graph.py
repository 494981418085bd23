"""The stages of a month, each after those that it needs."""

from gridsettle.engine.stage import Stage, StageOutput
from gridsettle.stages.allocation import loss_allocation, network_allocation, usage
from gridsettle.stages.billing import charges
from gridsettle.stages.grid import energy_balance, power_flow, sensitivities
from gridsettle.stages.metering import intervals, prices, readings, scada

GROUPS: dict[str, tuple[Stage[StageOutput], ...]] = {
    "metering": (readings.STAGE, prices.STAGE, scada.STAGE, intervals.STAGE),
    "grid": (power_flow.STAGE, energy_balance.STAGE, sensitivities.STAGE),
    "allocation": (loss_allocation.STAGE, network_allocation.STAGE, usage.STAGE),
    "billing": (charges.CHARGES, charges.RECONCILIATION),
}
STAGES = {stage.name: stage for stages in GROUPS.values() for stage in stages}
