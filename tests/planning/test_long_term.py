"""From the planning folder to the bill."""

import re
from decimal import ROUND_HALF_UP, Decimal

import polars as pl
import pytest

from gridsettle.operations.planning import begin_study, publish_study
from tests.sites import Folder, readings, tariff

FACILITY = "status,cost,rating_mva,r_ohm,x_ohm,outage_rate"
INJECTIONS = "period,bus_id,kind,min_mw,core_low_mw,core_high_mw,max_mw,power_factor,annual_mwh\n"
PRICES = (
    "SELECT consumer_price_per_mwh, generator_price_per_mwh FROM planning.long_term_prices ORDER "
    "BY robustness DESC, period"
)
LONG_TERM = tariff("average", "long_term", more="robustness = 1")


def with_study(site, load_mw=6, generation_mw=2):
    """A 5 MVA line worth 1,000,000, and one of 10 MVA for 438,000. The annuity is a tenth."""
    site.write("planning/study.toml", "interest_percent = 0\nlife_years = 10\nnominal_kv = 20\n")
    site.write(
        "planning/periods.csv", "period,first_year,last_year\nnow,2016,2020\nthen,2021,2025\n"
    )
    site.write(
        "planning/branches.csv",
        f"branch_id,from_bus,to_bus,{FACILITY}\nold,1,3,existing,1000000,5,0.1,0.1,0\nnew,1,3,candidate,438000,10,0.1,0.1,0\n",
    )
    site.write(
        "planning/substations.csv", f"substation_id,bus_id,{FACILITY}\nS,1,existing,0,50,0,0,0\n"
    )
    rows = [("load", load_mw), ("generation", generation_mw)]
    site.write(
        "planning/injections.csv",
        INJECTIONS
        + "".join(
            f"{period},3,{kind},{mw},{mw},{mw},{mw},1,\n"
            for period in ("now", "then")
            for kind, mw in rows
        ),
    )
    return site


def plan(site):
    with site.open() as workspace:
        publish_study(workspace, begin_study(workspace))


def test_generation_that_defers_a_reinforcement_is_credited_until_it_is_built(site):
    with_study(site).edit("planning/injections.csv", "then,3,load,6,6,6,6", "then,3,load,8,8,8,8")
    site.edit("planning/study.toml", "life_years", "capital_recovery_factor = 0.1\nlife_years")
    site.edit("planning/study.toml", "interest_percent = 0", "interest_percent = 5")
    output = site.ok("plan")
    assert site.rows(PRICES) == [
        pytest.approx((143_800 / (6 * 8760), 43_800 / (2 * 8760))),
        pytest.approx((143_800 / (8 * 8760), 0)),
    ]
    assert "2.500000" in output
    assert site.rows(
        "SELECT plan_id, period, facility_id FROM planning.chosen_plans JOIN planning.builds "
        "USING (plan_id) ORDER BY 1"
    ) == [("with-1", "then", "new"), ("without-1", "now", "new")]


def test_generation_that_forces_a_reinforcement_is_charged(site):
    plan(with_study(site, load_mw=2, generation_mw=10))
    assert site.rows(PRICES) == [pytest.approx((100_000 / (2 * 8760), -0.5))] * 2


# De Oliveira and Ponce de Leao, tables 4 to 7. Without and with generation: investment and annual
# fixed charge, in millions. Then the avoided charge, and both prices in cents per kWh.
PAPER = {
    1: (
        (137.8, 237.0, 282.0),
        (137.8, 229.2, 248.0),
        (13.6, 23.4, 27.8),
        (13.6, 22.6, 24.5),
        (0, 0.8, 3.4),
        5.10,
        (None, 2.06, 2.80),
    ),
    0.84: (
        (178.9, 307.5, 366.0),
        (178.9, 293.3, 301.0),
        (17.7, 30.3, 36.1),
        (17.7, 28.9, 29.7),
        (0, 1.4, 6.4),
        6.62,
        (None, 3.81, 5.35),
    ),
    0.79: (
        (180.3, 310.1, 369.0),
        (180.3, 290.1, 303.0),
        (17.8, 30.6, 36.4),
        (17.8, 28.6, 29.9),
        (0, 2.0, 6.5),
        6.67,
        (None, 5.33, 5.43),
    ),
}


