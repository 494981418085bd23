"""Postage stamps (Vignolo 2007, 2.2): nothing is locational, so demand shares the whole cost."""

from dataclasses import replace

from gridsettle.allocation.method import LossMethod, NetworkMethod, Options

AVERAGE_LOSSES = LossMethod(lambda period, options: [], Options)
BY_ENERGY = NetworkMethod(lambda period, branch_cost, options: [], Options, by_interval=True)
BY_PEAK = replace(BY_ENERGY, at_peak=True)
