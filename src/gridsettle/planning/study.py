"""What the planner is given, and the plans that it returns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridsettle.grid.arrays import Complexes, Flags, Floats, Indices

HOURS_IN_YEAR = 8760
# The cases of `Arrays.withdrawal`: the net trapezoid's corners, then its centroid.
CASE_COUNT = 5
LOWEST, CORE_LOW, CORE_HIGH, HIGHEST, CENTROID = range(CASE_COUNT)
# The voltages in `Arrays.vm`.
MIN_VM, SUPPLY_VM, MAX_VM = range(3)


def centroid(corners: Floats) -> Floats:
    """Return the centroids of trapezoids whose four corners run along the last axis."""
    low, core_low, core_high, high = np.moveaxis(corners - corners[..., :1], -1, 0)
    moment = high**2 + core_high**2 + high * core_high - core_low**2
    area = 3 * (high + core_high - core_low - low)
    return corners[..., 0] + np.divide(moment, area, out=np.zeros_like(area), where=area > 0)


@dataclass(frozen=True)
class Facility:
    """A branch, or a substation: a branch from the upstream grid, whose `from_bus` is None."""

    facility_id: str
    from_bus: str | None
    to_bus: str
    exists: bool
    cost: float
    rating_mva: float
    r_ohm: float = 0.0
    x_ohm: float = 0.0
    outage_rate: float = 0.0


@dataclass(frozen=True)
class Injection:
    """A trapezoid of MW at a bus in one period. Mvar go the same way as the MW."""

    period: int
    bus_id: str
    generates: bool
    mw: tuple[float, float, float, float]
    power_factor: float = 1.0


class Arrays(NamedTuple):
    """A study for the compiled code, per unit on 1 MVA. Node 0 is the upstream grid.

    ends: facilities by their two nodes.
    first_link, links: the facilities at node n are `links[first_link[n] : first_link[n + 1]]`.
    impedance, rating, outage_rate, new_cost: a value for each facility.
    withdrawal: periods by cases by nodes, in MVA.
    served: periods by nodes, true where there is any load or generation.
    hours, discount: each period's length, and the present value of what is spent at its start.
    vm: the lowest voltage allowed, that of the supply, and the highest allowed.
    """

    ends: Indices
    first_link: Indices
    links: Indices
    impedance: Complexes
    rating: Floats
    outage_rate: Floats
    new_cost: Floats
    withdrawal: Complexes
    served: Flags
    hours: Floats
    discount: Floats
    vm: Floats


@dataclass(frozen=True)
class ExpansionStudy:
    """The facilities to choose from, and what they must carry.

    `years` holds each period's first and last year.
    """

    facilities: tuple[Facility, ...]
    injections: tuple[Injection, ...]
    years: tuple[tuple[int, int], ...]
    nominal_kv: float
    interest_percent: float
    min_vm_pu: float = 0.9
    max_vm_pu: float = 1.1
    supply_vm_pu: float = 1.0

    def without_generation(self) -> "ExpansionStudy":
        """Return the same study with its loads alone."""
        loads = tuple(injection for injection in self.injections if not injection.generates)
        return replace(self, injections=loads)

    @cached_property
    def nodes(self) -> list[str | None]:
        """The bus of each node. The first, None, is the upstream grid."""
        buses = {
            bus
            for facility in self.facilities
            for bus in (facility.from_bus, facility.to_bus)
            if bus
        }
        return [None, *sorted(buses)]

    @cached_property
    def arrays(self) -> Arrays:
        """The study as the compiled code takes it."""
        facilities = self.facilities
        node = {bus: position for position, bus in enumerate(self.nodes)}
        ends = np.array([(node[each.from_bus], node[each.to_bus]) for each in facilities])
        ohm = np.array([complex(each.r_ohm, each.x_ohm) for each in facilities])
        withdrawal, served = self._withdrawals(node)
        first, last = np.array(self.years, float).T
        return Arrays(
            ends=ends,
            first_link=np.append(0, np.bincount(ends.ravel(), minlength=len(node)).cumsum()),
            links=np.argsort(ends.ravel(), kind="stable") // 2,
            impedance=ohm / self.nominal_kv**2,
            rating=np.array([each.rating_mva for each in facilities], float),
            outage_rate=np.array([each.outage_rate for each in facilities], float),
            new_cost=np.array([0 if each.exists else each.cost for each in facilities], float),
            withdrawal=withdrawal,
            served=served,
            hours=(last - first + 1) * HOURS_IN_YEAR,
            discount=(1 + self.interest_percent / 100) ** (first[0] - first),
            vm=np.array([self.min_vm_pu, self.supply_vm_pu, self.max_vm_pu], float),
        )

    def _withdrawals(self, node: dict[str | None, int]) -> tuple[Complexes, Flags]:
        """Return `withdrawal` and `served`, as `Arrays` describes them."""
        withdrawal = np.zeros((len(self.years), CASE_COUNT, len(node)), complex)
        served = np.zeros((len(self.years), len(node)), bool)
        for injection in self.injections:
            mw = np.array(injection.mw, float)
            if injection.generates:  # the most generation is the least withdrawal
                cases_mw = np.append(-mw[::-1], -centroid(mw))
            else:
                cases_mw = np.append(mw, centroid(mw))
            mva_per_mw = 1 + 1j * np.tan(np.arccos(injection.power_factor))
            withdrawal[injection.period, :, node[injection.bus_id]] += cases_mw * mva_per_mw
            served[injection.period, node[injection.bus_id]] |= mw.any()
        return withdrawal, served


@dataclass(frozen=True)
class Plan:
    """What is in use in each period, and the criteria by which that is judged.

    `in_use` lists each period's facilities by position. `investment` is a present value.
    """

    investment: float
    losses_mwh: float
    not_supplied_mwh: float
    robustness: float
    in_use: tuple[tuple[int, ...], ...]

    def builds(self, study: ExpansionStudy) -> dict[int, int]:
        """Return the period in which each new facility is first used, by its position."""
        periods = reversed(list(enumerate(self.in_use)))
        return {
            position: period
            for period, used in periods
            for position in used
            if not study.facilities[position].exists
        }

    def cumulative_investment(self, study: ExpansionStudy) -> Floats:
        """Return the undiscounted cost up to each period, with that of the existing facilities."""
        spent = np.zeros(len(self.in_use))
        for position, period in sorted(self.builds(study).items()):
            spent[period] += study.facilities[position].cost
        return spent.cumsum() + sum(
            facility.cost for facility in study.facilities if facility.exists
        )
