"""Postage stamps (Vignolo 2007, 2.2): nothing is locational, so demand shares the whole cost."""

from gridsettle.allocation.method import LossMethod, NetworkMethod, Options

AVERAGE_LOSSES = LossMethod(lambda period, options: [], Options)
BY_ENERGY = NetworkMethod(lambda period, branch_cost, options: [], Options)
BY_PEAK = NetworkMethod(lambda period, branch_cost, options: [], Options, at_peak=True)
