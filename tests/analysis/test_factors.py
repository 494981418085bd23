"""`gridsettle factors`: its figures, its lineage, and bills on its own table."""

import zipfile

import dagster as dg
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from gridsettle import api
from gridsettle.digests import file_digest
from gridsettle.errors import SettlementError
from gridsettle.pipelines import site_definitions
from tests.billing.stars import HOUR, at, during, star, sums, unpublished
from tests.demo.test_uruguay import feeder
from tests.sites import FORMULA, MARKUP, REPOSITORY, Folder, readings, tariff
from tests.stages.test_pieces import settle_cut, write_feeders

JANUARY = "2016-01"
BANDS = (
    '[bands]\nnoon = { from = "10:00", to = "14:00" }\nnight = { from = "22:00", to = "06:00" }\n'
)
BAND = (
    pl.when(HOUR.is_between(10, 13))
    .then(pl.lit("noon"))
    .when(~HOUR.is_between(6, 21))
    .then(pl.lit("night"))
    .otherwise(pl.lit("other"))
)
ON_TABLE = 'table = "rates/t.csv"\n'


def on_own_table(more=""):
    text = tariff("factors", "rates", more=ON_TABLE + more)
    return text.replace("[network]", ON_TABLE + "[network]")


def column(table, name, **chosen):
    return dict(table.filter(**chosen)["band", name].rows())


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    site = Folder.small(tmp_path_factory.mktemp("small"))
    site.append("site.toml", BANDS)
    site.settle()
    return site


def test_the_uruguayan_generators_substitution_factor(tmp_path):
    site = feeder(tmp_path, generator=True)
    site.settle()
    table = api.factors(site.root, JANUARY, method="substitution").table
    assert round(table.filter(meter_id="generator-8")["loss_factor"].item(), 3) == 1.132


@pytest.mark.parametrize(
    ("losses", "network", "more"),
    [
        ("marginal", "amp_mile_peak", ""),
        ("average", "postage_peak", "energy_share = 0.3"),
        ("zbus", "pam", ""),
        ("tracing", "tracing", "generator_share = 0.5"),
        ("reconciled", "own_peak", 'residual = "all"'),
    ],
)
def test_factors_add_up_to_the_supply_and_rates_to_the_months_total(
    small, tmp_path, losses, network, more
):
    site = small.copy(tmp_path / "site")
    site.write("tariffs/t.toml", "edition = 2\n" + tariff(losses, network, more=more))
    site.settle()
    table = api.factors(site.root, JANUARY, out="rates/t.csv").table

    # From the delivered readings, and not from the table's own column of energy.
    energy = readings().filter(pl.col("kwh") != 0).with_columns(band=BAND)
    owner = pl.col("meter_id").replace({"007": None, "shop": None})
    direction = pl.when(pl.col("kwh") > 0).then(pl.lit("withdrawal")).otherwise(pl.lit("injection"))
    key = ["meter_id", "band", "direction"]
    adjusted = energy.with_columns(owner, direction=direction).join(table, on=key, nulls_equal=True)
    assert adjusted.height == energy.height
    supplied = site.frame("SELECT interval_start, supply_mw FROM grid.system_intervals")
    supplied = supplied.with_columns(pl.col("interval_start").dt.convert_time_zone("Europe/Berlin"))
    by_band = adjusted.group_by("band").agg((pl.col("kwh") * pl.col("loss_factor")).sum() / 1000)
    supply = supplied.group_by(band=BAND).agg(pl.col("supply_mw").sum())
    assert dict(by_band.rows()) == pytest.approx(dict(supply.rows()), rel=1e-8)

    billed = site.value("SELECT sum(network) FROM analysis.account_bills")
    of_generator = site.value(
        "SELECT network FROM analysis.account_bills WHERE account_id = 'farm'"
    )
    site.write("tariffs/t.toml", on_own_table())
    lines, _ = unpublished(site, [JANUARY])
    on_rates = lines.filter(pl.col("component").str.starts_with("network"))
    assert on_rates["amount"].sum() == billed
    assert sums(on_rates).get("farm", 0) == pytest.approx(float(of_generator), abs=0.011)


