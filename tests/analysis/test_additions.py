"""`compare --with`, against the sources' tables and against sites that really have the meter."""

import json
import math
from decimal import Decimal

import polars as pl
import pytest

from gridsettle import api
from gridsettle.analysis.additions import Outcome
from gridsettle.errors import SettlementError
from gridsettle.stages.additions.draws import added_bills, bills_by_meter
from gridsettle.stages.grid import cutting
from tests.billing.stars import HOUR, LINES, during, star, sums, unpublished
from tests.demo.test_uruguay import YEAR, feeder
from tests.sites import Folder, instants, readings, tariff
from tests.stages.test_pieces import write_feeders

JANUARY = "2016-01"
TURBINE = {"meter_id": "turbine", "bus_id": "8", "kind": "wind", "kw": 950, "power_factor": -0.95}
# Mean speed: the thesis's capacity factor and revenue (table 4.3), and the losses and the nodal
# revenue of a year, which were computed apart from gridsettle.
WIND = {
    5: (0.20, 99_729, 2776.5, 41_466),
    6: (0.29, 144_554, 2707.3, 59_765),
    7: (0.38, 188_376, 2643.2, 77_395),
    8.5: (0.49, 246_138, 2561.6, 100_571),
}


def additions(site, *entries, more=""):
    """Write an additions file, and return its path."""
    tables = (
        "[[add]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in entry.items())
        for entry in entries
    )
    return site.write("additions.toml", f"{more}\n" + "".join(tables))


def compare(site, *entries, more="", to=None):
    return api.compare(site.root, JANUARY, to, additions=additions(site, *entries, more=more))


def only_case(site, *entries, more=""):
    return compare(site, *entries, more=more).additions.row(by_predicate=pl.lit(True), named=True)


def amounts(comparison):
    return {
        account: float(amount)
        for account, amount in comparison.by_account["account_id", "amount"].rows()
    }


def hourly(meter_id, kwh, kvarh=0.0, month=JANUARY):
    hours = instants(month).to_frame("interval_start")
    return hours.select(pl.lit(meter_id).alias("meter_id"), pl.all(), kwh=kwh, kvarh=kvarh)


@pytest.fixture(scope="module")
def uruguay(tmp_path_factory):
    return feeder(tmp_path_factory.mktemp("feeder"), generator=False)


@pytest.mark.parametrize("speed", WIND)
def test_wind_gives_the_thesis_figures(uruguay, speed):
    capacity_factor, revenue, loss_mwh, nodal_revenue = WIND[speed]
    more = "" if speed == 6 else "draws = 24"
    case = only_case(uruguay, TURBINE | {"mean_speed": speed}, more=more)
    (turbine,) = case["meters"]
    assert round(turbine["capacity_factor"], 2) == capacity_factor
    assert -turbine["mwh"] * 60.25 * 364 / 31 == pytest.approx(revenue, rel=0.002)
    assert case["loss_mwh"] * YEAR == pytest.approx(loss_mwh, rel=0.0005)
    paid = -(turbine["energy"] + turbine["losses"])
    assert paid * YEAR == pytest.approx(nodal_revenue, rel=0.002)
    assert 0 < case["loss_error_mwh"] < 0.0005 * case["loss_mwh"]
    # An hour's output spreads about as widely as it is large, and a month has 744 of them.
    assert 0.5 < turbine["total_spread"] / paid * math.sqrt(744) < 1.6
    assert 0 < turbine["total_error"] < turbine["total_spread"] / math.sqrt(case["draws"])


def test_the_seed_decides_the_draws(uruguay):
    def losses(seed):
        more = f"draws = 1\nseed = {seed}"
        return only_case(uruguay, TURBINE | {"mean_speed": 6}, more=more)["loss_mwh"]

    assert losses(1) == losses(1) != losses(2)


