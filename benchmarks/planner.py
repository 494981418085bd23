"""The planner on a generated study of the size of De Oliveira and Ponce de Leao's.

python -m benchmarks.planner
"""

import time

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import distance_matrix

from gridsettle.planning.search import chosen, search
from gridsettle.planning.study import ExpansionStudy, Facility, Injection

LEVELS = (1.0, 0.84, 0.79)
NODES = 51
BRANCHES = 75
SEEDS = 5


def generated(seed: int = 1) -> ExpansionStudy:
    """A green field of 12 km by 8 km at 15 kV, whose load outgrows its cheapest tree."""
    random = np.random.default_rng(seed)
    places = np.array([(x, y) for x in range(9) for y in range(6)], float)[:NODES] * 1.5
    km = distance_matrix(*[places + random.uniform(-0.5, 0.5, places.shape)] * 2)
    routes = {
        tuple(sorted(pair)) for pair in zip(*minimum_spanning_tree(km).nonzero(), strict=True)
    }
    for pair in sorted(zip(*np.triu_indices(NODES, 1), strict=True), key=lambda pair: km[pair]):
        if len(routes) < BRANCHES:
            routes.add(pair)
    facilities = [
        Facility(
            f"{a}-{b}",
            str(a),
            str(b),
            False,
            round(40_000 * km[a, b]),
            5,
            0.3 * km[a, b],
            0.35 * km[a, b],
            1e-4 * km[a, b],
        )
        for a, b in sorted(routes)
    ]
    facilities += [Facility(f"S{bus}", None, str(bus), False, 600_000, 12) for bus in (8, 27, 44)]
    injections = []
    for bus in range(NODES):
        mw = random.uniform(0.15, 0.45)
        first = random.choice(3, p=[0.6, 0.3, 0.1])
        injections += [
            Injection(
                period,
                str(bus),
                False,
                tuple(mw * 1.15**period * np.array([0.7, 0.9, 1.05, 1.3])),
                0.95,
            )
            for period in range(first, 3)
        ]
    injections += [
        Injection(period, str(bus), True, (0.4, 0.7, 0.9, 1.1))
        for at, bus in enumerate(random.choice(NODES, 6, replace=False))
        for period in range(1 + at % 2, 3)
    ]
    return ExpansionStudy(
        tuple(facilities),
        tuple(injections),
        ((2020, 2024), (2025, 2029), (2030, 2034)),
        15,
        9.75,
        0.93,
        1.07,
    )


def main() -> None:
    study = generated()
    search(study, [0], effort=0.01)  # compiles
    best = []
    for seed in range(SEEDS):
        started = time.perf_counter()
        fronts = [search(case, LEVELS, seed) for case in (study.without_generation(), study)]
        best.append(
            [plans[chosen(plans, level)].investment for plans in fronts for level in LEVELS]
        )
        print(
            f"seed {seed}: {time.perf_counter() - started:.1f} s, investments {np.round(best[-1])}",
            flush=True,
        )
    spread = 100 * (np.max(best, axis=0) / np.min(best, axis=0) - 1)
    print(
        f"Dearest over cheapest seed, % (without, then with generation, at {LEVELS}): "
        f"{spread.round(2)}"
    )


if __name__ == "__main__":
    main()
