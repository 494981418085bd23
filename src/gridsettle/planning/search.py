"""The non-dominated plans of a study, by the constraint and the weighting strategy."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np
import scipy

from gridsettle.errors import SettlementError, first_few
from gridsettle.grid.arrays import Flags, Floats
from gridsettle.planning import annealing, radial
from gridsettle.planning.front import CRITERIA, CUT, INVESTMENT, LOSSES, NOT_SUPPLIED, Front, offer
from gridsettle.planning.study import ExpansionStudy, Plan

MOST_PLANS = 500
STEPS_PER_CHOICE = 1000
RESTARTS = 4
WEIGHTINGS = 8
LEAST_CHOICES = 10
TEMPERATURES = 100


@dataclass(frozen=True, eq=False)
class _Chain:
    """Where a chain starts, and the other arguments of `anneal`."""

    start: Flags
    weights: Floats
    cut: int
    temperatures: Floats
    steps: int


def cut_of(robustness: float) -> int:
    """Return the cut through the trapezoids, in thousandths, that a robustness promises."""
    return round((1 - robustness) * radial.STEPS)


def _cheapest_tree(study: ExpansionStudy) -> Flags:
    """Return the spanning tree of least new cost in every period, as periods by facilities."""
    arrays = study.arrays
    joined = scipy.cluster.hierarchy.DisjointSet(range(len(study.nodes)))
    closed = np.zeros(len(study.facilities), bool)
    for position in np.argsort(arrays.new_cost, kind="stable"):
        closed[position] = joined.merge(*arrays.ends[position].tolist())
    if apart := [
        bus for position, bus in enumerate(study.nodes) if not joined.connected(0, position)
    ]:
        raise SettlementError(
            f"No branches lead from a substation to bus {first_few(apart)}.", "Add a candidate."
        )
    return np.tile(closed, (len(study.years), 1))


def _new_front(like: Flags) -> Front:
    return Front(
        np.zeros((MOST_PLANS + 1, CRITERIA)),
        np.zeros((MOST_PLANS + 1, *like.shape), bool),
        np.zeros(1),
    )


def _rows(front: Front) -> list[tuple[Floats, Flags]]:
    """Return the criteria and the state of each plan on a front, cheapest first."""
    count = int(front.size[0])
    return [
        (front.criteria[row], front.states[row])
        for row in np.lexsort(front.criteria[:count].T[::-1])
    ]


@dataclass
class _Search:
    """The plans found so far. `closest` has, for each cut, the least excess met and its state."""

    study: ExpansionStudy
    front: Front
    random: np.random.Generator
    progress: Callable[[str], None]
    closest: dict[int, tuple[float, Flags]] = field(default_factory=dict)

    def run(self, name: str, chains: list[_Chain]) -> None:
        """Run chains side by side, each on a copy of the front, and merge those in order."""
        seeds = self.random.integers(2**31, size=len(chains)).tolist()
        fronts = [self.front.copy() for _ in chains]
        with ThreadPoolExecutor() as pool:
            endings = pool.map(self._anneal, chains, seeds, fronts)
            for chain, front, (excess, state) in zip(chains, fronts, endings, strict=True):
                for criteria, plan in _rows(front):
                    offer(self.front, criteria[None], plan)
                if chain.cut not in self.closest or excess < self.closest[chain.cut][0]:
                    self.closest[chain.cut] = (excess, state)
        self.progress(f"{name}: {int(self.front.size[0])} plans")

    def cheapest_at(self, cut: int) -> Flags:
        """Return the cheapest state that holds at a cut, or else the closest to holding."""
        holding = (state for criteria, state in _rows(self.front) if criteria[CUT] <= cut)
        return next(holding, self.closest[cut][1])

    def _anneal(self, chain: _Chain, seed: int, front: Front) -> tuple[float, Flags]:
        state = chain.start.copy()
        excess = annealing.anneal(
            self.study.arrays,
            state,
            chain.weights,
            chain.cut,
            chain.temperatures,
            chain.steps,
            seed,
            front,
        )
        return excess, state


def search(
    study: ExpansionStudy,
    levels: Sequence[float],
    seed: int = 0,
    effort: float = 1.0,
    progress: Callable[[str], None] = lambda text: None,
) -> list[Plan]:
    """Return the non-dominated plans, cheapest first. Refuse if none has a robustness in `levels`.

    Each chain has its own seed, so the number of cores changes nothing.
    """
    start = _cheapest_tree(study)
    searching = _Search(study, _new_front(start), np.random.default_rng(seed), progress)
    choices = int((~start).sum())
    steps = int(effort * STEPS_PER_CHOICE * max(choices, LEAST_CHOICES)) + 1 if choices else 1
    cuts = sorted(map(cut_of, levels))

    # Temperatures are in money, so they follow what the candidates cost.
    costs = study.arrays.new_cost[study.arrays.new_cost > 0]
    typical = float(np.median(costs)) if costs.size else 1.0
    dearest = costs.max() if costs.size else 1.0
    cold = typical / 100
    from_hot = np.geomspace(dearest / 2, cold, TEMPERATURES)
    from_warm = np.geomspace(typical / 4, cold, TEMPERATURES)
    by_cost = np.eye(CRITERIA)[INVESTMENT]

    for cut in cuts:
        chain = _Chain(start, by_cost, cut, from_hot, steps)
        name = f"least investment at robustness {1 - cut / radial.STEPS:g}"
        searching.run(name, [chain] * RESTARTS)
    if rows := _rows(searching.front):
        _, cheapest = rows[0]
        dearest_criteria, _ = rows[-1]
        chains = [
            _Chain(cheapest, weights, radial.STEPS, from_warm, steps // 8 + 1)
            for weights in _weightings(dearest_criteria, typical, searching.random)
        ]
        searching.run("weighted criteria", chains)
    chains = [
        _Chain(searching.cheapest_at(cut), by_cost, cut, from_warm, steps) for cut in cuts * 2
    ]
    searching.run("refining the cheapest", chains)
    walk = _Chain(
        searching.cheapest_at(cuts[-1]),
        np.zeros(CRITERIA),
        radial.STEPS,
        np.array([np.inf]),
        steps // 4 + 1,
    )
    searching.run("neighbours of the plans", [walk] * 2)

    rows = _rows(searching.front)
    for cut in reversed(cuts):
        if not any(criteria[CUT] <= cut for criteria, _ in rows):
            raise _infeasible(study, cut, searching.closest[cut][1])
    return [_plan(study, criteria, state) for criteria, state in rows]


def _weightings(criteria: Floats, typical_cost: float, random: np.random.Generator) -> Floats:
    """Return weightings by criteria: losses alone, power not supplied alone, and random mixes.

    Each criterion is put on the scale of the investment, by its size in the plan with `criteria`.
    """
    sizes = np.append(np.maximum(criteria[:CUT], 1e-9), radial.STEPS)
    scale = max(criteria[INVESTMENT], typical_cost) / sizes
    alone = np.eye(CRITERIA)[[LOSSES, NOT_SUPPLIED]]
    mixes = random.dirichlet(np.ones(CRITERIA), WEIGHTINGS - len(alone))
    return np.vstack([alone, mixes]) * scale


def chosen(plans: Sequence[Plan], robustness: float) -> int:
    """Return the position of the cheapest plan that is at least this robust."""
    return next(
        position
        for position, plan in enumerate(plans)
        if cut_of(plan.robustness) <= cut_of(robustness)
    )


def _plan(study: ExpansionStudy, criteria: Floats, state: Flags) -> Plan:
    tree = radial.new_tree(study.arrays)
    used = np.zeros_like(state)
    for period, closed in enumerate(state):
        radial.trim(study.arrays, period, closed, tree, used[period])
    investment, losses_mwh, not_supplied_mwh, cut = criteria.tolist()
    in_use = tuple(tuple(np.flatnonzero(row).tolist()) for row in used)
    return Plan(
        investment, losses_mwh, not_supplied_mwh, (radial.STEPS - cut) / radial.STEPS, in_use
    )


def _infeasible(study: ExpansionStudy, cut: int, state: Flags) -> SettlementError:
    """Return the refusal that names the worst fault of the state closest to holding."""
    tree = radial.new_tree(study.arrays)
    faults = []
    for period, closed in enumerate(state):
        radial.trim(study.arrays, period, closed, tree, closed.copy())
        margin, _, node, kind = radial.stress(study.arrays, period, cut, tree)
        facility = study.facilities[tree.feeder[node]]
        bus = study.nodes[node]
        limit = (
            f"loads {facility.facility_id} to {1 + margin:.1%} of its rating of "
            f"{facility.rating_mva:g} MVA",
            f"takes bus {bus} below min_vm_pu = {study.min_vm_pu:g}",
            f"takes bus {bus} above max_vm_pu = {study.max_vm_pu:g}",
        )[kind]
        faults.append((margin, f"{limit} in the period from {study.years[period][0]}"))
    return SettlementError(
        f"No plan was found with robustness {1 - cut / radial.STEPS:g}. The closest "
        f"{max(faults)[1]}.",
        "Add candidates that relieve it, ask for less robustness, or raise effort.",
    )
