"""A site on an OpenDSS model, from its files to its bills."""

import shutil

import numpy as np
import polars as pl
import pytest

from gridsettle import api
from gridsettle.analysis import explain
from gridsettle.stages.allocation import usage
from tests.opendss_peer import VILLAGE, Peer
from tests.readers.reading import zipped
from tests.sites import FILES, NETWORK, Folder, instants, tariff
from tests.village import METERS, MODEL, village_mva, write_readings, write_village

JANUARY = ("--month", "2016-01")


@pytest.fixture
def unsettled(tmp_path):
    return write_village(tmp_path / "it's a [village]")


def at_hour(site, table, hour, columns):
    return site.rows(f"SELECT {columns} FROM {table} WHERE interval_start = ?", instants()[hour])


def peer_at(site, hour, scratch, *commands):
    """OpenDSS at one hour's loads, with the devices where the site published them."""
    peer = Peer(VILLAGE, scratch)
    peer.dss("set controlmode=off")
    peer.set_loads(village_mva()[:, hour])
    for device, position in at_hour(site, "grid.device_intervals", hour, "device_id, position"):
        if device == "capacitor.bank":
            peer.dss(f"edit {device} states=({position:.0f})")
        else:
            winding = 1 if device == "transformer.green" else 2
            peer.dss(f"edit {device} wdg={winding} tap={1 + position * 0.00625}")
    for command in commands:
        peer.dss(command)
    return peer


@pytest.mark.parametrize(
    ("hour", "commands"),
    [
        (18, []),
        (101, ["close line.tie 2", "open line.ridge 2"]),
        (201, []),
        (208, []),
        (301, ["edit vsource.east pu=1.03 r1=0 x1=1e-6 r0=0 x0=1e-6"]),
    ],
    ids=["controls", "switches", "taps", "capacitor", "supply voltage"],
)
def test_published_flows_agree_with_opendss(hour, commands, village_site, tmp_path):
    peer = peer_at(village_site, hour, tmp_path, *commands)
    ((loss_mw,),) = at_hour(village_site, "grid.system_intervals", hour, "loss_mw")
    assert loss_mw == pytest.approx(peer.step(), rel=1e-4)
    expected = dict(
        zip(peer.dss.Circuit.AllNodeNames(), peer.dss.Circuit.AllBusMagPu(), strict=True)
    )
    nodes = at_hour(village_site, "grid.node_intervals", hour, "bus_id, phase, vm_pu")
    found = {f"{bus_id}.{'abcn'.index(phase) + 1}": vm_pu for bus_id, phase, vm_pu in nodes}
    assert found == pytest.approx(expected, abs=1e-6)


def test_devices_follow_scada_where_there_is_any_and_else_their_controls(village_site):
    def device(name, hours):
        query = "SELECT source, position FROM grid.device_intervals WHERE device_id = ?"
        return village_site.rows(f"{query} ORDER BY interval_start", name)[hours]

    before, *measured, after = device("transformer.boost_a", slice(199, 203))
    assert measured == [("scada", -9)] * 2
    assert (before[0], after[0]) == ("control", "control") and after[1] > -5
    assert device("transformer.green", slice(200, 203)) == [("scada", 4)] * 2 + [("model", 0)]
    assert device("capacitor.bank", slice(207, 209)) == [("scada", 0)] * 2
    assert {source for source, _ in device("transformer.boost_b", slice(None))} == {"control"}


def test_scada_is_compared_with_the_most_loaded_conductor(village_site, tmp_path):
    peer = peer_at(village_site, 400, tmp_path)
    peer.step()
    street_a = np.abs(peer.currents_a("line.street")[:4]).max()
    rows = at_hour(village_site, "grid.scada_comparison", 400, "tag, computed, deviation_percent")
    assert min(rows) == ("amps", pytest.approx(street_a), pytest.approx((100 - street_a) / 2.1))


