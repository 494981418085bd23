import shutil

import pandapower as pp
import pandapower.networks as pn
import polars as pl
import pytest

from gridsettle.errors import SettlementError
from gridsettle.periods import Month
from gridsettle.stages.metering.scada import month_of_scada
from tests.sites import NETWORK, Folder, instants, readings

TAGS = "tag,measures,element_id,unit\n"


def with_samples(site, tags, *samples):
    site.write("scada_tags.csv", TAGS + tags)
    site.write("inbox/scada/a.csv", "\n".join(["tag,timestamp,value", *samples]))


def test_samples_are_time_weighted_until_they_are_stale_or_bad(site):
    with_samples(
        site,
        "U,bus_voltage,3,V\n",
        *("U,2015-12-31 23:30,19000", "U,2016-01-01 00:15,20000", "U,2016-01-01 03:00,19500"),
        *("U,2016-01-01 03:50,Comm Fail", "U,2016-01-01 04:30,19500", "X,2016-01-01 00:00,1"),
    )
    site.settle()
    assert site.rows(
        "SELECT value, round(coverage_percent) FROM metering.scada_intervals LIMIT 6"
    ) == [
        (19.75, 100),
        (20, 100),
        (None, 25),
        (19.5, 83),
        (None, 50),
        (19.5, 100),
    ]
    assert site.rows("SELECT meter_id, reason FROM metering.quarantine") == [("X", "unregistered")]
    assert site.rows("SELECT flag FROM metering.flags") == [("scada_missing",)]


def test_a_switch_holds_its_last_good_state_from_any_earlier_month(site):
    with_samples(
        site,
        "T,switch_state,st,double_point\n",
        "T,2014-05-05 10:00,2",
        "T,2016-01-05 00:00,0",
        "T,2016-01-11 00:20,OPEN",
    )
    site.settle()
    assert site.rows(
        "SELECT topology, count(*) FROM grid.system_intervals GROUP BY 1 ORDER BY 1"
    ) == [(1, 240), (2, 504)]


def test_an_outage_that_starts_and_ends_within_intervals(site):
    dark = (pl.col("meter_id") != "shop") & (pl.col("interval_start") == instants()[11])
    site.write(
        "inbox/meter/2016-01.parquet", readings().with_columns(pl.col("kwh", "kvarh") * ~dark)
    )
    with_samples(
        site,
        "B,switch_state,sb,\n",
        "B,2016-01-01 00:00,1",
        "B,2016-01-01 10:10,0",
        "B,2016-01-01 12:50,1",
    )
    site.settle()
    assert site.rows("SELECT bus_id, interval_start FROM grid.bus_intervals WHERE vm_pu = 0") == [
        ("3", instants()[11])
    ]
    assert site.rows("SELECT flag FROM metering.flags") == [("partial_outage",)] * 2


@pytest.mark.parametrize(
    ("tag", "value", "message"),
    [
        ("T,switch_state,nowhere,", 1, "'nowhere', which is not a switch"),
        ("T,switch_state,st,", 2, "neither 0 nor 1"),
        ("T,supply_voltage,1,V", 20, "gives 0.001 pu at bus 1"),
        ("T,supply_power,2,MW", 1, "not a supply bus"),
        ("T,supply_power,1,MWh", 1, "row 2: A supply_power point cannot have the unit 'MWh'"),
        ("T,meter_power,nobody,kW", 1, "meter nobody"),
    ],
)
def test_a_point_that_makes_no_sense_is_refused(site, tag, value, message):
    with_samples(site, tag, f"T,2016-01-01 00:00,{value}")
    assert message in site.refusal()


def test_unaccounted_energy_is_shown_billed_by_demand_and_checked(site, settled):
    supply = settled.frame(
        "SELECT interval_start, supply_mw, price_per_mwh FROM grid.system_intervals"
    )[:700]
    site.write(
        "scada_tags.csv",
        "tag,measures,element_id,unit,stale_after_minutes\nP,supply_power,1,kW,60\n",
    )

    def settle_with(extra_kw):
        site.write(
            "inbox/scada/a.parquet",
            supply.select(
                tag=pl.lit("P"),
                timestamp="interval_start",
                value=pl.col("supply_mw") * 1000 + extra_kw,
            ),
        )
        return [check.name for check in site.settle().failed_checks]

    assert settle_with(10) == []
    assert (
        site.frame("SELECT unaccounted_mw FROM grid.system_intervals").to_series().to_list()
        == [pytest.approx(0.01, abs=1e-8)] * 700 + [None] * 44
    )
    cost = 0.01 * supply["price_per_mwh"].sum()
    demand = readings().filter(pl.col("kwh") > 0).group_by("meter_id").agg(pl.col("kwh").sum())
    lines = dict(
        site.rows(
            "SELECT meter_id, amount::DOUBLE FROM billing.charges WHERE component = "
            "'unaccounted_energy'"
        )
    )
    assert lines == {
        meter: pytest.approx(cost * kwh / demand["kwh"].sum(), abs=0.01)
        for meter, kwh in demand.rows()
    }
    assert settle_with(-100) == ["unaccounted_energy_within_limit"]


