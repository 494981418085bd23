"""How a method declares itself: its functions, its options and any components of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict

from gridsettle.allocation.inputs import SolvedPeriod
from gridsettle.allocation.residuals import USUAL_SHARING, Measure, Sharing, by_energy
from gridsettle.allocation.shares import Share, use_share
from gridsettle.grid.arrays import Complexes, Floats, Indices, Sparse


class Options(BaseModel):
    """What a tariff can set for a method. This class has nothing; a subclass adds fields."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, str_strip_whitespace=True, allow_inf_nan=False
    )


OptionsT = TypeVar("OptionsT", bound=Options)
ByBranch = Callable[[SolvedPeriod, Floats, OptionsT, Indices], Sparse]


@dataclass(frozen=True)
class MethodComponent:
    """A kind of charge line that a method bills. Its pot is the one that the method shares out.

    name: starts with loss_ or network_, as the method does.
    meaning: what it is, for the table reference.
    title, explanation: the customer's words for it, on a statement.
    locational: whether it depends on where the meter is. A network method's `by_branch` must
        add up to its locational components.
    """

    name: str
    meaning: str
    title: str
    explanation: str
    locational: bool = False


@dataclass(frozen=True)
class LossMethod(Generic[OptionsT]):
    """A way to share the cost of losses.

    allocate: returns the method's shares of a piece, which add up over parts and over intervals.
        What they leave of the cost is the residual.
    yields_surplus: there is no residual, and what the shares exceed the cost by is kept.
    components: those that it bills and data_contracts/components.py does not declare.
    sharing: the terms of the residual. A tariff sets them, not the method's declaration.
    """

    allocate: Callable[[SolvedPeriod, OptionsT], list[Share]]
    options: type[OptionsT]
    yields_surplus: bool = False
    components: tuple[MethodComponent, ...] = ()
    sharing: Sharing = USUAL_SHARING


@dataclass(frozen=True)
class NetworkMethod(Generic[OptionsT]):
    """A way to share the cost of the network, which it is given as branches by intervals.

    allocate: returns the method's shares of some electrically separate parts.
    by_branch: returns the locational amounts of some connections, as branches by those.
    residual: what the amount that `allocate` leaves is in proportion to.
    at_peak: the method is given the peak intervals alone, with the whole period's cost.
    effort: how dear `by_branch` is for each branch, connection and interval, against tracing.
    rates: returns money per MW (real) and per Mvar (imaginary), as points by intervals.
    together: returns what some connections pay between them for each branch. A method has it
        if the work of `by_branch` grows with each connection.
    components: those that it bills and data_contracts/components.py does not declare.
    by_interval: its shares add up over the intervals, so it can be given a block of them.
    weigh: lets any other method work on blocks. It returns each branch's weight in a block, by
        which that branch's whole cost is divided among the blocks.
    """

    allocate: Callable[[SolvedPeriod, Floats, OptionsT], list[Share]]
    options: type[OptionsT]
    by_branch: ByBranch[OptionsT] | None = None
    residual: Measure = by_energy
    at_peak: bool = False
    effort: int = 1
    rates: Callable[[SolvedPeriod, Floats], Complexes] | None = None
    together: Callable[[SolvedPeriod, Floats, OptionsT, Indices], Floats] | None = None
    components: tuple[MethodComponent, ...] = ()
    by_interval: bool = False
    weigh: Callable[[SolvedPeriod, OptionsT], Floats] | None = None

    @property
    def has_peak(self) -> bool:
        """Whether any of its charges is set at a peak."""
        return self.at_peak or self.residual.at_peak


def from_branches(
    by_branch: ByBranch[OptionsT], options: type[OptionsT]
) -> NetworkMethod[OptionsT]:
    """Return a method that bills `network_use` as the sum of its amounts for each branch."""

    def allocate(period: SolvedPeriod, branch_cost: Floats, chosen: OptionsT) -> list[Share]:
        everyone = np.arange(len(period.kwh))
        amounts = by_branch(period, branch_cost, chosen, everyone)
        return [use_share(period, amounts.sum(axis=0))]

    return NetworkMethod(allocate, options, by_branch)