def test_the_generator_gives_the_2005_tables_and_what_without_gives(uruguay, tmp_path):
    unit = TURBINE | {"kind": "constant", "power_factor": 0.95}
    path = additions(uruguay, unit)
    (case,) = json.loads(uruguay.ok("compare", "--month", JANUARY, "--with", path, "--json"))[
        "additions"
    ]
    (generator,) = case["meters"]
    assert case["baseline_loss_mwh"] * YEAR == pytest.approx(2946.1, rel=0.002)
    assert case["loss_mwh"] * YEAR == pytest.approx(1844.7, rel=0.002)
    assert case["baseline_max_loading_percent"] * 2.28 == pytest.approx(137.0, rel=0.002)
    assert case["max_loading_percent"] * 2.28 == pytest.approx(112.0, rel=0.002)
    drops = [round(100 * (1 - case[name]), 1) for name in ("baseline_min_vm_pu", "min_vm_pu")]
    assert drops == [13.9, 10.4]
    assert -generator["energy"] * YEAR == pytest.approx(188_632, rel=1e-4)
    assert -(generator["energy"] + generator["losses"]) * YEAR == pytest.approx(210_448, rel=1e-4)
    # It is below 0.9 pu, but less so than without it.
    assert case["status"] == "ok"

    existing = feeder(tmp_path, generator=True)
    (same,) = api.compare(existing.root, JANUARY, without="generator-8").additions.to_dicts()
    figures = [name for name in case if name.endswith(("mwh", "pu", "percent", "change"))]
    assert {name: same[name] for name in figures} == pytest.approx(
        {name: case[name] for name in figures}, abs=0.011
    )
    assert same["meters"] == [pytest.approx(generator | {"meter_id": "generator-8"}, abs=0.011)]


def test_the_thesis_chain_loses_least_at_250_kw(tmp_path):
    loads = {bus: (bus, during(HOUR >= 0, 200)) for bus in "ab"}
    site = star(tmp_path, loads, dict.fromkeys("abc", 1))
    # A hundredth of 0.002, 0.001 and 0.001 pu on 100 kW, at which the voltage stays flat.
    lines = "a,0,a,0.08,0,28.87\nb,a,b,0.04,0,28.87\nc,b,c,0.04,0,28.87\n"
    site.write("network/2015-01-01/lines.csv", LINES + lines)
    site.write("tariffs/t.toml", tariff())
    sizes = [0, 225, 250, 275, 400, 600, 1200, 9e6]
    unit = {"meter_id": "g", "kind": "constant", "kw": sizes, "bus_id": ["c", "b", "a"]}
    cases = compare(site, unit).additions
    at_end = {row["kw"]: row for row in cases.filter(bus_id="c").to_dicts()}
    loss_kw = [100 * 1000 * at_end[kw]["loss_mwh"] / 744 for kw in (0, 400, 600)]
    assert loss_kw == pytest.approx([3.6, 2.0, 6.0], rel=0.001)
    assert cases.filter("is_best_size")["bus_id", "kw"].rows() == [
        ("c", 250),
        ("b", 275),
        ("a", 400),
    ]
    best_bus = dict(cases.filter("is_best_bus")["kw", "bus_id"].rows())
    assert (best_bus[225], best_bus[600]) == ("b", "a")
    assert at_end[1200]["status"] == "limit"
    assert "branch c passes max_loading_percent = 100" in at_end[1200]["reason"]
    assert (at_end[9e6]["status"], at_end[9e6]["loss_mwh"]) == ("failed", None)
    assert "power flow" in at_end[9e6]["reason"]