def test_the_papers_tables_follow_from_its_investments(site):
    site.write(
        "planning/study.toml",
        "interest_percent = 9.75\nlife_years = 35\ncapital_recovery_factor = 0.0987\n",
    )
    site.write(
        "planning/periods.csv",
        "period,first_year,last_year\n0,2001,2001\n1,2002,2002\n2,2003,2003\n",
    )
    gwh = {"load": (266.7, 458.6, 545.8), "generation": (0, 37.0, 119.9)}
    site.write(
        "planning/injections.csv",
        INJECTIONS
        + "".join(
            f"{at},all,{kind}{f',{one / 8.76}' * 4},1,\n"
            for kind, row in gwh.items()
            for at, one in enumerate(row)
        ),
    )
    site.write(
        "planning/investments.csv",
        "robustness,period,without_generation,with_generation\n"
        + "".join(
            f"{level},{at},{row[0][at]}e6,{row[1][at]}e6\n"
            for level, row in PAPER.items()
            for at in range(3)
        ),
    )
    plan(site)
    for level, (_, _, fixed, remaining, avoided, consumers, generators) in PAPER.items():
        found = site.frame(
            "SELECT * FROM planning.long_term_prices WHERE robustness = ? ORDER BY period", level
        )
        for column, printed in (
            ("fixed_charge", fixed),
            ("fixed_charge_with_generation", remaining),
            ("avoided_charge", avoided),
        ):
            assert list(found[f"annual_{column}"] / 1e6) == pytest.approx(
                printed, rel=0.02, abs=0.05
            )
        assert list(found["consumer_price_per_mwh"] / 10) == pytest.approx(
            [consumers] * 3, rel=0.02
        )
        assert list(found["generator_price_per_mwh"] / 10) == [
            one and pytest.approx(one, rel=0.02) for one in generators
        ]
    assert site.value("SELECT count(*) FROM planning.plans") == 0

    site.edit("planning/study.toml", "capital_recovery_factor = 0.0987\n", "")
    plan(site)
    assert site.value(
        "SELECT max(annual_fixed_charge) / 369e6 FROM planning.long_term_prices"
    ) == pytest.approx(0.1014, abs=5e-5)
    assert site.rows("SELECT is_latest FROM planning.studies ORDER BY planned_at") == [
        (False,),
        (True,),
    ]


@pytest.mark.usefixtures("solved")
def test_a_tariff_bills_metered_energy_at_the_prices_and_shows_what_they_miss(site):
    with_study(site).write("tariffs/t.toml", LONG_TERM)
    assert "gridsettle plan" in site.refusal()
    plan(site)
    output = site.ok("run", "--month", "2016-01")
    kwh = dict(readings().group_by("meter_id").agg(pl.col("kwh").sum()).rows())
    # 143,800 over 52,560 MWh, to four decimals, and 43,800 over 17,520.
    prices = {"007": "2.7359", "shop": "2.7359", "pv": "2.5"}
    expected = {
        meter: (Decimal(kwh[meter]) * Decimal(price) / 1000).quantize(
            Decimal("0.01"), ROUND_HALF_UP
        )
        for meter, price in prices.items()
    }
    assert (
        dict(
            site.rows(
                "SELECT meter_id, amount FROM billing.charges WHERE component LIKE 'network%'"
            )
        )
        == expected
    )
    required = (Decimal("162504.5") * 31 / 366).quantize(Decimal("0.01"))
    missed = required - sum(expected.values())
    assert site.rows(
        "SELECT required, difference FROM billing.reconciliation WHERE pot = 'network'"
    ) == [(required, -missed)]
    assert f"under-recover by {missed:,}" in output
    assert (
        site.value(
            "SELECT count(*) FROM billing.charges JOIN lineage.input_files f USING (run_id) JOIN "
            "planning.studies ON prices_sha256 = f.sha256 WHERE component LIKE 'network%'"
        )
        == 3
    )
    assert "network_long_term_generation" in site.ok(
        "explain", "--month", "2016-01", "--meter", "pv"
    )

    site.ok("issue", "--month", "2016-01")
    site.edit("planning/study.toml", "life_years = 10", "life_years = 20")
    assert not site.stale()
    plan(site)
    assert "long-term prices" in str(site.stale()["2016-01"])
    site.ok("prune")
    site.ok("verify", "--month", "2016-01")


