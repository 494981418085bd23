"""What a method finds in a piece of a period, and how the pieces add up."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from gridsettle.allocation.inputs import SolvedPeriod
from gridsettle.allocation.residuals import Measure, Use, by_energy
from gridsettle.allocation.shares import Share
from gridsettle.grid.arrays import Indices


@dataclass(frozen=True, eq=False)
class Sums:
    """A method's shares, with what each payer has of the residual's measure and of energy."""

    shares: list[Share]
    bearing: Use
    energy: Use

    @classmethod
    def of(cls, period: SolvedPeriod, shares: list[Share], measure: Measure = by_energy) -> "Sums":
        """Return some shares of a period, with what else it takes to complete them."""
        energy = by_energy.use(period)
        return cls(shares, energy if measure == by_energy else measure.use(period), energy)


class SiteSums:
    """Adds up the sums of pieces, to a value for each of the site's connections."""

    def __init__(self, connection_count: int) -> None:
        self._count = connection_count
        self._shares: dict[str, Share] = {}
        self._uses: dict[str, Use] = {}

    def add(self, connections: Indices, sums: Sums) -> None:
        """Add a piece's sums. `connections` has the places of its own among the site's."""
        for share in sums.shares:
            if share.component not in self._shares:
                amount, quantity = np.zeros((2, self._count))
                self._shares[share.component] = replace(share, amount=amount, quantity=quantity)
            self._shares[share.component].amount[connections] += share.amount
            self._shares[share.component].quantity[connections] += share.quantity
        for name, use in (("bearing", sums.bearing), ("energy", sums.energy)):
            if name not in self._uses:
                demand, absolute = np.zeros((2, self._count))
                self._uses[name] = Use(demand, absolute, use.unit)
            self._uses[name].demand[connections] += use.demand
            self._uses[name].absolute[connections] += use.absolute

    @property
    def total(self) -> Sums:
        """The sums of all pieces so far, of which there must be one at least."""
        return Sums(list(self._shares.values()), **self._uses)


def by_component(shares: Iterable[Share]) -> list[Share]:
    """Return one share for each component, with the sums of its amounts and quantities."""
    summed: dict[str, Share] = {}
    for share in shares:
        if before := summed.get(share.component):
            amount = before.amount + share.amount
            share = replace(before, amount=amount, quantity=before.quantity + share.quantity)
        summed[share.component] = share
    return list(summed.values())
