"""A site's results must not depend on how its month was cut."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from gridsettle import api
from gridsettle.allocation.registry import LOSS_METHODS, NETWORK_METHODS
from gridsettle.report import figures, pages
from gridsettle.stages import long_tables
from gridsettle.stages.grid import cutting, piece_energy, recent
from tests.sites import FILES, NETWORK, Folder, instants, readings, tariff
from tests.village import write_village

JANUARY = "2016-01"
# Each feeder's load, against that of the small site. The last has no meter.
FEEDERS = {"n": 1.0, "s": 2.3, "w": 0.6, "x": 0}
MOVED = "2016-01-20T00:00+01:00"
TAGS = """tag,measures,element_id,unit,stale_after_minutes
north,switch_state,n/sb,,
tie,switch_state,s/st,,
held,supply_voltage,w/1,pu,120
volts,bus_voltage,s/3,kV,120
amps,branch_current,w/a,A,120
"""
# The north's supply fails ten minutes into an hour, in which the south's tie is closed as briefly.
SAMPLES = """tag,timestamp,value
north,2016-01-01T00:00+01:00,1
tie,2016-01-01T00:00+01:00,0
north,2016-01-25T05:10+01:00,0
tie,2016-01-25T05:20+01:00,1
tie,2016-01-25T05:30+01:00,0
north,2016-01-25T06:00+01:00,1
held,2016-01-15T10:00+01:00,1.03
volts,2016-01-29T10:00+01:00,19.5
amps,2016-01-02T10:00+01:00,30
"""
TABLES = {
    "grid.branch_intervals": "branch_id, interval_start",
    "grid.bus_intervals": "bus_id, interval_start",
    "grid.node_intervals": "bus_id, phase, interval_start",
    "grid.meter_intervals": "meter_id, interval_start",
    "grid.device_intervals": "device_id, interval_start",
    "grid.system_intervals": "interval_start",
    "grid.scada_comparison": "tag, interval_start",
    "metering.flags": "ALL",
}


def write_feeders(root):
    """Separate feeders, whose meters are in an order that has nothing to do with them."""
    site = Folder.small(root)
    ids = pl.col(r"^(.*_id|.*_bus)$")
    for name in [name for name in FILES if name.startswith(NETWORK)] + ["costs.csv"]:
        table = pl.read_csv(FILES[name].encode(), infer_schema=False)
        site.write(
            name, pl.concat(table.with_columns(ids.str.replace("^", f"{at}/")) for at in FEEDERS)
        )
    rows = ["meter_id,account_id,bus_id,kind,valid_from,valid_to"]
    delivered = []
    for hours_later, (at, scale) in enumerate(list(FEEDERS.items())[:-1]):
        rows += [f"007{at},mill,{at}/3,load,,", f"pv{at},farm {at},{at}/3,generator,,"]
        later = pl.col("kwh", "kvarh").gather((pl.int_range(pl.len()) + 5 * hours_later) % 744)
        delivered.append(
            readings().with_columns(
                (later.over("meter_id") * scale).round(3), pl.col("meter_id") + at
            )
        )
    rows += [
        "shopn,shop,n/4,load,,",
        f"shops,first,s/4,load,,{MOVED}",
        f"shops,second,s/4,load,{MOVED},",
        f"shopw,nomad,w/4,load,,{MOVED}",
        f"shopw,nomad,n/2,load,{MOVED},",
    ]
    site.write("meters.csv", "\n".join(rows))
    site.write(f"inbox/meter/{JANUARY}.parquet", pl.concat(delivered))
    site.write("scada_tags.csv", TAGS)
    site.write("inbox/scada/samples.csv", SAMPLES)
    return site


def settle_cut(site, piece_values, most_readings=piece_energy.MOST_READINGS):
    """Settle with tiny pieces, and return the edges of each section's blocks."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cutting, "PIECE_VALUES", piece_values)
        patch.setattr(piece_energy, "MOST_READINGS", most_readings)
        patch.setattr(long_tables, "PART_ROWS", 1500)
        sections = site.settle().stages["power_flow"].facts["sections"]
    assert all(bool(section["energy"]) == (most_readings == 0) for section in sections)
    return [section["edges"] for section in sections]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    site = write_feeders(tmp_path_factory.mktemp("whole"))
    assert settle_cut(site, cutting.PIECE_VALUES) == [[0, 744]]
    return site


@pytest.fixture(scope="module")
def cut(tmp_path_factory):
    site = write_feeders(tmp_path_factory.mktemp("cut"))
    edges = settle_cut(site, 2000, most_readings=100)
    assert edges == [[0, 384, 744], [0, 384, 744], [0, 264, 504, 744]]
    return site


def assert_alike(first, second):
    # The published quantities have seven digits, and a power flow's own tolerance is 1e-9.
    assert_frame_equal(first, second, rel_tol=1e-6, abs_tol=1e-7)


def assert_same_tables(first, second):
    for table, key in TABLES.items():
        assert_alike(*(site.frame(f"FROM {table} ORDER BY {key}") for site in (first, second)))


