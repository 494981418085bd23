"""Postage stamps (Vignolo 2007, 2.2): nothing is locational, so demand shares the whole cost.

A meter's own peak does not add up over pieces, so stages/allocation/own_peaks.py bills on that.
"""

from pydantic import Field

from gridsettle.allocation.method import LossMethod, NetworkMethod, Options

OWN_PEAK = "own_peak"


class MixOptions(Options):
    """`energy_share` is the part of the cost that energy bears. Demand in kW bears the rest."""

    energy_share: float = Field(default=0.0, ge=0, le=1)


AVERAGE_LOSSES = LossMethod(lambda period, options: [], Options)
BY_ENERGY = NetworkMethod(lambda period, branch_cost, options: [], Options, by_interval=True)
BY_PEAK = NetworkMethod(
    lambda period, branch_cost, options: [], MixOptions, at_peak=True, by_interval=True
)
