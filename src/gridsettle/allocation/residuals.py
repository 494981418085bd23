"""Ways to share what a method leaves of a cost.

A payer is whoever a share is worked out for: a connection or, at a peak, a meter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from gridsettle.allocation.inputs import SolvedPeriod
from gridsettle.allocation.shares import Share, pro_rata
from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Floats, divide_or_zero

# Who bears a residual: those who withdraw, or also those who inject.
Basis = Literal["demand", "all"]


@dataclass(frozen=True, eq=False)
class Use:
    """Each payer's withdrawal, and its withdrawal plus injection, in `unit`."""

    demand: Floats
    absolute: Floats
    unit: str


@dataclass(frozen=True)
class Measure:
    """What a residual is in proportion to.

    With `at_peak`, `use` is given one interval, and otherwise it must add up over them. `basis`
    holds where the tariff names none.
    """

    use: Callable[[SolvedPeriod], Use]
    at_peak: bool = False
    basis: Basis = "demand"


def energy_use(kwh: Floats) -> Use:
    """Return the use of each row of `kwh`, which is payers by intervals."""
    demand_kwh = kwh.sum(axis=1, where=kwh > 0)
    return Use(demand_kwh, demand_kwh - kwh.sum(axis=1, where=kwh < 0), "kWh")


def _current_use(peak: SolvedPeriod) -> Use:
    """Return each connection's per-unit current, which is kVA at nominal voltage."""
    points = peak.grid.operating_points(np.array([0]))
    ports = points.topology.ports
    vm_pu = ports.shares.T @ np.abs(points.voltage_pu[ports.phase_node, 0])
    kva = np.hypot(peak.kwh[:, 0], peak.kvarh[:, 0]) / peak.interval_hours
    current = divide_or_zero(kva, vm_pu[peak.point_of_connection])
    return Use(current * (peak.kwh[:, 0] > 0), current, "kVA")


def _energy_use(period: SolvedPeriod) -> Use:
    return energy_use(period.kwh)


by_energy = Measure(_energy_use)
by_peak_current = Measure(_current_use, at_peak=True, basis="all")


@dataclass(frozen=True, eq=False)
class Sharing:
    """The terms on which a residual is shared.

    basis: the tariff's, or None for the method's own, which is usually demand.
    hours_held: for each payer. Without it, all count as held throughout.
    negligible: a smaller amount, which would round to nothing, needs nobody to bear it.
    """

    basis: Basis | None = None
    hours_held: Floats | None = None
    negligible: float = 0

    def under(self, measure: Measure) -> "Sharing":
        """Return the terms with a method's own basis, unless the tariff names one."""
        return replace(self, basis=self.basis or measure.basis)

    def share(self, component: str, amount: float, use: Use) -> Share:
        """Share an amount by the basis. Where nobody has any, the share names its fallback."""
        quantity = use.absolute if self.basis == "all" else use.demand
        if quantity.any() or not amount or abs(amount) < self.negligible:
            return pro_rata(component, amount, quantity, use.unit)
        if use.absolute.any():
            return replace(pro_rata(component, amount, use.absolute, use.unit), fallback="all")
        hours = np.ones_like(quantity) if self.hours_held is None else self.hours_held
        if not hours.any():
            raise SettlementError(
                f"Nobody can bear {component}: no meter is registered in the part of the month "
                "that one of the tariff versions covers.",
                "Correct valid_from and valid_to in meters.csv, or that version's effective_from.",
            )
        return replace(pro_rata(component, amount, hours, "h"), fallback="time")


USUAL_SHARING = Sharing()
