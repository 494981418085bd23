"""The choice of peaks, and what is shared at them."""

import numpy as np
import pytest

from gridsettle.allocation.peak_shares import (
    NOT_BILLED,
    BilledMeters,
    on_mean_energy,
    peak_weights,
    residual_at_peaks,
)
from gridsettle.allocation.peaks import (
    NO_PEAK,
    PeakRule,
    daily_highs,
    highest_on_days,
    may_be_peaks,
    peak_rule,
    system_load_mw,
)
from gridsettle.allocation.registry import NETWORK_METHODS
from gridsettle.allocation.residuals import Sharing, by_energy, by_peak_current, energy_use
from gridsettle.allocation.sums import Sums
from tests.networks import random_period, solved_period

AMP_MILE = NETWORK_METHODS["amp_mile_peak"]


@pytest.mark.parametrize(
    ("method", "edition", "given", "kind"),
    [
        ("amp_mile_peak", 1, None, "net_import"),
        ("amp_mile_peak", 2, None, "branch"),
        ("amp_mile_peak", 1, "branch", "branch"),
        ("postage_peak", 2, None, "demand"),
        ("postage_peak", 2, "net_import", "net_import"),
        ("postage_peak", 1, "branch", "demand"),
        ("pam", 1, None, "net_import"),
        ("pam", 2, None, "demand"),
        ("pam", 2, "branch", "demand"),
    ],
)
def test_each_edition_has_its_default_peak(method, edition, given, kind):
    assert peak_rule(NETWORK_METHODS[method], edition, given, None) == PeakRule(kind, 1)


@pytest.mark.parametrize(("kind", "peak"), [("net_import", 0), ("demand", 1), ("flow", 2)])
def test_each_kind_of_peak(kind, peak):
    demand_mw = np.array([3.0, 5, 1])
    generation_mw = np.array([0.0, 4, 9])
    load_mw = system_load_mw(kind, demand_mw - generation_mw, demand_mw, generation_mw)
    assert load_mw.argmax() == peak


def test_without_demand_the_demand_peak_is_that_of_generation():
    generation_mw = np.array([0, 7.001, 7])
    assert system_load_mw("demand", -generation_mw, np.zeros(3), generation_mw).argmax() == 1


def test_peaks_lie_on_different_days_and_noise_decides_no_tie():
    day = np.repeat([7, 8, 9], 2)
    load = np.array([[1, 5, 9, 8, 5 + 1e-12, 2], [-np.inf, -np.inf, 0, 0, -np.inf, -np.inf]])
    assert highest_on_days(load, day, 2, 1e-8).tolist() == [[2, 1], [2, NO_PEAK]]
    assert highest_on_days(load, day, 5, 1e-8)[0].tolist() == [2, 1, 4]


def test_each_branch_has_its_own_days_as_by_sorting():
    random = np.random.default_rng(1)
    load = random.integers(6, size=(40, 30)).astype(float)
    day = np.sort(random.integers(8, size=30))
    noisy = load + random.uniform(0, 1e-10, load.shape)
    values, columns = daily_highs(noisy, day, 1e-8)
    days = highest_on_days(values, np.arange(values.shape[1]), 3, 1e-8)
    for row, found in zip(load, np.take_along_axis(columns, days, axis=1), strict=True):
        first_of_day = {}
        for column in sorted(range(30), key=lambda column: (-row[column], column)):
            first_of_day.setdefault(day[column], column)
        assert found.tolist() == list(first_of_day.values())[:3]


@pytest.mark.parametrize(
    ("kwh", "basis", "amounts", "unit", "fallback"),
    [
        ([[3, -1], [0, -6]], None, [100, 0], "kWh", None),
        ([[3, -1], [0, -6]], "all", [40, 60], "kWh", None),
        ([[0, -2], [0, -6]], "demand", [25, 75], "kWh", "all"),
        ([[0, -2], [0, -6]], "all", [25, 75], "kWh", None),
        ([[0, 0], [0, 0]], "all", [20, 80], "h", "time"),
    ],
)
def test_a_residual_and_its_fallbacks(kwh, basis, amounts, unit, fallback):
    sharing = Sharing(basis, hours_held=np.array([0.5, 2]))
    share = sharing.share("network_residual", 100, energy_use(np.array(kwh, float)))
    assert (share.amount.tolist(), share.unit, share.fallback) == (amounts, unit, fallback)


