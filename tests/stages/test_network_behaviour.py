"""Reactive limits, unmetered demand, impossible solutions and SCADA taps, in a site's month."""

import re
import shutil

import numpy as np
import polars as pl
import pytest

from gridsettle.errors import SettlementError
from gridsettle.grid.solve import power_flow
from gridsettle.periods import Month
from gridsettle.stages.grid.outputs import PowerFlowOutput
from tests.sites import NETWORK, Folder, instants, tariff
from tests.village import METERS, village_mva, write_readings, write_village

LINES = "branch_id,from_bus,to_bus,r_ohm,x_ohm,rating_a\n"
REGULATORS = "regulator_id,bus_id,vm_pu,min_q_mvar,max_q_mvar\n"


def steady_site(root, meters, **tables):
    """Buses 1 - 2 - 3 at 20 kV. `meters` has the bus, kind and constant MVA of each, by id."""
    site = Folder.small(root)
    site.remove(f"{NETWORK}/switches.csv")
    model = {
        "buses": "bus_id,nominal_kv\n1,20\n2,20\n3,20\n",
        "lines": LINES + "a,1,2,2,4,600\nb,2,3,0.2,0.4,600\n",
    }
    for kind, text in (model | tables).items():
        site.write(f"{NETWORK}/{kind}.csv", text)
    site.write("costs.csv", "branch_id,annual_cost\na,8784\nb,8784\n")
    rows = (f"{name},{name},{bus},{kind}\n" for name, (bus, kind, _) in meters.items())
    site.write("meters.csv", "meter_id,account_id,bus_id,kind\n" + "".join(rows))
    hours = instants().to_frame("interval_start")
    readings = (
        hours.with_columns(meter_id=pl.lit(name), kwh=1e3 * mva.real, kvarh=1e3 * mva.imag)
        for name, (*_, mva) in meters.items()
    )
    site.write("inbox/meter/2016-01.parquet", pl.concat(readings))
    return site


def solve(site):
    """Return the month's grid, and the checks of its power flow by name."""
    with site.open() as workspace:
        run = workspace.begin(Month(2016, 1))
        checks = {check.name: check for check in run.passed("power_flow").checks}
        (piece,) = run.output(PowerFlowOutput).pieces()
        return piece.solve(workspace.store).grid, checks


def refusal(site):
    with pytest.raises(SettlementError) as caught:
        solve(site)
    return str(caught.value)


def test_a_generator_s_metered_kvarh_does_not_add_to_its_limit(tmp_path):
    meters = {"gen": (2, "generator", -2 - 2j), "load": (3, "load", 8 + 4j)}
    site = steady_site(tmp_path, meters, regulators=REGULATORS + "g,2,1,-2,2\n")
    site.write("tariffs/t.toml", tariff("marginal", "postage_energy"))
    site.settle()
    loss_kw = site.value("SELECT 1000 * avg(loss_mw) FROM grid.system_intervals")
    assert loss_kw == pytest.approx(275.07, abs=0.005)
    # More of that reading would move nothing, so it has no price. A load's there would.
    factor = "SELECT max(loss_factor_q) FROM grid.{}_intervals WHERE {}"
    assert site.value(factor.format("meter", "meter_id = 'gen'")) == 0
    assert site.value(factor.format("bus", "bus_id = '2'")) > 0.02
    charged = "SELECT account_id FROM billing.charges WHERE component = 'loss_reactive' AND amount"
    assert site.rows(f"{charged} <> 0") == [("load",)]


def test_edition_2_s_zbus_charges_a_generator_at_its_limit_for_its_metered_kvarh(tmp_path):
    """At the limit it is like a generator without control that gives as much."""
    meters = {"gen": (2, "generator", -2 - 2j), "load": (3, "load", 8 + 4j)}
    limited = steady_site(tmp_path / "a", meters, regulators=REGULATORS + "g,2,1,-2,2\n")
    plain = steady_site(tmp_path / "b", meters)
    amounts = []
    for site in (limited, plain):
        site.write("tariffs/t.toml", "edition = 2\n" + tariff("zbus", "postage_energy"))
        site.settle()
        amounts.append(site.rows("SELECT amount FROM billing.charges WHERE component = 'loss_use'"))
    assert amounts[0] == amounts[1] and len(amounts[0]) == 2


