"""The stages of a month, each after those that it needs."""

from gridsettle.stages import (
    charges,
    energy_balance,
    intervals,
    loss_allocation,
    network_allocation,
    power_flow,
    prices,
    readings,
    scada,
    sensitivities,
    usage,
)

GROUPS = {
    "metering": (readings.STAGE, prices.STAGE, scada.STAGE, intervals.STAGE),
    "grid": (power_flow.STAGE, energy_balance.STAGE, sensitivities.STAGE),
    "allocation": (loss_allocation.STAGE, network_allocation.STAGE, usage.STAGE),
    "billing": (charges.CHARGES, charges.RECONCILIATION),
}
STAGES = {stage.name: stage for stages in GROUPS.values() for stage in stages}
