"""Charges on each meter's own peak, and the mix of energy and demand, worked by hand."""

import pytest

from tests.billing.stars import HOUR, at, during, star, sums, unpublished
from tests.sites import tariff

# January has 744 hours, so the network costs 7,440.
COSTS = {"a": 6, "b": 4}
METERS = {
    "steady": ("a", during(HOUR >= 0, 100)),
    "night": ("a", during(at("01-05 03"), 300)),
    "day": ("b", during(at("01-06 12"), 600)),
    "hydro": ("b", during(HOUR < 12, -1000)),
}
KWH = {"steady": 74_400, "night": 300, "day": 600}


def network_lines(site, method, more="", months=("2016-01",)):
    site.write("tariffs/t.toml", "edition = 2\n" + tariff("average", method, more=more))
    lines, _ = unpublished(site, months)
    return lines.filter(lines["component"].str.starts_with("network"))


def test_each_meter_pays_by_its_own_highest_demand_whenever_that_was(tmp_path):
    lines = network_lines(star(tmp_path, METERS, COSTS), "own_peak")
    assert sums(lines) == {"steady": 744, "night": 2232, "day": 4464}
    assert lines.filter(meter_id="day").select("component", "quantity", "unit").rows() == [
        ("network_own_peak", 600, "kW")
    ]


def test_with_residual_all_a_generator_pays_by_its_highest_injection(tmp_path):
    lines = network_lines(star(tmp_path, METERS, COSTS), "own_peak", 'residual = "all"')
    assert sums(lines) == {"steady": 372, "night": 1116, "day": 2232, "hydro": 3720}


def test_a_meters_peak_is_split_among_its_accounts_by_time(tmp_path):
    site = star(tmp_path, METERS, COSTS)
    site.edit("meters.csv", "kind\n", "kind,valid_from,valid_to\n")
    site.edit(
        "meters.csv",
        "day,day,b,storage\n",
        "day,first,b,storage,,2016-01-08 18:00\nday,second,b,storage,2016-01-08 18:00,\n",
    )
    bills = sums(network_lines(site, "own_peak"))
    assert bills == {"steady": 744, "night": 2232, "first": 4464 / 4, "second": 4464 * 3 / 4}


@pytest.mark.parametrize(
    ("method", "kw"),
    [
        ("own_peak", {"steady": 100, "night": 300, "day": 600}),
        ("postage_peak", {"steady": 100, "day": 600}),
    ],
)
def test_energy_share_puts_that_part_of_the_cost_on_energy(tmp_path, method, kw):
    lines = network_lines(star(tmp_path, METERS, COSTS), method, "energy_share = 0.25")
    on_energy = {name: 1860 * kwh / sum(KWH.values()) for name, kwh in KWH.items()}
    on_demand = {name: 5580 * own / sum(kw.values()) for name, own in kw.items()}
    assert sums(lines, unit="kWh") == pytest.approx(on_energy, abs=0.01)
    assert sums(lines, unit="kW") == pytest.approx(on_demand, abs=0.01)


def test_a_years_true_up_covers_the_part_on_energy_too(tmp_path):
    months = ["2016-01", "2016-02"]
    site = star(tmp_path, METERS, COSTS, months)
    text = tariff("average", "postage_peak", more='energy_share = 0.5\npeak_window = "year"')
    site.write("tariffs/t.toml", f"edition = 2\nyear_starts = 3\n{text}")
    lines, _ = unpublished(site, months)
    kwh = KWH | {"steady": 100 * (744 + 696)}
    half = lines.filter(component="network_energy")["amount"].sum()
    assert half == lines.filter(component="network_residual")["amount"].sum() == 7200
    expected = {name: 7200 * own / sum(kwh.values()) for name, own in kwh.items()}
    assert sums(lines, component="network_energy") == pytest.approx(expected, abs=0.01)