@pytest.mark.usefixtures("solved")
def test_a_month_may_change_to_long_term_prices_half_way(site):
    plan(with_study(site))
    site.write(
        "tariffs/u.toml", tariff("average", "long_term", "u", "2016-01-16", "robustness = 1")
    )
    site.settle()
    late = readings().filter(pl.col("interval_start").dt.day() >= 16, meter_id="shop")["kwh"].sum()
    assert (
        site.value(
            "SELECT quantity FROM billing.charges WHERE meter_id = 'shop' AND component LIKE "
            "'%long_term%'"
        )
        == late
    )


@pytest.mark.usefixtures("solved")
def test_no_price_is_taken_for_zero_and_typed_prices_are_kept(site):
    plan(with_study(site, generation_mw=0))
    site.write("tariffs/t.toml", LONG_TERM)
    assert "Meter pv has generation in 2016-01, and there is no generator price" in site.refusal()
    site.write(
        "planning/prices.csv",
        "robustness,first_year,last_year,consumer_price_per_mwh,generator_price_per_mwh\n1,2016,2016,3,0\n",
    )
    site.settle()
    assert "It was edited" in site.cli("plan")[0]
    site.edit("tariffs/t.toml", "robustness = 1", "robustness = 0.5")
    assert "0 rows for robustness 0.5 in 2016" in site.refusal()
    site.edit("tariffs/t.toml", "robustness = 0.5", "")
    assert "needs a robustness" in site.refusal()


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("periods.csv", "then,2021", "then,2020", "periods.csv.*3.*year after"),
        ("injections.csv", "now,3,load,6,6", "now,3,load,7,6", "out of order"),
        ("injections.csv", "now,3,load", "now,9,load", "No branch or substation reaches"),
        ("injections.csv", "now,3,load", "soon,3,load", "not in periods.csv"),
        ("injections.csv", "now,3,generation", "now,3,load", "earlier row has the same"),
        ("branches.csv", "new,1,3", "new,3,3", "Both ends"),
        ("branches.csv", "438000,10", "438000,5.5", "without generation.*loads new to 109"),
        ("study.toml", "nominal_kv = 20", "", "needs nominal_kv"),
    ],
)
def test_a_bad_study_is_refused_and_publishes_nothing(site, name, old, new, message):
    with_study(site).edit(f"planning/{name}", old, new)
    assert re.search(message, site.cli("plan")[0], re.DOTALL)
    assert not (site.root / "planning/prices.csv").exists()


def test_trapezoids_from_metered_history(drafts):
    with_study(drafts).remove("planning/injections.csv")
    drafts.append("planning/branches.csv", "spur,1,4,existing,0,5,0.1,0.1,0\n")
    assert "less than a year" in drafts.ok("plan", "--from-history", 10)
    mw = pl.concat([readings(), readings("2016-02")]).filter(meter_id="shop")["kwh"] / 1000
    found = pl.read_csv(drafts.root / "planning/injections.csv", glob=False)
    shop = found.filter(period="now", bus_id=4).row(0, named=True)
    assert (shop["min_mw"], shop["max_mw"]) == pytest.approx(
        (mw.min() * 1.1**4, mw.max() * 1.1**4), abs=1e-6
    )
    assert shop["annual_mwh"] == pytest.approx(mw.mean() * 8760 * 1.1**2)
    assert shop["power_factor"] == pytest.approx(1.16**-0.5, abs=1e-5)
    assert found.filter(kind="generation")["max_mw"].to_list() == [0.6, 0.6]
    assert "already there" in drafts.cli("plan", "--from-history", 10)[0]


def test_the_demo_can_be_planned_straight_away(tmp_path):
    demo = Folder(tmp_path / "demo")
    demo.ok("demo")
    demo.ok("plan")
    assert (
        demo.value(
            "SELECT count(*) FROM planning.chosen_plans WHERE max_loading_percent <= 100 AND "
            "min_vm_pu >= 0.88"
        )
        == 4
    )
    assert demo.value("SELECT max(generator_price_per_mwh) FROM planning.long_term_prices") > 0
