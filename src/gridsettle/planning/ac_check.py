"""Check a plan with the power flow that settles the bills."""

from dataclasses import dataclass

import numpy as np

from gridsettle.grid.model.assembly import build_topology
from gridsettle.grid.model.balanced import Bus, Line, Network, Supply
from gridsettle.grid.solve.time_series import solve_series
from gridsettle.planning.study import CORE_HIGH, CORE_LOW, HIGHEST, LOWEST, ExpansionStudy, Plan

# That power flow takes no branch without impedance, so an ideal one gets this much, per unit.
LEAST_IMPEDANCE_PU = 1e-8
TOLERANCE = 1e-5


@dataclass(frozen=True)
class Extremes:
    """The highest loading, and the lowest and highest voltage, under a plan."""

    max_loading_percent: float
    min_vm_pu: float
    max_vm_pu: float

    def within(self, study: ExpansionStudy) -> bool:
        """Return whether they keep to the ratings and the study's voltage limits."""
        return (
            self.max_loading_percent <= 100 * (1 + TOLERANCE)
            and self.min_vm_pu >= study.min_vm_pu - TOLERANCE
            and self.max_vm_pu <= study.max_vm_pu + TOLERANCE
        )


def extremes(study: ExpansionStudy, plan: Plan, robustness: float) -> Extremes:
    """Return a plan's extremes over all periods, or NaN if a power flow has no solution.

    Each period is solved at both ends of the cut that the robustness promises.
    """
    loading = [0.0]
    vm = [study.supply_vm_pu]
    for period, used in enumerate(plan.in_use):
        if not used:
            continue
        network = _network(study, used)
        corners = study.arrays.withdrawal[period]
        outer = corners[[LOWEST, HIGHEST]]
        core = corners[[CORE_LOW, CORE_HIGH]]
        cases = robustness * outer + (1 - robustness) * core
        grid, converged = solve_series(
            [build_topology(network)], np.zeros(2, int), cases.T, use_kernel=False
        )
        if not converged.all():
            return Extremes(np.nan, np.nan, np.nan)
        loading.append(100 * float(grid.branch_flows().use.max()))
        vm += np.abs(grid.voltage_pu[grid.voltage_pu != 0]).tolist()
    return Extremes(max(loading), min(vm), max(vm))


def _network(study: ExpansionStudy, used: tuple[int, ...]) -> Network:
    """Return these facilities as lines. Buses and lines are named by their positions."""
    kv = study.nominal_kv
    lines = []
    for position in used:
        facility = study.facilities[position]
        start, end = study.arrays.ends[position]
        x_ohm = facility.x_ohm if facility.r_ohm or facility.x_ohm else LEAST_IMPEDANCE_PU * kv**2
        rating_a = 1000 * facility.rating_mva / (3**0.5 * kv)
        lines.append(Line(str(position), str(start), str(end), facility.r_ohm, x_ohm, rating_a))
    buses = tuple(Bus(str(node), kv) for node in range(len(study.nodes)))
    return Network(buses, (Supply("0", study.supply_vm_pu),), tuple(lines))
