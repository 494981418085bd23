"""The methods that a tariff can name."""

from gridsettle.allocation.inputs import LossMethod, NetworkMethod
from gridsettle.allocation.methods import (
    amp_mile,
    counterflow,
    marginal,
    postage,
    tracing,
    vpx,
    zbus,
)

LOSS_METHODS: dict[str, LossMethod] = {
    "average": postage.AVERAGE_LOSSES,
    "marginal": marginal.MARGINAL,
    "reconciled": marginal.RECONCILED,
    "zbus": zbus.ZBUS,
    "tracing": tracing.LOSSES,
}

NETWORK_METHODS: dict[str, NetworkMethod] = {
    "postage_energy": postage.BY_ENERGY,
    "postage_peak": postage.BY_PEAK,
    "amp_mile_peak": amp_mile.AT_PEAK,
    "amp_mile_hourly": amp_mile.HOURLY,
    "zcam": counterflow.ZCAM,
    "dam": counterflow.DAM,
    "pam": counterflow.PAM,
    "tracing": tracing.TRACING,
    "commons": tracing.COMMONS,
    "vpx": vpx.VPX,
}
