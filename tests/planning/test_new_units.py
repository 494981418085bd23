"""The wind, the shapes of a day and the file of additions, without settling a site."""

from zoneinfo import ZoneInfo

import numpy as np
import pytest
import scipy

from gridsettle.errors import SettlementError
from gridsettle.periods import Month, Period
from gridsettle.planning import wind
from gridsettle.planning.daily_shapes import rooftop_kwh
from gridsettle.site.additions import Additions, Sunshine
from gridsettle.site.documents import parse_document
from gridsettle.stages.additions.cases import cases_of
from gridsettle.stages.additions.unit_energy import solar_kwh_per_kw

UNIT = '[[add]]\nmeter_id = "new"\nbus_id = 8\n'


def output(uniform):
    return wind.turbine_output(wind.rayleigh_speed(uniform, 6), 3.5, 13, 25.5)


def test_every_interval_and_every_group_covers_the_whole_range():
    uniform = wind.uniform_draws(np.random.default_rng(1), 5, 30)
    assert (np.arange(1, 41) == np.sort(np.ceil(40 * uniform), axis=0).T).all()
    for group in uniform.reshape(8, 5, 30):
        assert (np.arange(1, 6) == np.sort(np.ceil(5 * group), axis=0).T).all()


def test_one_draw_alone_is_independent_rayleigh_wind():
    speed = wind.rayleigh_speed(wind.uniform_draws(np.random.default_rng(1), 2, 20_000)[3], 6)
    rayleigh = scipy.stats.rayleigh(scale=6 / np.sqrt(np.pi / 2))
    assert scipy.stats.kstest(speed, rayleigh.cdf).pvalue > 0.01
    assert abs(np.corrcoef(speed[1:], speed[:-1])[0, 1]) < 0.02


def test_the_stated_error_is_no_less_than_the_real_one():
    rayleigh = scipy.stats.rayleigh(scale=6 / np.sqrt(np.pi / 2))
    rising = rayleigh.expect(lambda speed: (speed - 3.5) / 9.5, lb=3.5, ub=13)
    exact = rising + rayleigh.cdf(25.5) - rayleigh.cdf(13)
    real = []
    stated = []
    for seed in range(60):
        by_draw = output(wind.uniform_draws(np.random.default_rng(seed), 7, 744)).mean(axis=1)
        real.append(by_draw.mean() - exact)
        stated.append(wind.sampling_error(by_draw, 7))
    assert np.sqrt(np.mean(np.square(real))) < np.mean(stated) < 0.001 * exact


def test_the_turbine_stops_in_a_storm():
    found = wind.turbine_output(np.array([3.4, 8.25, 13, 25.4, 25.5]), 3.5, 13, 25.5)
    assert found == pytest.approx([0, 0.5, 1, 1, 0])


@pytest.mark.parametrize("minutes", [60, 15])
def test_the_sun_gives_its_daily_energy_and_ignores_summer_time(minutes):
    for month, noon in ((1, 12), (7, 13)):
        period = Period.of(Month(2016, month), ZoneInfo("Europe/Berlin"), minutes)
        day_kwh = -solar_kwh_per_kw(Sunshine(), period).reshape(31, -1)[0]
        assert day_kwh.sum() == pytest.approx(4.39 * 0.8)
        assert day_kwh[: noon * 60 // minutes].sum() == pytest.approx(4.39 * 0.4)


def test_the_last_roof_gets_what_is_left():
    assert rooftop_kwh(np.array([2.0, 10, 5, 5]), 17) == pytest.approx([0, 10, 5, 2])


def test_lists_make_a_case_for_each_choice():
    text = UNIT.replace("8", "[8, 4]") + 'kind = "solar"\nkw = [1, 2.5]'
    assert [case.label for case in cases_of(parse_document(Additions, text, "a.toml"))] == [
        f"with new {kw} kW at {bus}" for bus in (8, 4) for kw in (1, 2.5)
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "adds nothing"),
        (UNIT + 'kind = "wind"\nkw = 1', "needs mean_speed"),
        (UNIT + 'kind = "solar"', "needs kw"),
        (UNIT + 'kind = "solar"\nkw = 1\nmean_speed = 6', "solar has no mean_speed"),
        (UNIT + 'kind = "wind"\nkw = 1\nmean_sped = 6', "Did you mean 'mean_speed'"),
        (UNIT + 'kind = "wind"\nkw = 1\nmean_speed = 6\nrated = 3', "speeds must rise"),
        (UNIT + 'kind = "constant"\nkw = -1', 'direction = "withdrawal"'),
        (UNIT + 'kind = "constant"\nkw = true', "Give a number"),
        (UNIT + 'kind = "constant"\nkw = [1, 1.0]', "a value twice"),
        (UNIT + f'kind = "constant"\nkw = {list(range(501))}', "501 cases"),
        (UNIT + 'kind = "constant"\nkw = 1\npower_factor = 0', "cannot be 0"),
        (UNIT + 'kind = "constant"\nkw = 1\nvoltage_dependent = true', "only what withdraws"),
        (UNIT + 'kind = "battery"\nkw = 1\ncharge = ["21:00", "02:00"]', "not overlap"),
        (UNIT + 'kind = "battery"\nkw = 1\ncharge = ["16:00", "19:00"]', "not overlap"),
        (UNIT + 'kind = "battery"\nkw = 1\ncharge = [1, 5]', "time of day"),
        (UNIT + 'kind = "solar"\nkw = 1\ndaylight = ["11:00", "13:00"]', "too short"),
        (2 * (UNIT + 'kind = "solar"\nkw = 1\n'), "its own meter_id"),
        ("[rooftop]\npenetration = 5", "Did you mean 'penetration_percent'"),
    ],
)
def test_a_faulty_file_is_refused(text, message):
    with pytest.raises(SettlementError, match=message):
        parse_document(Additions, text, "a.toml")
