"""Check a plan with the power flow that settles the bills."""

from dataclasses import dataclass

import numpy as np

from gridsettle.grid.model.assembly import build_topology
from gridsettle.grid.model.balanced import Bus, Line, Network, Supply
from gridsettle.grid.solve.time_series import solve_series
from gridsettle.planning.study import ExpansionStudy, Plan

# That power flow takes no branch without impedance, so an ideal one gets this much, per unit.
LEAST_IMPEDANCE_PU = 1e-8
TOLERANCE = 1e-5


@dataclass(frozen=True)
class Extremes:
    max_loading_percent: float
    min_vm_pu: float
    max_vm_pu: float

    def within(self, study: ExpansionStudy) -> bool:
        return (
            self.max_loading_percent <= 100 * (1 + TOLERANCE)
            and self.min_vm_pu >= study.min_vm_pu - TOLERANCE
            and self.max_vm_pu <= study.max_vm_pu + TOLERANCE
        )


def extremes(study: ExpansionStudy, plan: Plan, robustness: float) -> Extremes:
    """Over all periods, at both ends of the cut that the robustness promises. NaN if unsolved."""
    names, kv = [str(at) for at in range(len(study.nodes))], study.nominal_kv
    loading, vm = [0.0], [study.supply_vm_pu]
    for period, used in enumerate(plan.in_use):
        lines = []
        for at in used:
            one, (start, end) = study.facilities[at], study.arrays.ends[at]
            x_ohm = one.x_ohm if one.r_ohm or one.x_ohm else LEAST_IMPEDANCE_PU * kv**2
            lines.append(
                Line(
                    str(at),
                    names[start],
                    names[end],
                    one.r_ohm,
                    x_ohm,
                    1000 * one.rating_mva / (3**0.5 * kv),
                )
            )
        if not lines:
            continue
        network = Network(
            tuple(Bus(name, kv) for name in names), (Supply("0", study.supply_vm_pu),), tuple(lines)
        )
        corners = study.arrays.withdrawal[period]
        cases = robustness * corners[[0, 3]] + (1 - robustness) * corners[[1, 2]]
        grid, converged = solve_series(
            [build_topology(network)], np.zeros(2, int), cases.T, use_kernel=False
        )
        if not converged.all():
            return Extremes(np.nan, np.nan, np.nan)
        loading.append(100 * float(grid.branch_flows().use.max()))
        vm += np.abs(grid.voltage_pu[grid.voltage_pu != 0]).tolist()
    return Extremes(max(loading), min(vm), max(vm))
