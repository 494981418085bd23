"""The planner against enumeration with a power flow of its own, and against closed forms."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

from gridsettle.errors import SettlementError
from gridsettle.planning.ac_check import extremes
from gridsettle.planning.search import chosen, search
from gridsettle.planning.study import ExpansionStudy, Facility, Injection, centroid

ONE_YEAR = ((2020, 2020),)


def one_line(mw, rating=100, r_ohm=0, generation=None, **limits):
    facilities = (
        Facility("S", None, "1", True, 0, 100),
        Facility("L", "1", "2", True, 0, rating, r_ohm),
    )
    injections = [Injection(0, "2", False, mw)]
    injections += [Injection(0, "2", True, generation)] if generation else []
    return ExpansionStudy(facilities, tuple(injections), ONE_YEAR, 10, 0, **limits)


def test_a_centroid_is_the_balance_point_of_the_membership():
    x = np.linspace(1, 9, 400_001)
    weight = np.interp(x, [1, 2, 4, 9], [0, 1, 1, 0])
    corners = np.array([[1, 2, 4, 9], [0, 0, 0, 3], [5, 5, 5, 5]], float)
    assert centroid(corners) == pytest.approx([(x * weight).sum() / weight.sum(), 1, 5])


@pytest.mark.parametrize(
    ("study", "robustness"),
    [
        (one_line((1, 2, 3, 5), rating=5), 1),
        # The load passes 4.5 with a possibility of (5 - 4.5) / (5 - 3).
        (one_line((1, 2, 3, 5), rating=4.5), 0.75),
        (one_line((1, 2, 3, 5), rating=3), 0),
        # Net export runs from 6 - 2 in the core to 9 - 1.
        (one_line((1, 2, 3, 5), rating=7, generation=(0, 5, 6, 9)), 0.75),
        # At 0.9 pu, 0.02 pu of resistance carries 0.9 x 0.1 / 0.02 = 4.5 MW.
        (one_line((1, 2, 3, 5), r_ohm=2), 0.75),
        # At 1.1 pu it carries back 1.1 x 0.1 / 0.02 = 5.5 MW: 1.5 of the 4 from core to extreme.
        (one_line((1, 2, 3, 4), r_ohm=2, generation=(0, 5, 6, 9)), 0.375),
    ],
)
def test_robustness_of_one_line(study, robustness):
    (plan,) = search(study, [0])
    assert plan.robustness == robustness
    assert extremes(study, plan, robustness).within(study)
    assert robustness == 1 or not extremes(study, plan, robustness + 0.002).within(study)


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (
            one_line((1, 2, 3, 5), rating=4),
            "loads L to 125.0% of its rating of 4 MVA in the period from 2020",
        ),
        (one_line((1, 2, 3, 5), r_ohm=2), "bus 2 below min_vm_pu = 0.9"),
        (one_line((1, 2, 30, 50), r_ohm=2), "bus 2 below min_vm_pu = 0.9"),
        (one_line((1, 2, 3, 4), r_ohm=2, generation=(0, 5, 6, 9)), "bus 2 above max_vm_pu = 1.1"),
    ],
)
def test_a_study_without_a_plan_names_the_limit(study, message):
    with pytest.raises(SettlementError, match=message):
        search(study, [1])


def small_study(seed):
    random = np.random.default_rng(seed)
    routes = [("1", "2"), ("2", "3"), ("3", "4"), ("1", "3"), ("2", "4"), ("1", "2")]
    facilities = [
        Facility(
            f"b{at}",
            *ends,
            at == 0,
            random.integers(50, 150),
            random.uniform(2.5, 6),
            *random.uniform(0.5, 2, 2),
            random.uniform(0, 1e-3),
        )
        for at, ends in enumerate(routes)
    ]
    facilities += [
        Facility("S1", None, "1", True, 0, 9),
        Facility("S4", None, "4", False, 400, 4, 0, 0.5, 1e-4),
    ]
    injections = [
        Injection(
            period,
            bus,
            False,
            tuple(random.uniform(0.8, 1.2) * (1 + 0.3 * period) * np.array([0.5, 0.8, 1, 1.4])),
            0.95,
        )
        for period, buses in enumerate(["23", "234"])
        for bus in buses
    ]
    injections.append(Injection(1, "3", True, (0.2, 1, 2, 4)))
    return ExpansionStudy(tuple(facilities), tuple(injections), ((2020, 2021), (2022, 2024)), 10, 8)


def radial_networks(study, period):
    """Each way to feed the period's injections: a facility for each fed bus, none idle."""
    wanted, found = {one.bus_id for one in study.injections if one.period == period}, []
    for size in range(1, 5):
        for subset in itertools.combinations(study.facilities, size):
            path = {None: ()}
            for one in subset * size:
                for near, far in itertools.permutations((one.from_bus, one.to_bus)):
                    if near in path and far not in path:
                        path[far] = (*path[near], one)
            if (
                len(path) == size + 1
                and wanted <= set(path)
                and {one for bus in wanted for one in path[bus]} == set(subset)
            ):
                found.append({bus: route for bus, route in path.items() if bus})
    return found


