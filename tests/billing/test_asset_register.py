"""The asset register. January has 744 of the year's 8,784 hours, so 8,784 a year is 744."""

from decimal import Decimal

import polars as pl
import pytest

from gridsettle.stages.allocation import usage
from tests.sites import readings, tariff

ASSETS = """\
asset_id,pool,kind,annual_cost,replacement_value,lifetime_years,discount_rate_percent,maintenance_percent,meter_id
trunk,,line,87840
yard,transformation_connection,station,8784
spur,line_connection,,,87840,10,0,10
office,common_service,,4392
bay,exit,,878.4,,,,,shop
inverter,entry,,1756.8,,,,,pv
"""
BRANCHES = "asset_id,branch_id,length_km\ntrunk,a,3\ntrunk,tie,1\nyard,b\nyard,c\nspur,c\n"
COSTS = {
    "network": 7440,
    "transformation_connection": 744,
    "line_connection": 1488,
    "common_service": 372,
    "exit": Decimal("74.4"),
    "entry": Decimal("148.8"),
}
POTS = "SELECT pot, cost FROM billing.reconciliation WHERE pot NOT IN ('energy', 'losses')"


@pytest.fixture
def register(site, solved):
    site.remove("costs.csv")
    site.write("assets.csv", ASSETS), site.write("asset_branches.csv", BRANCHES)
    return site


def test_each_pool_has_its_method_component_and_reconciliation_row(register):
    more = (
        '[pools.line_connection]\nmethod = "tracing"\n[revenue]\ncarried_in = {2015 = 5, '
        "2016 = -878.4}"
    )
    register.write("tariffs/t.toml", tariff("average", "zcam", more=more))
    register.settle()
    assert dict(register.rows(POTS)) == COSTS | {"carry_over": Decimal("-74.4")}
    lines = {
        (component, meter): amount
        for component, meter, amount in register.rows(
            "SELECT component, meter_id, amount FROM billing.charges"
        )
    }
    assert (lines["network_exit", "shop"], lines["network_entry", "pv"]) == (
        COSTS["exit"],
        COSTS["entry"],
    )
    assert lines["network_line_connection_use", "shop"] == 1488
    demand = readings().filter(pl.col("kwh") > 0)
    shop = demand.filter(meter_id="shop")["kwh"].sum() / demand["kwh"].sum()
    assert [
        float(lines[name, "shop"]) for name in ("network_common_service", "network_carry_over")
    ] == pytest.approx([372 * shop, -74.4 * shop], abs=0.01)

    flows = dict(
        register.rows("SELECT branch_id, sum(abs(p_from_mw)) FROM grid.branch_intervals GROUP BY 1")
    )
    by_branch = register.rows(
        "SELECT pool, branch_id, sum(share), sum(amount) FROM allocation.branch_shares GROUP BY "
        "ALL ORDER BY ALL"
    )
    assert by_branch == [
        ("line_connection", "c", pytest.approx(1), pytest.approx(1488)),
        ("network", "a", pytest.approx(1), pytest.approx(7440 * 3 / 4)),
        *(
            (
                "transformation_connection",
                name,
                pytest.approx(1),
                pytest.approx(744 * flows[name] / (flows["b"] + flows["c"])),
            )
            for name in "bc"
        ),
    ]


def test_the_surplus_lowers_the_branch_pools_pro_rata(register):
    register.settle()
    found = dict(
        register.rows(
            "SELECT pot, adjustment::DOUBLE FROM billing.reconciliation WHERE adjustment <> 0"
        )
    )
    surplus = found.pop("losses")
    assert found == {
        pool: pytest.approx(-surplus * COSTS[pool] / 9672, abs=0.01) for pool in list(COSTS)[:3]
    }


def test_an_annuity_from_the_discount_rate(register):
    register.edit("assets.csv", "87840,10,0,10", "1000000,2,10,")
    register.settle()
    # Two payments of 576,190.48 repay a million at 10%.
    assert dict(register.rows(POTS))["line_connection"] == round(
        Decimal("576190.476") * 744 / 8784, 2
    )


def test_replacement_values_scale_to_an_allowed_revenue(register):
    register.write(
        "assets.csv",
        "asset_id,pool,kind,replacement_value\ntrunk,,line,6\nyard,,station,1\nspur,line_connection,,3\n",
    )
    assert "has only a replacement value" in register.refusal()
    register.write("tariffs/t.toml", tariff(more="[revenue]\nallowed = 87840"))
    register.settle()
    assert dict(register.rows(POTS)) == {"network": 5208, "line_connection": 2232}


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("asset_branches.csv", "trunk,tie,1\n", "", "no cost for branch tie"),
        (
            "asset_branches.csv",
            "tie,1",
            "tie,",
            "trunk is split by length, and branch tie has none",
        ),
        ("asset_branches.csv", "spur,c\n", "", "row 4: Asset spur is on no branch"),
        (
            "asset_branches.csv",
            "spur,c",
            "spur,c\nspud,c",
            "row 7: Asset spud is not in assets.csv",
        ),
        (
            "asset_branches.csv",
            "spur,c",
            "spur,x",
            "Branch x has a cost, but is in no network model",
        ),
        ("assets.csv", ",station,", ",,", "yard has several branches and no kind"),
        ("assets.csv", ",shop", ",shoe", "Meter shoe has an exit asset, and no account"),
        ("assets.csv", "office,", "bay,", "bay overlaps another of its rows"),
        (
            "tariffs/t.toml",
            "[network]",
            "[network]\ngenerator_share = 0.5",
            "amp_mile_peak has no generator_share",
        ),
    ],
)
def test_mistakes_in_the_register(register, name, old, new, message):
    register.edit(name, old, new)
    assert message in register.refusal()


def test_usage_tables_wait_for_a_request_on_a_large_grid(site, monkeypatch):
    monkeypatch.setattr(usage, "UNASKED_WORK", 10)
    site.settle()
    site.ok("issue", "--month", "2016-01")
    assert site.value("SELECT count(*) FROM allocation.branch_shares") == 0
    site.ok("run", "--month", "2016-01", "--usage")
    site.settle()
    assert site.status()["2016-01"].state == "issued"
    located = "SELECT sum(amount)::DOUBLE FROM {} WHERE meter_id = 'shop'"
    billed = site.value(
        located.format("billing.charges")
        + " AND component IN ('network_active', 'network_reactive')"
    )
    assert site.value(located.format("allocation.branch_shares")) == pytest.approx(billed, abs=0.02)
    supplied = {
        (source, load): kwh
        for source, load, kwh in site.rows(
            "SELECT generator_id, load_id, kwh FROM allocation.generation_to_load"
        )
    }
    mill, shop, pv = (
        readings().group_by("meter_id", maintain_order=True).agg(pl.col("kwh").sum())["kwh"]
    )
    assert supplied == pytest.approx(
        {("pv", "007"): -pv, (None, "007"): mill + pv, (None, "shop"): shop}
    )