def test_a_dated_network_changes_the_model_and_its_cost_in_mid_month(site, settled):
    shutil.copytree(site.root / NETWORK, site.root / "network/2016-01-11")
    site.append("network/2016-01-11/lines.csv", "new,1,3,1,1,300\n")
    site.append("costs.csv", "new,8784\n")
    site.settle()
    query = "SELECT loss_mw FROM grid.system_intervals ORDER BY interval_start"
    before, after = (one.frame(query).to_series() for one in (settled, site))
    assert after[:240].to_list() == pytest.approx(before[:240].to_list(), rel=1e-8)
    assert (after[240:] < before[240:] / 2).all()
    cost = "SELECT cost FROM billing.reconciliation WHERE pot = 'network'"
    assert site.value(cost) - settled.value(cost) == 504


def test_switching_taps_and_supply_voltage_match_pandapower_on_both_sides(tmp_path):
    net = pn.create_cigre_network_mv()
    tap = {
        "tap_side": "hv",
        "tap_neutral": 0,
        "tap_pos": 0,
        "tap_step_percent": 1.25,
        "tap_changer_type": "Ratio",
    }
    for column, value in tap.items():
        net.trafo[column] = value
    tie = net.switch.index[net.switch.name == "S1"][0]
    site = Folder.small(tmp_path)
    shutil.rmtree(tmp_path / NETWORK)
    site.write("network/2016-01-01.json", pp.to_json(net))
    site.write(
        "costs.csv",
        "branch_id,annual_cost\n"
        + "".join(f"{t}:{at},1000\n" for t in ("line", "trafo") for at in net[t].index),
    )
    site.write(
        "meters.csv",
        "meter_id,account_id,bus_id,kind\n007,a,10,load\nshop,b,13,load\npv,c,7,generator\n",
    )

    net.load = net.load.iloc[:0]
    loads = [pp.create_load(net, bus, 0) for bus in (10, 13, 7)]
    samples, expected = (
        ["S,2016-01-01 00:00,0", "S,2016-01-13 11:55,1", "T,2016-01-13 13:10,-2"],
        {},
    )
    for hour, closed, position, kv in (
        (299, False, 0, 111),
        (300, True, 0, 112),
        (301, True, -2, 113),
    ):
        start = instants()[hour]
        net.load.loc[loads, ["p_mw", "q_mvar"]] = (
            readings().filter(interval_start=start).select("kwh", "kvarh").to_numpy() / 1000
        )
        net.switch.loc[tie, "closed"], net.trafo.loc[0, "tap_pos"], net.ext_grid["vm_pu"] = (
            closed,
            position,
            kv / 110,
        )
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
        expected[start] = (
            net.res_bus.vm_pu.tolist(),
            net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum(),
        )
        measured = {
            "U": kv,
            "I": net.res_line.i_from_ka[0],
            "Q": net.res_trafo.q_hv_mvar[0],
            "V": net.res_bus.vm_pu[10] + 0.02,
        }
        samples += [f"{tag},{start},{value}" for tag, value in measured.items()]
    samples += [f"{tag},{instants()[302]},Stop" for tag in measured]
    tags = f"S,switch_state,switch:{tie},\nT,tap_position,trafo:0,\nU,supply_voltage,0,kV\n"
    with_samples(
        site,
        tags
        + "I,branch_current,line:0,kA\nQ,branch_reactive_power,trafo:0,Mvar\nV,bus_voltage,10,pu\n",
        *samples,
    )
    run = site.settle()

    for start, (vm_pu, loss_mw) in expected.items():
        found = site.frame(
            "SELECT vm_pu FROM grid.bus_intervals WHERE interval_start = ? ORDER BY bus_id::INT",
            start,
        )
        assert found["vm_pu"].to_list() == pytest.approx(vm_pu, abs=1e-6)
        assert site.value(
            "SELECT loss_mw FROM grid.system_intervals WHERE interval_start = ?", start
        ) == pytest.approx(loss_mw, rel=1e-4)
    assert run.stages["power_flow"].facts["topologies"] == 3
    worst = site.rows(
        "SELECT tag, round(max(abs(deviation_percent)), 4) FROM grid.scada_comparison GROUP BY "
        "1 ORDER BY 1"
    )
    assert worst == [("I", 0), ("Q", 0), ("V", 2)]
    assert [(check.name, "V by 2.00%" in check.detail) for check in run.failed_checks] == [
        ("scada_agrees_with_power_flow", True)
    ]


def test_a_files_unit_must_agree_with_the_tags(site):
    def stored_kv(unit, scale, own_unit):
        site.write("scada_tags.csv", f"{TAGS.strip()},scale\nU,bus_voltage,3,{unit},{scale}\n")
        site.write("inbox/scada/a.csv", f"tag,time,value,unit\nU,2016-01-01 00:00,20000,{own_unit}")
        with site.open() as workspace:
            return month_of_scada(workspace.begin(Month(2016, 1)).inputs).values.rows["value"][0]

    assert stored_kv("V", "", "V") == stored_kv("kV", 0.001, "V") == 20
    with pytest.raises(SettlementError, match=r"row 2: It gives U in V, and scada_tags.* kv"):
        stored_kv("kV", "", "V")