def test_each_kind_is_billed_as_the_same_meter_would_be_over_a_years_peaks(tmp_path):
    months = [JANUARY, "2016-02"]
    site = Folder.small(tmp_path, months)
    rule = tariff("zbus", more='peak_window = "year"\npeak_count = 2')
    site.write("tariffs/t.toml", f"edition = 2\nyear_starts = 3\n{rule}")
    battery = {"kind": "battery", "kw": 400, "kwh": 900, "charge": ["23:00", "03:00"]}
    found = compare(
        site,
        {"meter_id": "store", "bus_id": 3, "discharge": ["17:30", "20:30"]} | battery,
        {"meter_id": "twin", "bus_id": 2, "kind": "like", "like": "shop", "account_id": "shop"},
        {"meter_id": "pump", "bus_id": 4, "kind": "constant", "direction": "withdrawal", "kw": 50},
        to=months[-1],
    )

    discharged = pl.when(HOUR.is_in([17, 20])).then(-150.0).when(HOUR.is_in([18, 19])).then(-300.0)
    stored = pl.when(HOUR.is_in([23, 0, 1, 2])).then(250.0).otherwise(discharged.fill_null(0))
    site.append("meters.csv", "store,store,3,storage\ntwin,shop,2,load\npump,pump,4,load\n")
    for month in months:
        twin = readings(month).filter(meter_id="shop").with_columns(meter_id=pl.lit("twin"))
        new = [twin, hourly("store", stored, month=month), hourly("pump", 50.0, month=month)]
        site.write(f"inbox/meter/new-{month}.parquet", pl.concat(new))
    lines, _ = unpublished(site, months)
    assert amounts(found) == sums(lines)
    own = {meter["meter_id"]: meter["total"] for meter in found.additions["meters"][0]}
    assert own == {name: sum(sums(lines, meter_id=name).values()) for name in own}
    assert not site.root.joinpath("settlement.duckdb").exists()


def test_on_an_unbalanced_network_the_regulators_answer_as_they_would(village_site, tmp_path):
    site = village_site.copy(tmp_path / "site")
    unit = {"meter_id": "new", "bus_id": "hill", "phases": "an", "kind": "constant", "kw": 700}
    found = compare(site, unit)
    site.append("meters.csv", "new,new,hill,generator,an\n")
    site.write("inbox/meter/new.parquet", hourly("new", -700.0))
    site.settle()
    positions = "SELECT sum(position) FROM grid.device_intervals"
    assert site.value(positions) != village_site.value(positions)
    billed = site.rows("SELECT account_id, total::DOUBLE FROM analysis.account_bills")
    assert amounts(found) == dict(billed)
    highest = site.value("SELECT max(loading_percent) FROM grid.branch_intervals")
    assert found.additions["max_loading_percent"].item() == pytest.approx(highest, rel=1e-6)

    with pytest.raises(SettlementError, match="other has no supply at bus house on the phases c"):
        compare(site, unit | {"meter_id": "other", "bus_id": "house", "phases": "c"})


def test_a_site_in_pieces_gives_the_same_and_nothing_new_runs_in_an_outage(tmp_path, monkeypatch):
    def study(name):
        site = write_feeders(tmp_path / name)
        site.edit("inbox/scada/samples.csv", "2016-01-25T06:00+01:00,1", "2016-01-25T08:00+01:00,1")
        dead = pl.col("meter_id").is_in(["007n", "pvn"]) & pl.col("interval_start").is_in(
            instants()[24 * 24 + 6 :][:2].implode()
        )
        delivered = pl.read_parquet(site.root / f"inbox/meter/{JANUARY}.parquet")
        site.write(
            f"inbox/meter/{JANUARY}.parquet", delivered.with_columns(pl.col("kwh", "kvarh") * ~dead)
        )
        unit = {"meter_id": "new", "bus_id": "n/3", "kind": "constant", "kw": 100}
        return compare(site, unit, more="voltage_dependent = true")

    whole = study("whole")
    monkeypatch.setattr(cutting, "PIECE_VALUES", 2000)
    assert amounts(study("cut")) == amounts(whole)
    assert whole.additions["meters"][0][0]["mwh"] == pytest.approx(-0.1 * 742)


def low_voltage_line(root, loads, ohms):
    site = star(root, loads, {"a": 1})
    site.write("network/2015-01-01/buses.csv", "bus_id,nominal_kv\n0,0.4\na,0.4\n")
    site.write("network/2015-01-01/lines.csv", LINES + f"a,0,a,{ohms},0,5000\n")
    site.edit("meters.csv", "storage", "load")
    site.write("tariffs/t.toml", tariff("average", "postage_energy"))
    return site


