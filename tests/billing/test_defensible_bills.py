"""Bills that reconcile and are absurd. January has 744 hours, so a cost of 10 an hour is 7,440."""

import polars as pl
import pytest

from gridsettle import api
from gridsettle.analysis.compare import compare
from gridsettle.periods import Month
from gridsettle.stages.allocation import edition_effect, network_allocation
from tests.billing.stars import HOUR, at, during, failures, network_bills, star, warnings
from tests.sites import tariff

JANUARY = "2016-01"
BY_DAY = HOUR.is_between(8, 17)
SOLAR_GRID = {
    "solar": ("a", during(BY_DAY, -5000)),
    "factory": ("b", during(BY_DAY, 2000)),
    "lamp": ("b", during(~BY_DAY, 0.1)),
}


def settle(site, network, more="", edition=1, losses="average"):
    site.write("tariffs/t.toml", f"edition = {edition}\n" + tariff(losses, network, more=more))
    return site.settle()


def test_a_lamp_at_midnight_does_not_pay_for_a_solar_grid(tmp_path):
    site = star(tmp_path, SOLAR_GRID, {"a": 5, "b": 5})
    run = settle(site, "postage_peak")
    assert network_bills(site) == {"lamp": 7440}
    failed = failures(run)
    assert "0.100 kW against a highest of 2,000.0 kW, and meter lamp" in failed.pop(
        "peak_demand_within_limit"
    )
    assert "meter lamp bears 7,440.00" in failed.pop("meter_share_within_limit")
    assert not failed
    with pytest.raises(api.SettlementError, match='peak = "demand"'):
        api.issue(site.root, JANUARY)
    assert "about 7,440 EUR between accounts. See `gridsettle compare SITE --month 2016-01 " in (
        warnings(site, run)
    )
    with site.open() as workspace:
        changes = compare(workspace, [Month(2016, 1)], edition=2).by_account
    assert changes.filter(pl.col("change") != 0).select("case", "account_id", "change").rows() == [
        ("edition 2", "lamp", -7440),
        ("edition 2", "factory", 7440),
    ]

    site.append("site.toml", "[validation]\nmin_peak_demand_percent = 0\n")
    assert site.stale() == {JANUARY: ["limits of shares added"]}
    assert list(failures(site.settle())) == ["meter_share_within_limit"]

    run = settle(site, "postage_peak", edition=2)
    assert network_bills(site) == {"factory": 7440}
    assert warnings(site, run) == ""


def test_wind_pays_for_the_line_that_it_loads(tmp_path):
    meters = {
        "wind": ("a", during(HOUR >= 6, -8000)),
        "village": ("b", during(HOUR == 3, 300, 1)),
    }
    site = star(tmp_path, meters, {"a": 10, "b": 1})
    run = settle(site, "amp_mile_peak", edition=2)
    wind = 0.8 * 7440
    assert network_bills(site) == pytest.approx({"wind": wind, "village": 8184 - wind}, abs=0.1)
    bill = api.explain(site.root, JANUARY, meter="wind")
    assert bill.peaks.select("peak", "branch_id", "interval_start").rows() == [
        ("demand", None, "2016-01-01 03:00+00:00"),
        ("branch", "a", "2016-01-01 06:00+00:00"),
    ]
    assert bill.peaks["loading_percent"][1] == pytest.approx(80, abs=0.01)
    quantity = bill.lines.filter(component="network_active")["quantity"].item()
    assert float(quantity) == pytest.approx(-8000 * 10 / 11)
    # A steady MW at the wind's bus relieves a tenth of its line.
    rate = api.bus_rates(site.root, JANUARY).filter(bus_id="a")
    assert rate["locational_rate_per_mwh_time_weighted"].item() == pytest.approx(-1, abs=1e-4)
    page = api.report(site.root, JANUARY, tmp_path / "wind.html", account="wind").read_text()
    assert '<td class="text">a</td><td class="text">2016-01-01 06:00+00:00</td>' in page
    assert "peak of demand, in the interval from 2016-01-01 03:00" in page

    # At the peak of export the village draws 1 kW, which is no alarm if the wind shares the rest.
    assert "peak_demand_within_limit" in failures(settle(site, "postage_peak", 'peak = "flow"'))
    run = settle(site, "postage_peak", 'peak = "flow"\nresidual = "all"')
    assert network_bills(site) == {"wind": 8182.98, "village": 1.02}
    assert not failures(run)


def test_a_metered_supply_leaves_the_demand_peak_where_it_is(tmp_path):
    town = during(HOUR == 18, 8000, 2000)
    bakery = during(HOUR == 3, 4000, 1000)
    plant = during(at("01-09 03"), 1) - town - bakery
    meters = {"town": ("a", town), "bakery": ("b", bakery), "plant": ("0", plant)}
    site = star(tmp_path, meters, {"a": 4, "b": 5})
    settle(site, "postage_peak")
    assert network_bills(site) == {"town": 6696 * 2 / 6, "bakery": 6696 * 4 / 6}
    settle(site, "postage_peak", edition=2)
    assert network_bills(site) == {"town": 6696 * 8 / 9, "bakery": 6696 / 9}