def assert_same_bills(first, second, account):
    assert first.charges() == second.charges()
    explained = [api.explain(site.root, JANUARY, account=account) for site in (first, second)]
    assert_alike(*(explanation.branches for explanation in explained))
    assert_alike(*(explanation.peaks for explanation in explained))


def with_tariff(sites, text):
    for site in sites:
        site.write("tariffs/t.toml", text)
        site.settle()


def test_the_tables_are_the_same_and_an_outage_counts_for_the_whole_site(whole, cut):
    assert_same_tables(whole, cut)
    outages = cut.rows("SELECT element_id FROM metering.flags WHERE flag = 'partial_outage'")
    assert sorted(outages) == [("n/sb",), ("s/st",)]
    overloads = cut.rows("SELECT element_id FROM metering.flags WHERE flag = 'overload'")
    assert overloads == [("s/b",)]
    assert cut.value("SELECT count(DISTINCT tag) FROM grid.scada_comparison") == 2


def test_pieces_that_are_solved_again_give_the_same_bits(tmp_path, monkeypatch):
    def results(name):
        site = write_feeders(tmp_path / name)
        site.write("tariffs/t.toml", tariff("marginal", "amp_mile_hourly"))
        settle_cut(site, 2000, most_readings=100)
        return {name: stage.digest for name, stage in site.settle().stages.items()}

    from_scratch_files = results("kept")
    monkeypatch.setattr(recent, "MOST_SCRATCH_BYTES", 0)
    assert results("solved again") == from_scratch_files


def test_energy_that_is_stored_piece_by_piece_gives_the_same(whole, tmp_path):
    regrouped = write_feeders(tmp_path)
    assert len(settle_cut(regrouped, 2000, most_readings=0)) == 3
    # This method takes all of a section's blocks at once.
    with_tariff([whole, regrouped], tariff("marginal", "vpx"))
    assert_same_tables(whole, regrouped)
    assert_same_bills(whole, regrouped, "nomad")


LOSSES = list(LOSS_METHODS)
RULES = [(name, "") for name in NETWORK_METHODS] + [
    ("amp_mile_peak", "peak_count = 3"),
    ("amp_mile_peak", 'peak = "flow"\npeak_count = 2'),
    ("tracing", "top_hours_percent = 5\ngenerator_share = 0.3"),
]


@pytest.mark.parametrize(("place", "rule"), list(enumerate(RULES)), ids=[rule[0] for rule in RULES])
def test_every_method_bills_and_explains_the_same(whole, cut, place, rule):
    network, options = rule
    losses = LOSSES[place % len(LOSSES)]
    with_tariff([whole, cut], "edition = 2\n" + tariff(losses, network, more=options))
    assert_same_bills(whole, cut, "mill")


def test_two_versions_of_a_tariff_the_rates_and_the_usage_are_the_same(whole, cut, tmp_path):
    sites = [site.copy(tmp_path / name) for name, site in {"whole": whole, "cut": cut}.items()]
    for site in sites:
        later = tariff("zbus", "amp_mile_hourly", id="later", start="2016-01-13")
        site.write("tariffs/later.toml", later)
    with_tariff(sites, tariff("reconciled", "amp_mile_peak"))
    assert_same_bills(*sites, "second")
    assert_alike(*(api.bus_rates(site.root, JANUARY) for site in sites))
    for table in ("allocation.branch_shares", "allocation.generation_to_load"):
        assert_alike(*(site.frame(f"FROM {table} ORDER BY ALL") for site in sites))


def test_regulators_go_on_from_one_block_to_the_next(village_site, tmp_path):
    site = write_village(tmp_path)
    (edges,) = settle_cut(site, 10_000)
    assert len(edges) > 3
    assert_same_tables(village_site, site)
    assert_same_bills(village_site, site, site.value("SELECT min(account_id) FROM billing.charges"))


def test_the_report_of_a_large_site_says_what_it_leaves_out(cut, tmp_path, monkeypatch):
    def report():
        return api.report(cut.root, JANUARY, tmp_path / "report.html").read_text()

    assert all(text not in report() for text in ('id="drawn"', 'id="listed"'))
    monkeypatch.setattr(figures, "MOST_BUSES", 5)
    monkeypatch.setattr(pages, "MOST_ACCOUNTS", 2)
    page = report()
    assert "4 of its 16 buses" in page and '"s/3"' in page and '"n/3"' not in page
    assert "Only the 2 largest of 8 accounts" in page


def test_a_refusal_in_a_later_block_names_the_months_own_time(tmp_path):
    site = write_feeders(tmp_path)
    hour = instants()[700].isoformat()
    site.write(
        "inbox/meter/fix.csv", f"meter_id,interval_start,minutes,kwh\n007w,{hour},60,900000\n"
    )
    with pytest.raises(api.SettlementError, match=r"2016-01-30 04:00\+01:00.* 007w"):
        settle_cut(site, 2000, most_readings=100)