def test_loss_charges_follow_from_the_published_factors_of_each_meter(village_site):
    rows = village_site.rows(
        """SELECT any_value(amount)::DOUBLE, sum(price_per_mwh * loss_factor_p * kwh) / 1000
        FROM metering.intervals
        JOIN grid.meter_intervals USING (meter_id, interval_start)
        JOIN metering.prices USING (interval_start)
        JOIN (FROM billing.charges WHERE component = 'loss_active') USING (meter_id)
        GROUP BY meter_id"""
    )
    billed, by_hand = np.array(rows).T
    assert billed.size == len(METERS)
    assert billed == pytest.approx(by_hand, abs=0.011)
    assert village_site.rows("SELECT DISTINCT difference FROM billing.reconciliation") == [(0,)]
    factor = dict(at_hour(village_site, "grid.meter_intervals", 18, "meter_id, loss_factor_p"))
    assert factor["lamp"] > factor["shop"] > factor["roof"], "one bus, and three sets of phases"


def test_a_stored_month_is_allocated_as_a_fresh_one_is(village_site, unsettled, tmp_path):
    """Only the tariff changes, so the grid and the loss factors are read back."""
    stored = village_site.copy(tmp_path / "stored")
    for site in (stored, unsettled):
        site.write("tariffs/t.toml", tariff("reconciled", "amp_mile_peak"))
    assert stored.settle().stages["sensitivities"].reused
    unsettled.settle()
    assert stored.charges() == unsettled.charges()
    stored.ok("issue", *JANUARY)
    assert "is verified" in stored.ok("verify", *JANUARY)


def test_explain_takes_an_account_apart_by_meter_or_as_a_whole(village_site, monkeypatch):
    def by_branch():
        branches = api.explain(village_site.root, "2016-01", account="parish").branches
        rest = branches.filter(pl.col("branch_id").is_null())["amount"]
        assert rest.abs().max() < 0.1, "the branches account for the bill, but for their rounding"
        shares = branches.drop_nulls("branch_id").group_by("branch_id").agg(pl.col("share").sum())
        return set(branches["meter_id"]), dict(shares.rows())

    meters, apart = by_branch()
    monkeypatch.setattr(explain, "MOST_SOLVES", 0)
    nobody, together = by_branch()
    assert (len(meters), nobody) == (6, {None})
    for branch_id in ("line.street", "transformer.green", "line.trunk"):
        assert together[branch_id] == pytest.approx(apart[branch_id], abs=1e-4)


def test_compare_and_export_work(village_site, tmp_path):
    site = village_site.copy(tmp_path / "copy")
    other = site.write("zcam.toml", tariff("zbus", "zcam", id="zcam"))
    found = api.compare(site.root, "2016-01", tariffs=[other], without="wind")
    losses = found.effects.filter(measure="losses_mwh").row(0, named=True)
    assert losses["reference"] > losses["actual"], "the wind farm is near the town"
    assert abs(found.by_account.filter(case="zcam")["change"].sum()) <= 0.01
    api.export(site.root, "2016-01", tmp_path / "rates.parquet", rates=True)
    energy = dict(pl.read_parquet(tmp_path / "rates.parquet")["bus_id", "energy_mwh"].rows())
    at_pole = [row[1] == "pole" for row in METERS.values()]
    assert energy["pole"] == pytest.approx(np.abs(village_mva()[at_pole].real.sum(axis=0)).sum())


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        (
            "meters.csv",
            "house,load,",
            "house,load,an",
            ["house (bus house, phases an)", "no phase a: it has b, n", "Correct its phases"],
        ),
        ("meters.csv", "A-N", "L1", ["Meter lamp cannot have the phases 'L1'", "like an or abcn"]),
        ("meters.csv", "phases", "phase", ["'phase' is not read", "headed phases"]),
        (
            "meters.csv",
            "load,ac",
            "load,an",
            ["kiln (bus mill", "floating neutral", "transformer.station", "like ab or abc"],
        ),
        (
            MODEL,
            "box.1.2.3.4) conns",
            "box.1.2.3.5) conns",
            ["floating neutral", "transformer.green", "star point"],
        ),
        (
            MODEL,
            "(farm.3.0,",
            "(farm.3.4,",
            ["(bus barn", "floating neutral", "transformer.farm", "on the primary side too"],
        ),
        (
            MODEL,
            "linecode=drop length=0.04",
            "linecode=drop length=4",
            ["voltage collapses at bus house", "across line.house", "to it is house", "impedance"],
        ),
        (MODEL, "Open Line.tie 2", "Open Line.spur 2", ["barn (bus barn", "de-energised"]),
        ("inbox/scada/2016-01.csv", "-9", "-19", ["transformer.boost_a", "has -16 to 16"]),
        ("scada_tags.csv", "line.tie", "line.tye", ["'line.tye', which is not a switch"]),
        ("tariffs/t.toml", "amp_mile_hourly", "vpx", ["vpx cannot", "Use tracing"]),
    ],
)
def test_a_refusal_names_the_element_and_the_remedy(unsettled, name, old, new, words):
    unsettled.edit(name, old, new)
    refusal = unsettled.refusal()
    assert [word for word in words if word not in refusal] == [], refusal