def test_marginal_factors_are_the_weighted_means_and_may_be_capped(small):
    rows = small.frame(
        "SELECT interval_start, kwh, loss_factor_p FROM metering.intervals "
        "JOIN grid.meter_intervals USING (meter_id, interval_start) WHERE meter_id = 'shop'"
    ).with_columns(pl.col("interval_start").dt.convert_time_zone("Europe/Berlin"))
    mean = 1 + (pl.col("kwh") * pl.col("loss_factor_p")).sum() / pl.col("kwh").sum()
    expected = dict(rows.group_by(band=BAND).agg(mean).rows())
    table = api.factors(small.root, JANUARY, method="marginal", meters=["shop"]).table
    assert column(table, "loss_factor", meter_id="shop") == pytest.approx(expected, abs=1e-7)

    cap = sorted(expected.values())[1]
    capped = api.factors(small.root, JANUARY, method="marginal", meters=["shop"], cap=cap)
    held = {band: min(factor, cap) for band, factor in expected.items()}
    assert column(capped.table, "loss_factor", meter_id="shop") == pytest.approx(held, abs=1e-7)
    assert "are held within" in capped.notes[0]


def test_a_charge_falls_in_the_band_in_which_it_arose(tmp_path):
    meters = {
        "day": ("a", during(at("01-05 12"), 5000, 1000)),
        "night": ("b", during(at("01-07 23"), 2000, 500)),
    }
    site = star(tmp_path, meters, {"a": 6, "b": 4})
    site.write("tariffs/t.toml", "edition = 2\n" + tariff("average", "amp_mile_peak"))
    site.settle()
    # Bands and classes are drawn up afterwards.
    site.append("site.toml", BANDS)
    site.write(
        "meters.csv",
        "meter_id,account_id,bus_id,kind,class\nday,d,a,load,one\nnight,n,b,load,two\n",
    )
    found = api.factors(site.root, JANUARY, large_kw=6000)
    # Half of a is used at noon, and a fifth of b by night. The rest goes 10 : 1 at the noon peak.
    residual = 7440 - 4464 / 2 - 2976 / 5
    one = {"noon": (4464 / 2 + residual * 10 / 11) / 128, "night": 0, "other": 0}
    two = {"noon": residual / 11 / 62, "night": 2976 / 5 / 125.5, "other": 0}
    assert column(found.table, "rate_per_mwh", **{"class": "one"}) == pytest.approx(one, abs=1e-3)
    assert column(found.table, "rate_per_mwh", **{"class": "two"}) == pytest.approx(two, abs=1e-3)
    assert "has changed since 2016-01 was settled" in found.notes[0]


def test_a_generators_rounded_cent_does_not_fall_on_its_standby_draw(tmp_path):
    meters = {
        "plant": ("a", during(at("01-03 03"), 0.01, -1234.567)),
        "town": ("b", during(at("01-05 12"), 5000, 2000)),
    }
    site = star(tmp_path, meters, {"a": 6, "b": 4})
    site.write("tariffs/t.toml", "edition = 2\n" + tariff("average", "amp_mile_peak"))
    site.settle()
    table = api.factors(site.root, JANUARY).table.filter(meter_id="plant")
    # It uses 12.34567% of its line. Its 10 Wh are at no peak, so they cost nothing.
    expected = {"injection": -4464 * 0.1234567 / (743 * 1.234567), "withdrawal": 0}
    assert dict(table["direction", "rate_per_mwh"].rows()) == pytest.approx(expected, abs=1e-3)