def test_other_meters_on_a_generator_s_bus_keep_their_kvarh(tmp_path):
    meters = {
        "g": (2, "generator", -2 - 1j),
        "solar": (2, "generator", -1 - 0.5j),
        "load": (2, "load", 9 + 4j),
    }
    grid, _ = solve(steady_site(tmp_path, meters, regulators=REGULATORS + "g,2,1,-2,2\n"))
    into_far_end = grid.operating_points(np.array([0])).side_power_mva[2, 0]
    assert -into_far_end == pytest.approx(6 + (4 - 0.5 - 2) * 1j)


def test_demand_in_the_model_is_reported_and_is_no_loss(tmp_path):
    tables = {
        "wards": "ward_id,bus_id,p_mw\nneighbour,1,2\n",
        "shunts": "shunt_id,bus_id,q_mvar,p_mw,is_demand\nkiln,1,0,3,true\nbank,1,-1,0.01,\n",
    }
    grid, checks = solve(steady_site(tmp_path, {"load": (1, "load", 1 + 0j)}, **tables))
    assert grid.system_flows().loss_mw == pytest.approx(0.01)
    assert grid.system_flows().supply_mw == pytest.approx(6.01)
    check = checks["all_demand_metered"]
    assert not check.passed
    assert check.detail.startswith("3,720.000 MWh goes to neighbour, the shunt at bus 1")


def test_a_bus_far_above_its_range_is_refused(tmp_path):
    # Through 4.4 ohms, a capacitor of 13.3 ohms raises the voltage by about a half.
    shunts = "shunt_id,bus_id,q_mvar\nbank,3,-30\n"
    site = steady_site(tmp_path, {"load": (3, "load", 0.01 + 0j)}, shunts=shunts)
    assert "puts bus 3 at 1.45 pu at 2016-01-01 00:00+01:00" in refusal(site)


def test_one_phase_far_below_its_range_is_refused(tmp_path):
    site = write_village(tmp_path)
    mva = village_mva()
    mva[list(METERS).index("lamp"), 5] = 0.075
    write_readings(site, mva)
    assert re.search(r"puts bus pole at 0\.5\d pu at 2016-01-01 05:00\+01:00", refusal(site))


def test_an_unstable_solution_is_refused_with_its_bus(tmp_path, monkeypatch):
    def past_the_limit(*arguments):
        held_pu = arguments[-1]
        return np.vstack([np.full((2, held_pu.shape[1]), np.exp(3j)), held_pu])

    monkeypatch.setattr(power_flow, "_first_guess", past_the_limit)
    monkeypatch.setattr(power_flow, "_flat_start", past_the_limit)
    regulators = REGULATORS + "g,2,1,,\n"
    site = steady_site(tmp_path, {"gen": (2, "generator", -5 + 0j)}, regulators=regulators)
    problem = refusal(site)
    assert "at 2016-01-01 00:00+01:00 finds only an unstable solution" in problem
    assert re.search("Bus [23] is at 1.00 pu", problem)


@pytest.fixture
def tapped(tmp_path):
    """Branch b is an impedance with three steps, and SCADA moves it on the 11th."""
    site = steady_site(
        tmp_path,
        {"load": (1, "load", 1 + 0j)},
        lines=LINES + "a,1,2,2,4,600\n",
        impedances="branch_id,from_bus,to_bus,r_pu,x_pu,rating_mva,ratio\nb,2,3,0,1,10,1.02\n",
        tap_steps="branch_id,position,ratio\nb,1,0.8\nb,2,1.02\nb,3,1.25\n",
    )
    site.write("scada_tags.csv", "tag,measures,element_id\nT,tap_position,b\n")
    site.write("inbox/scada/a.csv", "tag,timestamp,value\nT,2016-01-11 00:00,3\n")
    return site


def test_a_measured_tap_acts_on_an_impedance(tapped):
    grid, _ = solve(tapped)
    assert grid.voltage_pu[2, [239, 240]] == pytest.approx([1 / 1.02, 0.8])


def test_a_tap_that_cannot_act_is_refused(tapped):
    tapped.edit("inbox/scada/a.csv", ",3", ",4")
    assert "puts b on tap 4 at 2016-01-11 00:00+01:00, which is not among" in refusal(tapped)

    later = shutil.copytree(tapped.root / NETWORK, tapped.root / "network/2016-01-05")
    (later / "tap_steps.csv").unlink()
    assert "the model then in force gives it no tap changer" in refusal(tapped)

    tapped.edit("scada_tags.csv", ",b", ",a")
    assert "'a', which is not a transformer with a tap changer" in refusal(tapped)
