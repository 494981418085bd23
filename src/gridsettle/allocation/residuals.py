"""Ways to share what a method leaves of a cost."""

import numpy as np

from gridsettle.allocation.inputs import SolvedPeriod
from gridsettle.allocation.shares import Share, pro_rata
from gridsettle.grid.arrays import divide_or_zero


def by_peak_current(period: SolvedPeriod, amount: float) -> Share:
    """Share an amount by per-unit current, which is kVA at nominal voltage. Generators pay too."""
    peak = period.peak
    points = period.grid.operating_points(np.array([peak]))
    ports = points.topology.ports
    vm_pu = ports.shares.T @ np.abs(points.voltage_pu[ports.phase_node, 0])
    kva = np.hypot(period.kwh[:, peak], period.kvarh[:, peak]) / period.interval_hours
    current = divide_or_zero(kva, vm_pu[period.point_of_connection])
    return pro_rata("network_residual", amount, current, "kVA")