def test_a_meter_without_energy_on_a_missing_phase_is_only_flagged(unsettled):
    unsettled.edit("meters.csv", "house,load,", "house,load,an")
    write_readings(unsettled, village_mva() * [[name != "house"] for name in METERS])
    unsettled.settle()
    assert unsettled.rows("SELECT element_id FROM metering.flags WHERE flag = 'unknown_bus'") == [
        ("house",)
    ]
    factors = "SELECT count(loss_factor_p) FROM grid.meter_intervals WHERE meter_id = 'house'"
    assert unsettled.value(factors) == 0


def test_a_new_model_may_start_within_the_month(village_site, unsettled, tmp_path):
    extension = "New Line.barn2 bus1=barn.1.2 bus2=annex.1.2 linecode=drop length=0.03 units=km"
    later = VILLAGE.read_text().replace("Set VoltageBases", f"{extension}\nSet VoltageBases")
    unsettled.write("network/2016-01-21/master.dss", later.replace("length=7", "length=5"))
    unsettled.append("costs.csv", "line.barn2,10\n")
    unsettled.settle()
    ((before,),) = at_hour(unsettled, "grid.system_intervals", 479, "loss_mw")
    ((after,),) = at_hour(unsettled, "grid.system_intervals", 480, "loss_mw")
    assert [(pytest.approx(before),)] == at_hour(
        village_site, "grid.system_intervals", 479, "loss_mw"
    )
    shorter = peer_at(unsettled, 480, tmp_path, "edit line.trunk length=5")
    assert after == pytest.approx(shorter.step(), rel=1e-4)
    live = "SELECT count(*) FROM grid.bus_intervals WHERE bus_id = 'annex' AND vm_pu > 0"
    assert unsettled.value(live) == 744 - 480


def test_a_month_is_balanced_or_unbalanced_throughout(site):
    site.write("network/2016-01-21/master.dss", VILLAGE.read_text())
    assert "on the first of a month" in site.refusal()


def test_a_link_out_of_the_model_is_not_followed(unsettled, tmp_path):
    (tmp_path / "elsewhere.dss").write_text("! not the model's")
    (unsettled.root / MODEL).with_name("more.dss").symlink_to(tmp_path / "elsewhere.dss")
    assert "more.dss: It is a link to a file outside" in unsettled.refusal()


def test_a_balanced_site_has_the_same_bills_as_an_opendss_model(settled, site):
    lines = pl.read_csv(FILES[f"{NETWORK}/lines.csv"].encode()).rows()
    for name in [name for name in FILES if name.startswith(NETWORK)]:
        site.remove(name)
    script = [
        "New Circuit.small basekv=20 bus1=1 r1=0 x1=1e-5 r0=0 x0=1e-5",
        *(
            f"New Line.{name} bus1={near} bus2={far} r1={r} x1={x} c1=0 c0=0 normamps={rating}"
            for name, near, far, r, x, rating in lines
        ),
        "Open Line.tie 2",
    ]
    site.write(MODEL, "\n".join(script))
    header, *costs = FILES["costs.csv"].splitlines()
    site.write("costs.csv", "\n".join([header, *(f"line.{row}" for row in costs)]))
    site.settle()
    assert site.charges() == settled.charges()


