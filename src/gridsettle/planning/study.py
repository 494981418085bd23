"""What the planner is given, and the plans that it returns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridsettle.grid.arrays import Complexes, Flags, Floats, Indices

HOURS_IN_YEAR = 8760


def centroid(corners: Floats) -> Floats:
    """Of trapezoids whose four corners run along the last axis."""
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

    `withdrawal` is periods by five cases by nodes: the net trapezoid's corners, then its centroid.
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
    """`years` holds each period's first and last year."""

    facilities: tuple[Facility, ...]
    injections: tuple[Injection, ...]
    years: tuple[tuple[int, int], ...]
    nominal_kv: float
    interest_percent: float
    min_vm_pu: float = 0.9
    max_vm_pu: float = 1.1
    supply_vm_pu: float = 1.0

    def without_generation(self) -> "ExpansionStudy":
        return replace(self, injections=tuple(one for one in self.injections if not one.generates))

    @cached_property
    def nodes(self) -> list[str | None]:
        buses = {bus for one in self.facilities for bus in (one.from_bus, one.to_bus) if bus}
        return [None, *sorted(buses)]

    @cached_property
    def arrays(self) -> Arrays:
        node, facilities = {bus: at for at, bus in enumerate(self.nodes)}, self.facilities
        ends = np.array([(node[one.from_bus], node[one.to_bus]) for one in facilities])
        withdrawal = np.zeros((len(self.years), 5, len(node)), complex)
        served = np.zeros((len(self.years), len(node)), bool)
        for one in self.injections:
            mw = np.array(one.mw, float)
            cases = (
                np.append(-mw[::-1], -centroid(mw))
                if one.generates
                else np.append(mw, centroid(mw))
            )
            withdrawal[one.period, :, node[one.bus_id]] += cases * (
                1 + 1j * np.tan(np.arccos(one.power_factor))
            )
            served[one.period, node[one.bus_id]] |= mw.any()
        first, last = np.array(self.years, float).T
        return Arrays(
            ends,
            np.append(0, np.bincount(ends.ravel(), minlength=len(node)).cumsum()),
            np.argsort(ends.ravel(), kind="stable") // 2,
            np.array([complex(one.r_ohm, one.x_ohm) for one in facilities]) / self.nominal_kv**2,
            np.array([one.rating_mva for one in facilities], float),
            np.array([one.outage_rate for one in facilities], float),
            np.array([0 if one.exists else one.cost for one in facilities], float),
            withdrawal,
            served,
            (last - first + 1) * HOURS_IN_YEAR,
            (1 + self.interest_percent / 100) ** (first[0] - first),
            np.array([self.min_vm_pu, self.supply_vm_pu, self.max_vm_pu], float),
        )


@dataclass(frozen=True)
class Plan:
    """`in_use` lists each period's facilities by position. `investment` is a present value."""

    investment: float
    losses_mwh: float
    not_supplied_mwh: float
    robustness: float
    in_use: tuple[tuple[int, ...], ...]

    def builds(self, study: ExpansionStudy) -> dict[int, int]:
        """Each new facility's period: the first in which it is used."""
        periods = reversed(list(enumerate(self.in_use)))
        return {
            at: period for period, used in periods for at in used if not study.facilities[at].exists
        }

    def cumulative_investment(self, study: ExpansionStudy) -> Floats:
        """Up to each period, undiscounted, on top of what the existing facilities cost."""
        spent = np.zeros(len(self.in_use))
        for at, period in sorted(self.builds(study).items()):
            spent[period] += study.facilities[at].cost
        return spent.cumsum() + sum(one.cost for one in study.facilities if one.exists)