def test_only_an_amount_that_rounds_to_nothing_needs_no_bearer():
    idle = energy_use(np.zeros((1, 1)))
    assert Sharing(negligible=0.005).share("loss_shared", 0.004, idle).amount.tolist() == [0]
    assert Sharing(negligible=0.0005).share("loss_shared", 0.004, idle).amount.tolist() == [0.004]


def single_peaks(kwh, meters, measure=by_energy):
    """Each column of `kwh` as a peak, with every connection at the supply's bus."""
    network, _, _ = random_period(1, intervals=1)
    kwh = np.array(kwh, float)
    period = solved_period(network, [0] * len(kwh), kwh, np.zeros_like(kwh))
    billed = BilledMeters(np.array(meters), max(meters) + 1)
    return [
        billed.powers(Sums.of(period.select(np.array([column])), [], measure), 1)
        for column in range(kwh.shape[1])
    ]


def test_each_peak_bears_an_equal_part_however_high_it_is():
    peaks = single_peaks([[900, 10], [100, 30]], [0, 1])
    share = residual_at_peaks(by_energy, peaks, 200, Sharing())
    assert share.amount == pytest.approx([90 + 25, 10 + 75])
    assert (share.quantity.tolist(), share.unit) == ([455, 65], "kW")


def test_the_others_bear_the_part_of_a_meter_that_is_not_billed():
    peaks = single_peaks([[600], [100], [300]], [NOT_BILLED, 1, 0])
    assert residual_at_peaks(by_energy, peaks, 200, Sharing()).amount.tolist() == [150, 50]


def test_a_peak_without_power_falls_back_alone():
    peaks = single_peaks([[0, 10], [0, 30]], [0, 1])
    share = residual_at_peaks(by_energy, peaks, 200, Sharing(hours_held=np.array([3.0, 1])))
    assert share.amount.tolist() == [75 + 25, 25 + 75]
    assert (share.quantity.tolist(), share.unit, share.fallback) == ([5, 15], "kW", "time")


@pytest.mark.parametrize(("basis", "amounts"), [(None, [25, 75]), ("demand", [100, 0])])
def test_pams_residual_includes_generators_unless_the_tariff_says_demand(basis, amounts):
    peaks = single_peaks([[10], [-30]], [0, 1], by_peak_current)
    share = residual_at_peaks(by_peak_current, peaks, 100, Sharing(basis))
    assert share.amount == pytest.approx(amounts)


def test_branches_at_their_own_peaks_are_each_branch_billed_alone():
    _, period, cost = random_period(3)
    connections = len(period.kwh)
    whole = cost.sum(axis=1)
    peak_of_branch = period.grid.branch_flows().use.argmax(axis=1)
    assert len(set(peak_of_branch)) > 1
    at_own_peak = whole[:, None] * (peak_of_branch[:, None] == np.arange(cost.shape[1]))
    (weight,) = peak_weights([at_own_peak.sum(axis=0)])
    together = AMP_MILE.allocate(period, at_own_peak, AMP_MILE.options())
    active, reactive = on_mean_energy(together, period, weight)

    expected = np.zeros((2, connections))
    for branch, peak in enumerate(peak_of_branch):
        alone = (whole * (np.arange(whole.size) == branch))[:, None]
        shares = AMP_MILE.allocate(period.select(np.array([peak])), alone, AMP_MILE.options())
        expected += [share.amount for share in shares[:2]]
    assert np.array([active.amount, reactive.amount]) == pytest.approx(expected, abs=1e-5)
    assert active.quantity == pytest.approx(period.kwh[:, peak_of_branch] @ whole / whole.sum())


@pytest.mark.parametrize("count", [1, 2, 5])
def test_days_that_are_set_aside_in_a_block_are_never_among_the_months_peaks(count):
    # So few levels, and so close to the tie, that most rows have ties and near misses.
    highs = np.random.default_rng(count).choice([-np.inf, 0, 0.6, 1.2, 1.8, 9], (2000, 20))
    days = np.arange(20)
    possible = np.hstack([may_be_peaks(block, count, 1) for block in np.split(highs, 2, axis=1)])
    assert possible.mean() < 0.7
    among_possible = highest_on_days(np.where(possible, highs, -np.inf), days, count, 1)
    assert (among_possible == highest_on_days(highs, days, count, 1)).all()