def test_the_residual_shape_recovers_the_load_that_opendss_was_given(unsettled, tmp_path):
    """Two meters of one shape are read by the month, and both sources by the hour."""
    mva = village_mva()
    names = list(METERS)
    town, dairy = names.index("town"), names.index("dairy")
    mva[town] = mva[town].real * (1 + 0.75j)
    mva[dairy] = mva[town] / 4
    peer = Peer(VILLAGE, tmp_path)
    peer.follow(mva)
    supplied = {"grid": [], "east": []}
    for _ in range(744):
        peer.step()
        supplied["grid"].append(-peer.side_kw("vsource.source")[0])
        supplied["east"].append(-peer.side_kw("vsource.east")[0])

    for name in ("scada_tags.csv", "inbox/scada/2016-01.csv"):
        unsettled.remove(name)
    by_month = pl.col("meter_id").is_in(["town", "dairy"])
    write_readings(unsettled, mva)
    hourly = pl.read_parquet(unsettled.root / "inbox/meter/2016-01.parquet", glob=False)
    unsettled.write("inbox/meter/2016-01.parquet", hourly.filter(~by_month))
    monthly = hourly.filter(by_month).group_by("meter_id").agg(pl.col("kwh").sum())
    dates = {
        "interval_start": pl.lit("2016-01-01 00:00"),
        "interval_end": pl.lit("2016-02-01 00:00"),
    }
    unsettled.write("inbox/meter/monthly.csv", monthly.with_columns(**dates))
    heads = pl.DataFrame({"interval_start": instants(), **supplied})
    heads = heads.unpivot(index="interval_start", variable_name="meter_id", value_name="kwh")
    unsettled.write("inbox/meter/heads.parquet", heads)
    meters = pl.read_csv((unsettled.root / "meters.csv").read_bytes()).with_columns(
        profile=pl.when(by_month).then(pl.lit("residual")), power_factor=0.8
    )
    unsettled.write("meters.csv", meters)
    unsettled.append("meters.csv", "grid,up,grid,supply,,,\neast,up,east,supply,,,\n")

    assert unsettled.settle().failed_checks == []
    spread = "SELECT kwh FROM metering.intervals WHERE meter_id = 'town' ORDER BY interval_start"
    assert unsettled.frame(spread)["kwh"].to_numpy() == pytest.approx(
        1000 * mva[town].real, rel=1e-3
    )
    assert abs(unsettled.value("SELECT unaccounted_percent FROM grid.supply_balance")) < 0.01


def test_usage_tables_that_would_take_hours_are_refused_and_the_month_is_published(
    unsettled, monkeypatch
):
    monkeypatch.setattr(usage, "MOST_SOLVES", 1000)
    assert "would be hours of work" in unsettled.settle().failed_stages["usage"]
    assert unsettled.charges()


def test_a_site_drafted_from_a_zipped_model_gives_the_same_bills(village_site, tmp_path):
    archive = tmp_path / "village.zip"
    archive.write_bytes(zipped(**{"Village/Master.DSS": VILLAGE.read_text()}))
    site = Folder(tmp_path / "drafted")
    site.ok("init", "--network", archive)
    (network,) = (site.root / "network").iterdir()
    network.rename(network.with_name("2016-01-01" + network.suffix))
    shutil.rmtree(site.root / "tariffs")
    for name in ("tariffs", "inbox"):
        shutil.copytree(village_site.root / name, site.root / name, dirs_exist_ok=True)
    for name in ("site.toml", "scada_tags.csv"):
        shutil.copy(village_site.root / name, site.root)
    site.write("meters.csv", (site.root / "meters.csv").read_text().replace("load.", ""))
    assert "annual_cost" in site.refusal(), "the costs are left for a person to fill in"
    shutil.copy(village_site.root / "costs.csv", site.root)
    site.settle()
    by_meter = "SELECT meter_id, sum(amount)::DOUBLE FROM billing.charges GROUP BY ALL"
    # The accounts differ, and with them who gets an odd cent.
    assert dict(site.rows(by_meter)) == pytest.approx(dict(village_site.rows(by_meter)), abs=0.05)