@pytest.mark.parametrize(
    ("hut_kwh", "check"), [(0, "residual_has_bearers"), (0.001, "meter_share_within_limit")]
)
def test_a_wind_farm_without_demand_is_issued_once_it_shares_the_residual(tmp_path, hut_kwh, check):
    meters = {"wind": ("a", -5000.0), "hut": ("a", during(at("01-05 04"), hut_kwh))}
    site = star(tmp_path, meters, {"a": 10})
    carried = "[revenue]\ncarried_in = { 2016 = 8784 }"
    failed = failures(settle(site, "amp_mile_hourly", carried, losses="zbus"))
    assert list(failed) == [check]
    assert 'residual = "all"' in failed[check]
    settle(site, "amp_mile_hourly", f'residual = "all"\n{carried}', losses="zbus")
    assert network_bills(site) == {"wind": 7440 + 744}
    assert api.issue(site.root, JANUARY) == 1


def test_losses_have_a_residual_of_their_own(site, solved):
    shared = "SELECT meter_id FROM billing.charges WHERE component = 'loss_shared' ORDER BY 1"
    settle(site, "postage_energy", 'residual = "all"')
    assert site.rows(shared) == [("007",), ("shop",)]
    site.edit("tariffs/t.toml", "[losses]", '[losses]\nresidual = "all"')
    site.settle()
    assert site.rows(shared) == [("007",), ("pv",), ("shop",)]


def test_a_month_without_any_energy_is_shared_by_the_time_held(tmp_path):
    site = star(tmp_path, {"idle": ("a", 0.0)}, {"a": 10})
    site.write(
        "meters.csv",
        "meter_id,account_id,bus_id,kind,valid_from,valid_to\n"
        "idle,old,a,load,,2016-01-11\nidle,new,a,load,2016-01-11,\n",
    )
    run = settle(site, "amp_mile_peak", "peak_count = 40", edition=2)
    assert site.rows(
        "SELECT account_id, quantity, unit, amount FROM billing.charges ORDER BY 1"
    ) == [
        ("new", 504, "h", 5040),
        ("old", 240, "h", 2400),
    ]
    assert "by the time for which each was held" in failures(run)["residual_has_bearers"]
    assert "on 40 peaks, and has only 31 days" in warnings(site, run)


def test_a_tariff_version_without_any_meter_is_refused_unless_it_costs_nothing(tmp_path):
    site = star(tmp_path, {"late": ("a", 1.0)}, {"a": 10})
    site.write(
        "meters.csv", "meter_id,account_id,bus_id,kind,valid_from\nlate,x,a,load,2016-01-20\n"
    )
    site.write("tariffs/t.toml", "edition = 2\n" + tariff("average"))
    site.write("tariffs/u.toml", tariff("average", id="u", start="2016-01-11"))
    assert "no meter is registered in the part of the month" in site.refusal()
    site.write("costs.csv", "branch_id,annual_cost,valid_from\na,0,\na,87840,2016-01-11\n")
    site.settle()
    assert network_bills(site) == {"x": 5040}


@pytest.mark.parametrize(
    ("spur_kw", "spur_cost", "is_blocked"),
    [([0.001], 10, True), ([0.001] * 20, 10, True), ([50.0], 10, False), ([0.001], 0.05, False)],
    ids=["one watt", "many lamps", "a farm on a long spur", "an immaterial amount"],
)
def test_a_spur_is_an_alarm_only_if_its_meters_hardly_use_it(
    tmp_path, spur_kw, spur_cost, is_blocked
):
    meters = {f"small-{number}": ("b", kw) for number, kw in enumerate(spur_kw)}
    site = star(tmp_path, {"city": ("a", 5000.0), **meters}, {"a": 10, "b": spur_cost})
    failed = failures(settle(site, "tracing"))
    assert network_bills(site)["city"] == 7440
    assert list(failed) == (["meter_share_within_limit"] if is_blocked else [])


def test_a_meters_own_assets_are_no_alarm(tmp_path):
    site = star(tmp_path, {"city": ("a", 5000.0), "standby": ("a", 0.0)}, {"a": 10})
    site.remove("costs.csv")
    site.write(
        "assets.csv", "asset_id,pool,annual_cost,meter_id\na,,8784,\nbay,exit,87840,standby\n"
    )
    site.write("asset_branches.csv", "asset_id,branch_id\na,a\n")
    assert not failures(settle(site, "postage_peak"))
    assert network_bills(site) == {"city": 744, "standby": 7440}


def test_a_failure_of_edition_2_does_not_stop_a_run_of_edition_1(site, solved, monkeypatch):
    monkeypatch.setattr(network_allocation, "moved_by_latest_edition", lambda *_: 1 / 0)
    run = site.settle()
    assert not run.failed_checks
    assert "Edition 2 could not be tried" in warnings(site, run)


def test_a_sample_of_a_large_network_estimates_what_edition_2_moves(tmp_path, monkeypatch):
    """pam's residual moves from the lamp's midnight to the day, when it is shared 2 : 5."""
    monkeypatch.setattr(edition_effect, "SAMPLE_VALUES", 1)
    site = star(tmp_path, SOLAR_GRID, {"a": 5, "b": 5})
    run = settle(site, "pam")
    residual = 7440 - 3720 * (0.5 + 0.2) * 10 / 24
    moved = run.stages["network_allocation"].facts["moved_by_edition"]
    assert moved == pytest.approx(residual, rel=0.02)