def ac(study, period, paths, mw_of):
    """By the impedance matrix, for many cases: voltages, currents and the power entering each."""
    own = [one for one in study.injections if one.period == period]
    mva = np.array(
        [
            sum(
                (
                    mw_of(one)
                    * (-1 if one.generates else 1)
                    * complex(1, math.tan(math.acos(one.power_factor)))
                    for one in own
                    if one.bus_id == bus
                ),
                0j * mw_of(own[0]),
            )
            for bus in paths
        ]
    )
    feeders = [route[-1] for route in paths.values()]
    carries = np.array([[one in route for route in paths.values()] for one in feeders], float)
    z = np.array([[complex(one.r_ohm, one.x_ohm) / 100] for one in feeders])
    v = np.ones_like(mva)
    for _ in range(60):
        current = carries @ (mva / v).conj()
        v = 1 - carries.T @ (z * current)
    return feeders, abs(v), abs(current), ((v + z * current) * current.conj()).real


def criteria_of(study, period, paths):
    holds, cuts = True, np.linspace(0, 1, 1001)
    for heavy in (True, False):

        def at_cuts(one, heavy=heavy):
            outer, inner = one.mw[:1:-1] if heavy != one.generates else one.mw[:2]
            return outer + cuts * (inner - outer)

        feeders, vm, current, _ = ac(study, period, paths, at_cuts)
        holds &= (
            (vm >= 0.9) & (vm <= 1.1) & ([one.rating_mva for one in feeders] >= current.T).T
        ).all(axis=0)
    if not holds[-1]:
        return None
    feeders, _, current, mw = ac(study, period, paths, lambda one: centroid(np.array([one.mw])))
    hours = 8760 * (2, 3)[period]
    losses = sum(one.r_ohm / 100 * i**2 for one, i in zip(feeders, current[:, 0], strict=True))
    unserved = sum(one.outage_rate * abs(p) for one, p in zip(feeders, mw[:, 0], strict=True))
    return (
        {one for one in feeders if not one.exists},
        hours * losses,
        hours * unserved,
        cuts[holds.argmax()],
    )


def enumerated_front(study):
    options = [
        [
            found
            for paths in radial_networks(study, period)
            if (found := criteria_of(study, period, paths))
        ]
        for period in (0, 1)
    ]
    points = np.array(
        [
            (
                sum(one.cost for one in a[0]) + sum(one.cost for one in b[0] - a[0]) / 1.08**2,
                a[1] + b[1],
                a[2] + b[2],
                max(a[3], b[3]),
            )
            for a, b in itertools.product(*options)
        ]
    ).round(8)
    points = np.unique(points, axis=0)
    return np.array([one for one in points if (points <= one).all(axis=1).sum() == 1]), len(points)


@pytest.mark.parametrize("case", range(4))
def test_the_search_finds_the_whole_non_dominated_set(case):
    study = small_study(case) if case % 2 else small_study(case).without_generation()
    expected, plans = enumerated_front(study)
    assert 3 < len(expected) < plans / 2
    for seed in range(4):
        found = [
            (one.investment, one.losses_mwh, one.not_supplied_mwh, 1 - one.robustness)
            for one in search(study, [0], seed)
        ]
        assert np.unique(np.round(found, 8), axis=0) == pytest.approx(expected, rel=1e-6)


def test_a_seed_repeats_and_a_facility_is_built_once():
    study = small_study(1)
    plans = search(study, [0], 7, effort=0.01)
    assert plans == search(study, [0], 7, effort=0.01)
    plan = plans[chosen(plans, 0)]
    new = {at for used in plan.in_use for at in used if not study.facilities[at].exists}
    assert new & set(plan.in_use[0]) & set(plan.in_use[1])
    assert plan.cumulative_investment(study)[-1] == sum(
        study.facilities[at].cost for at in (0, *new)
    )


def test_a_bus_that_no_substation_reaches_is_named():
    study = one_line((1, 2, 3, 5))
    with pytest.raises(SettlementError, match="from a substation to bus 7, 8"):
        search(
            replace(study, facilities=(*study.facilities, Facility("far", "7", "8", False, 1, 1))),
            [1],
        )
