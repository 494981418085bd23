"""Supply meters, unaccounted energy and the residual load."""

import polars as pl
import pytest
from pytest import approx

from tests.metering.profiled import METERS, PERIODS, Metered, deliver, hourly
from tests.sites import NETWORK, Folder, readings

MONTHS = ("2016-01", "2016-02")
REGISTRY = METERS + "007,mill,3,load,,,,\nshop,shop,4,load,,,,\npv,farm,3,generator,,,,\n"
HEAD = "head,upstream,1,supply,,,,\n"
BALANCE = (
    "SELECT measured_mwh, computed_mwh, unaccounted_mwh FROM grid.supply_balance ORDER BY month"
)


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    """Two months in which every meter has intervals, without reactive energy at the shop."""
    site = Folder.small(tmp_path_factory.mktemp("truth"), MONTHS)
    for month in MONTHS:
        rows = readings(month).with_columns(kvarh=pl.col("kvarh") * (pl.col("meter_id") != "shop"))
        site.write(f"inbox/meter/{month}.parquet", rows)
    site.settle(*MONTHS)
    return site


@pytest.fixture
def site(truth, tmp_path):
    site = truth.copy(tmp_path / "site")
    site.write("meters.csv", REGISTRY + HEAD)
    return site


def supply(truth, extra_kwh=0):
    rows = truth.frame(
        "SELECT interval_start, 1000 * supply_mw AS kwh FROM grid.system_intervals ORDER BY 1"
    )
    return rows.with_columns(pl.col("kwh") + extra_kwh, meter_id=pl.lit("head"))


def unaccounted_cost(site):
    return site.value(
        "SELECT sum(amount)::DOUBLE FROM billing.charges WHERE component = 'unaccounted_energy'"
    )


def test_a_supply_meter_by_the_interval_goes_before_scada_and_is_never_billed(site, truth):
    site.write("inbox/meter/head.parquet", supply(truth, 10).slice(1))
    site.write("scada_tags.csv", "tag,measures,element_id,unit\nP,supply_power,1,kW\n")
    samples = supply(truth, 30).select(tag=pl.lit("P"), timestamp="interval_start", value="kwh")
    site.write("inbox/scada/p.parquet", samples)
    site.settle()
    rows = site.frame("SELECT * FROM grid.system_intervals WHERE month = '2016-01-01' ORDER BY 2")
    assert rows["unaccounted_mw"].to_list() == approx([0.03] + [0.01] * 743)
    assert site.value("SELECT count(*) FROM metering.supply_readings") == 743
    for table in ("billing.charges", "metering.intervals", "analysis.generator_revenue"):
        assert not site.value(f"SELECT count(*) FROM {table} WHERE meter_id = 'head'")


def test_a_monthly_supply_reading_is_priced_at_the_demand_weighted_price(site, truth):
    computed_kwh = supply(truth).head(744)["kwh"].sum()
    site.write(
        "inbox/meter/head.csv", f"{PERIODS}head,2016-01-01,2016-02-01,{computed_kwh + 5000}\n"
    )
    site.settle()
    price = truth.value(
        "SELECT sum(price_per_mwh * demand_mw) / sum(demand_mw) FROM grid.system_intervals "
        "WHERE month = '2016-01-01'"
    )
    assert unaccounted_cost(site) == approx(5 * price, abs=0.005)
    assert site.rows(BALANCE)[0] == approx((computed_kwh / 1000 + 5, computed_kwh / 1000, 5))
    site.edit("inbox/meter/head.csv", str(computed_kwh + 5000), str(computed_kwh * 1.05))
    site.settle()
    assert "unaccounted_energy_within_limit" in str(site.cli("issue", "--month", "2016-01"))


def test_a_supply_reading_across_months_leaves_its_own_unaccounted_energy(site, truth):
    kwh = supply(truth)[240:984]["kwh"].sum() + 3100
    site.write("inbox/meter/head.csv", f"{PERIODS}head,2016-01-11,2016-02-11,{kwh}\n")
    site.settle(*MONTHS)
    january, february = (row[2] for row in site.rows(BALANCE))
    assert january + february == approx(3.1)
    # By time alone, January would have got about 13 MWh too little.
    assert january == approx(2.1, abs=0.5)


def test_supply_meters_are_on_all_supply_buses_and_no_others(site):
    site.write("meters.csv", REGISTRY + HEAD.replace(",1,", ",2,"))
    assert "head is on bus 2, which is not a supply bus" in site.refusal()
    site.write("meters.csv", REGISTRY + HEAD)
    site.append(f"{NETWORK}/buses.csv", "5,20\n")
    site.append(f"{NETWORK}/supplies.csv", "5\n")
    assert "bus 5 has no supply meter" in site.refusal()


@pytest.fixture
def residual_site(site, truth):
    site.edit("meters.csv", "shop,4,load,", "shop,4,load,residual")
    for month in MONTHS:
        site.write(
            f"inbox/meter/{month}.parquet", readings(month).filter(pl.col("meter_id") != "shop")
        )
    site.write("inbox/meter/head.parquet", supply(truth))
    deliver(site, "shop", ("01-01", "03-01", sum(hourly("shop", m)["kwh"].sum() for m in MONTHS)))
    return site


def test_the_residual_shape_recovers_the_load_of_the_one_meter_that_has_it(residual_site):
    site = residual_site
    site.settle()
    query = "SELECT kwh FROM metering.intervals WHERE profile = 'residual' ORDER BY interval_start"
    assert site.frame(query)["kwh"].to_list() == approx(hourly("shop")["kwh"].to_list(), abs=1e-3)
    assert site.rows(BALANCE)[0][2] == approx(0, abs=1e-4)
    site.ok("issue", "--month", "2016-01")
    assert "is verified" in site.ok("verify", "--month", "2016-01")
    assert "2016-01" not in site.stale()
    site.write("inbox/meter/fix.csv", "meter_id,interval_start,kwh\n007,2016-02-10 05:00,1000\n")
    assert "2016-01" in site.stale()


def test_a_negative_residual_is_flagged_and_stops_the_issue(residual_site, truth):
    rows = supply(truth)
    rows[5, "kwh"] = 0
    residual_site.write("inbox/meter/head.parquet", rows)
    january = Metered(residual_site)
    assert january.rows.filter(meter_id="shop")["kwh"][5] == 0
    assert "negative_residual" in january.flags["flag"]
    assert not january.checks["residual_load_not_negative"].passed


def test_the_residual_needs_the_supply_over_the_whole_reading(residual_site, truth):
    residual_site.write("inbox/meter/head.parquet", supply(truth).head(1000))
    assert "needs the supply to be measured in every interval" in residual_site.refusal()
