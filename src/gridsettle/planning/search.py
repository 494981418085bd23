"""The non-dominated plans of a study, by the constraint and the weighting strategy."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from gridsettle.errors import SettlementError, first_few
from gridsettle.grid.arrays import Flags, Floats
from gridsettle.planning import annealing, radial
from gridsettle.planning.front import Front, offer
from gridsettle.planning.study import ExpansionStudy, Plan

MOST_PLANS = 500
STEPS_PER_CHOICE = 1000
RESTARTS = 4
WEIGHTINGS = 8


@dataclass(frozen=True, eq=False)
class _Chain:
    start: Flags
    weights: Floats
    cut: int
    temperatures: Floats
    steps: int


def cut_of(robustness: float) -> int:
    return round((1 - robustness) * radial.STEPS)


def _cheapest_tree(study: ExpansionStudy) -> Flags:
    arrays, joined = study.arrays, DisjointSet(range(len(study.nodes)))
    closed = np.zeros(len(study.facilities), bool)
    for at in np.argsort(arrays.new_cost, kind="stable"):
        closed[at] = joined.merge(*arrays.ends[at].tolist())
    if apart := [bus for at, bus in enumerate(study.nodes) if not joined.connected(0, at)]:
        raise SettlementError(
            f"No branches lead from a substation to bus {first_few(apart)}.", "Add a candidate."
        )
    return np.tile(closed, (len(study.years), 1))


def _new_front(like: Flags) -> Front:
    return Front(
        np.zeros((MOST_PLANS + 1, 4)), np.zeros((MOST_PLANS + 1, *like.shape), bool), np.zeros(1)
    )


def _rows(front: Front) -> list[tuple[Floats, Flags]]:
    count = int(front.size[0])
    return [
        (front.criteria[at], front.states[at]) for at in np.lexsort(front.criteria[:count].T[::-1])
    ]


def search(
    study: ExpansionStudy,
    levels: Sequence[float],
    seed: int = 0,
    effort: float = 1.0,
    progress: Callable[[str], None] = lambda text: None,
) -> list[Plan]:
    """Cheapest first. Each chain has its own seed, so the number of cores changes nothing."""
    arrays, start, random = study.arrays, _cheapest_tree(study), np.random.default_rng(seed)
    front, closest = _new_front(start), dict[int, tuple[float, Flags]]()
    choices = int((~start).sum())
    steps = int(effort * STEPS_PER_CHOICE * max(choices, 10)) + 1 if choices else 1

    def run(chain: _Chain, own_seed: int, own: Front) -> tuple[Front, float, Flags]:
        state = chain.start.copy()
        excess = annealing.anneal(
            arrays, state, chain.weights, chain.cut, chain.temperatures, chain.steps, own_seed, own
        )
        return own, excess, state

    def run_all(name: str, chains: list[_Chain]) -> None:
        seeds, fronts = (
            random.integers(2**31, size=len(chains)).tolist(),
            [front.copy() for _ in chains],
        )
        with ThreadPoolExecutor() as pool:
            for chain, (own, excess, state) in zip(
                chains, pool.map(run, chains, seeds, fronts), strict=True
            ):
                for criteria, plan in _rows(own):
                    offer(front, criteria[None], plan)
                if chain.cut not in closest or excess < closest[chain.cut][0]:
                    closest[chain.cut] = excess, state
        progress(f"{name}: {int(front.size[0])} plans")

    def cheapest_at(cut: int) -> Flags:
        return next(
            (state for criteria, state in _rows(front) if criteria[3] <= cut), closest[cut][1]
        )

    cuts = sorted(map(cut_of, levels))
    priced = arrays.new_cost[arrays.new_cost > 0]
    typical, dearest = (float(np.median(priced)), priced.max()) if priced.size else (1.0, 1.0)
    cold, by_cost = typical / 100, np.array([1.0, 0, 0, 0])
    from_hot, from_warm = np.geomspace(dearest / 2, cold, 100), np.geomspace(typical / 4, cold, 100)
    for cut in cuts:
        chain = _Chain(start, by_cost, cut, from_hot, steps)
        run_all(f"least investment at robustness {1 - cut / radial.STEPS:g}", [chain] * RESTARTS)

    if found := _rows(front):
        # Each criterion is put on the scale of the investment.
        scale = max(found[-1][0][0], typical) / np.append(
            np.maximum(found[-1][0][:3], 1e-9), radial.STEPS
        )
        mixes = np.vstack([np.eye(4)[1:3], random.dirichlet(np.ones(4), WEIGHTINGS - 2)])
        run_all(
            "weighted criteria",
            [
                _Chain(found[0][1], mix * scale, radial.STEPS, from_warm, steps // 8 + 1)
                for mix in mixes
            ],
        )
    run_all(
        "refining the cheapest",
        [_Chain(cheapest_at(cut), by_cost, cut, from_warm, steps) for cut in cuts * 2],
    )
    walk = _Chain(
        cheapest_at(cuts[-1]), by_cost * 0, radial.STEPS, np.array([np.inf]), steps // 4 + 1
    )
    run_all("neighbours of the plans", [walk] * 2)

    for cut in reversed(cuts):
        if not any(criteria[3] <= cut for criteria, _ in _rows(front)):
            raise _infeasible(study, cut, closest[cut][1])
    return [_plan(study, criteria, state) for criteria, state in _rows(front)]


def chosen(plans: Sequence[Plan], robustness: float) -> int:
    """The position of the cheapest plan that is at least this robust."""
    return next(
        at for at, plan in enumerate(plans) if cut_of(plan.robustness) <= cut_of(robustness)
    )


def _plan(study: ExpansionStudy, criteria: Floats, state: Flags) -> Plan:
    tree, used = radial.new_tree(study.arrays), np.zeros_like(state)
    for period, closed in enumerate(state):
        radial.trim(study.arrays, period, closed, tree, used[period])
    investment, losses_mwh, not_supplied_mwh, cut = criteria.tolist()
    in_use = tuple(tuple(np.flatnonzero(row).tolist()) for row in used)
    return Plan(
        investment, losses_mwh, not_supplied_mwh, (radial.STEPS - cut) / radial.STEPS, in_use
    )


def _infeasible(study: ExpansionStudy, cut: int, state: Flags) -> SettlementError:
    tree, faults = radial.new_tree(study.arrays), []
    for period, closed in enumerate(state):
        radial.trim(study.arrays, period, closed, tree, closed.copy())
        margin, _, node, kind = radial.stress(study.arrays, period, cut, tree)
        facility, bus = study.facilities[tree.feeder[node]], study.nodes[node]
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