def test_loads_follow_the_change_in_voltage_as_worked_out_on_one_line(tmp_path):
    site = low_voltage_line(tmp_path, {"old": ("a", during(HOUR >= 0, 100))}, ohms=0.08)
    load = {"meter_id": "new", "bus_id": "a", "kind": "constant", "direction": "withdrawal"}
    entry = load | {"kw": [0, 60], "voltage_dependent": True}
    nothing, case = compare(site, entry, more="voltage_dependent = true").additions.to_dicts()
    assert (nothing["loss_change_mwh"], nothing["others_change"]) == pytest.approx((0, 0), abs=1e-6)

    def vm_pu(kw):
        return 0.5 + math.sqrt(0.25 - kw * 0.08 / 160)

    def law(vm):
        return 0.5 + 0.5 * vm**2

    vm = 1
    for _ in range(100):
        kw = 100 * law(vm) / law(vm_pu(100)) + 60 * law(vm)
        vm = vm_pu(kw)
    assert case["min_vm_pu"] == pytest.approx(vm, abs=1e-7)
    assert case["meters"][0]["mwh"] == pytest.approx(60 * law(vm) * 0.744)
    assert case["loss_mwh"] == pytest.approx(kw * (1 / vm - 1) * 0.744)


def test_rooftop_panels_go_to_the_largest_consumers_first(tmp_path):
    # The paper's 89,214 kWh a day, of which 1% takes its 254 kWp.
    daily_kwh = {"large": 60_000, "middle": 29_000, "small": 214}
    loads = {name: ("a", during(HOUR >= 0, kwh / 24)) for name, kwh in daily_kwh.items()}
    site = low_voltage_line(tmp_path, loads, ohms=1e-5)
    site.write(
        "inbox/prices/2016-01.parquet",
        instants(zone="UTC").to_frame("interval_start").with_columns(price_per_mwh=100.0),
    )
    found = compare(site, more="[rooftop]\npenetration_percent = [1, 80]")
    one, eighty = found.additions.to_dicts()
    assert round(one["kw"]) == 254
    assert one["meters"][0]["mwh"] == pytest.approx(-0.89214 * 31)
    assert one["meters"][0]["energy"] == pytest.approx(-89.214 * 31, abs=0.01)
    # Energy is 0.1 a kWh. Beside that, the line's cost of 744 moves.
    changes = dict(found.by_account.filter(case=eighty["case"])["account_id", "change"].rows())
    solar_kwh = {"large": 60_000, "middle": 0.8 * 89_214 - 60_000, "small": 0}
    expected = {name: -3.1 * kwh for name, kwh in solar_kwh.items()}
    assert {name: float(change) for name, change in changes.items()} == pytest.approx(
        expected, abs=100
    )
    assert 0 < eighty["others_change"] == float(changes["small"]) < 3


@pytest.mark.parametrize(
    ("entry", "more", "message"),
    [
        ({"meter_id": "shop"}, "", "already has a meter shop"),
        ({"bus_id": [3, 33]}, "", "on bus '33', which the network of 2016-01 does not have"),
        ({"kind": "like", "like": "nobody"}, "", "like 'nobody', which has no energy"),
        ({"kw": 900_000}, "", "The case with new 900000 kW at 3 fails"),
        ({}, "[rooftop]\npenetration_percent = 5", "use 0.0% of the energy"),
    ],
)
def test_what_cannot_be_added_is_refused(site, solved, entry, more, message):
    unit = {"meter_id": "new", "bus_id": 3, "kind": "constant", "kw": 10}
    with pytest.raises(SettlementError, match=message):
        compare(site, unit | entry, more=more)


@pytest.mark.parametrize("seed", range(5))
def test_a_mean_on_half_a_cent_does_not_depend_on_the_order_of_the_bills(seed):
    # 1,000.01 + 1,000.02 + ... + 1,010.00 is 1,005,005.00, and an eighth of that ends in a half.
    amounts = [Decimal(100_000 + cents) / 100 for cents in range(1, 1001)]
    lines = pl.DataFrame({"amount": amounts}, {"amount": pl.Decimal(18, 2)}).with_columns(
        account_id=pl.lit("a"), meter_id=pl.int_range(1000) % 97, component=pl.lit("energy")
    )
    halves = lines.sample(fraction=1, shuffle=True, seed=seed).iter_slices(500)
    bills = added_bills([bills_by_meter(half) for half in halves])
    assert Outcome(None, bills, draws=8).total == 125_625.625
