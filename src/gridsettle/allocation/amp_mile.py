"""Amp-mile (Vignolo 2007, 3.2): users pay for the part of each branch's rating that they use."""

from gridsettle.allocation.study import NetworkMethod, Share, Study, at_bus_rates
from gridsettle.grid.arrays import Floats


def _allocate(study: Study, branch_cost: Floats) -> list[Share]:
    rate_per_mw = study.grid.amp_mile_rates(branch_cost)
    return at_bus_rates(study, "network", rate_per_mw / study.interval_hours)


AT_PEAK = NetworkMethod(_allocate, at_peak=True)
HOURLY = NetworkMethod(_allocate)
