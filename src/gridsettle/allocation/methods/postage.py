"""Postage stamps (Vignolo 2007, 2.2): nothing is locational, so demand shares the whole cost."""

from gridsettle.allocation.inputs import LossMethod, NetworkMethod

AVERAGE_LOSSES = LossMethod(lambda period, options: [])
BY_ENERGY = NetworkMethod(lambda period, branch_cost, options: [])
BY_PEAK = NetworkMethod(lambda period, branch_cost, options: [], at_peak=True)