def test_a_years_true_up_and_a_second_pool_are_returned_too(tmp_path):
    months = [JANUARY, "2016-02"]
    site = Folder.small(tmp_path, months)
    site.append("site.toml", BANDS)
    site.remove("costs.csv")
    site.write(
        "assets.csv",
        "asset_id,pool,annual_cost\na,network,9e4\nb,line_connection,3e4\nc,,2e4\ntie,,0\n",
    )
    site.write("asset_branches.csv", "asset_id,branch_id\na,a\nb,b\nc,c\ntie,tie\n")
    rule = tariff("reconciled", more='peak_window = "year"')
    site.write("tariffs/t.toml", f"edition = 2\nyear_starts = 3\n{rule}")
    site.settle(*months)
    api.factors(site.root, *months, out="rates/t.csv")
    collected = "SELECT pot, sum(collected)::DOUBLE FROM billing.owner_revenue GROUP BY 1"
    billed = dict(site.rows(collected))
    site.write("tariffs/t.toml", on_own_table())
    site.settle(*months)
    assert billed.keys() == {"network", "line_connection"}
    assert dict(site.rows(collected)) == pytest.approx(billed, abs=0.011)


def test_a_site_in_pieces_gives_the_same_table(tmp_path):
    sites = [write_feeders(tmp_path / name) for name in ("whole", "cut")]
    for site in sites:
        site.append("site.toml", BANDS)
        site.write("tariffs/t.toml", tariff("zbus", "tracing"))
        site.write("tariffs/later.toml", tariff("tracing", "dam", id="later", start="2016-01-13"))
    sites[0].settle()
    settle_cut(sites[1], 2000, most_readings=100)
    for method in ("allocated", "substitution"):
        whole, cut = (api.factors(site.root, JANUARY, method=method).table for site in sites)
        assert_frame_equal(whole, cut, rel_tol=1e-6, abs_tol=1e-6)


def test_on_an_unbalanced_network_classes_are_the_voltage_levels(village_site):
    table = api.factors(village_site.root, JANUARY, large_injection_kw=1000).table
    assert set(table["class"]) == {"11 kV", "3.3 kV", "0.4 kV", "0.208 kV"}
    supply_mwh = village_site.value("SELECT sum(supply_mw) FROM grid.system_intervals")
    assert (table["mwh"] * table["loss_factor"]).sum() == pytest.approx(supply_mwh, rel=1e-7)
    revenue = table["mwh"] * table["rate_per_mwh"] + table["mvarh"] * table["rate_per_mvarh"]
    billed = village_site.value("SELECT sum(network)::DOUBLE FROM analysis.account_bills")
    assert revenue.sum() == pytest.approx(billed, abs=0.005)


def test_an_absurd_factor_is_held_and_the_rest_still_adds_up(site):
    # The shop is a lamp at the end of a leaking cable, whose whole loss tracing gives it.
    site.edit("network/2016-01-01/lines.csv", "rating_a", "rating_a,g_us")
    site.edit("network/2016-01-01/lines.csv", "c,2,4,3,2.5,100", "c,2,4,3,2.5,100,10")
    lamp = pl.when(meter_id="shop").then(0.001).otherwise(1)
    site.write(
        "inbox/meter/2016-01.parquet", readings().with_columns(pl.col("kwh", "kvarh") * lamp)
    )
    site.write("tariffs/t.toml", tariff("tracing", "postage_energy"))
    site.settle()
    found = api.factors(site.root, JANUARY, meters=["shop"])
    assert column(found.table, "loss_factor", meter_id="shop") == {"other": 2}
    assert "withdrawal of meter shop in other" in found.notes[0]
    supply_mwh = site.value("SELECT sum(supply_mw) FROM grid.system_intervals")
    assert (found.table["mwh"] * found.table["loss_factor"]).sum() == pytest.approx(supply_mwh)


def test_the_command_publishes_a_table_whose_lineage_outlasts_pruning(small, tmp_path):
    site = small.copy(tmp_path / "a [site]")
    classes = f"007,mill,3,load,{FORMULA}\nshop,shop,4,load,{MARKUP}\npv,farm,3,generator,\n"
    site.write("meters.csv", f"meter_id,account_id,bus_id,kind,class\n{classes}")
    first_run = site.value("SELECT run_id FROM lineage.runs")
    output = site.ok("factors", "--month", JANUARY, "--out", "rates/t.csv")
    assert "after a loss surplus" in output
    assert "injection of class 20 kV in night" in output
    path = site.root / "rates/t.csv"
    written = pl.read_csv(path.read_bytes())
    assert f"\n'{FORMULA}," in path.read_text()
    statement = path.with_suffix(".html").read_text()
    assert MARKUP not in statement
    assert first_run in statement
    with dg.DagsterInstance.from_config(str(site.root / ".dagster")) as instance:
        event = instance.get_latest_materialization_event(dg.AssetKey("factors_and_rates"))
    assert event.asset_materialization.metadata["runs"].value == {JANUARY: first_run}

    averaged = site.write("averaged.toml", on_own_table())
    gains = api.compare(site.root, JANUARY, tariffs=[averaged]).by_class
    assert set(gains["class"]) == {FORMULA, MARKUP, "20 kV"}
    site.write("tariffs/t.toml", on_own_table('scale = "revenue"'))
    site.settle()
    assert (
        site.value("SELECT collected - cost FROM billing.reconciliation WHERE pot = 'network'") == 0
    )
    site.ok("prune")
    site.ok("audit")
    assert site.rows(
        "SELECT t.sha256, t.method, source.run_id, count(*) FROM lineage.input_files "
        "JOIN planning.rate_tables AS t USING (path, sha256) "
        "JOIN planning.rate_table_runs AS source USING (table_id) "
        "JOIN lineage.runs ON runs.run_id = source.run_id "
        "JOIN planning.rates USING (table_id) GROUP BY ALL"
    ) == [(file_digest(path), "allocated", first_run, written.height)]

    # A year that was billed on a table has no methods of its own to average.
    with pytest.raises(SettlementError, match="--tariff"):
        api.factors(site.root, JANUARY)
    shadow = api.factors(site.root, JANUARY, tariff=small.root / "tariffs/t.toml").table
    assert shadow["rate_per_mwh"].to_list() == written["rate_per_mwh"].to_list()

    site.append("rates/t.csv", "# edited\n")
    code, _ = site.cli("factors", "--month", JANUARY, "--out", path)
    assert "It was edited" in code


def test_the_asset_does_nothing_in_a_job_that_gives_it_no_months(small):
    result = site_definitions(small.root).resolve_job_def("factors").execute_in_process()
    assert result.success
    assert not result.get_asset_materialization_events()


def test_months_in_format_1_give_factors(tmp_path):
    zipfile.ZipFile(REPOSITORY / "tests/stored/format_1.zip").extractall(tmp_path)
    site = Folder(tmp_path)
    found = api.factors(site.root, JANUARY, out="rates/t.xlsx")
    supply_mwh = site.value(
        "SELECT sum(supply_mw) FROM grid.system_intervals WHERE month = '2016-01-01'"
    )
    assert (found.table["mwh"] * found.table["loss_factor"]).sum() == pytest.approx(supply_mwh)
    by_substitution = api.factors(site.root, JANUARY, method="substitution").table
    assert by_substitution["loss_factor"].drop_nulls().is_between(0.9, 1.3).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "marginl"}, "Did you mean 'marginal'"),
        ({"cap": 1.1}, "Only marginal factors"),
        ({"method": "marginal", "cap": 0.1}, "from 1 to 2"),
        ({"meters": ["nobody"]}, "no meter nobody"),
        ({"to": "2016-02"}, "2016-02 has not been settled"),
        ({"out": "rates/t.txt"}, "End its name in .csv"),
        ({"out": "{site}/meters.csv"}, "not written by"),
        ({"out": "{site}/inbox/meter/t.csv"}, "not for such a table"),
    ],
)
def test_a_faulty_choice_is_refused(small, options, message):
    if "out" in options:
        options = {"out": options["out"].format(site=small.root)}
    with pytest.raises(SettlementError, match=message):
        api.factors(small.root, JANUARY, **options)
