from decimal import Decimal

import numpy as np
import polars as pl
import pytest

from tests.allocation.test_allocation import PrintedAmpMile
from tests.sites import NETWORK, Folder, readings, tariff

YEAR = 'peak_window = "year"'
MONTHS = [f"2016-{number:02}" for number in range(1, 13)]
NETWORK_LINES = "FROM billing.charges WHERE component LIKE 'network%'"


@pytest.mark.usefixtures("solved")
def test_a_change_in_mid_month_splits_it_and_each_part_recovers_its_share(site):
    site.write("tariffs/t.toml", tariff("average", "postage_energy"))
    site.write("tariffs/u.toml", tariff("reconciled", "postage_peak", "u", "2016-01-11"))
    site.settle()
    # 162,504.50 a year is 4,440.01 for 240 hours and 13,764.04 for 744.
    assert site.rows(
        f"SELECT tariff_id, unit, sum(amount) {NETWORK_LINES} GROUP BY ALL ORDER BY 1"
    ) == [
        ("t", "kWh", Decimal("4440.01")),
        ("u", "kW", Decimal("9324.03")),
    ]
    early = readings().filter(pl.col("interval_start").dt.day() < 11, meter_id="shop")["kwh"].sum()
    assert (
        site.value(f"SELECT quantity {NETWORK_LINES} AND meter_id = 'shop' AND tariff_id = 't'")
        == early
    )
    assert site.rows("SELECT pot, difference FROM billing.reconciliation") == [
        ("energy", 0),
        ("losses", 0),
        ("network", 0),
    ]


@pytest.mark.parametrize(
    ("end", "second", "message"),
    [
        (
            "2016-03-02",
            tariff(id="u", start="2016-03-01"),
            "overlaps tariffs/t.toml from 2016-03-01",
        ),
        ("2016-02-29", tariff(id="u", start="2016-03-01"), "gap from 2016-02-29"),
        ("2016-03-01", tariff(start="2016-03-01"), "The id 't' is also"),
        (
            "2016-03-01",
            tariff(network="postage_energy", id="u", start="2016-03-01", more=YEAR),
            "needs a method that bills at the network's peak",
        ),
    ],
    ids=range(4),
)
@pytest.mark.usefixtures("solved")
def test_overlaps_and_gaps_are_errors(site, end, second, message):
    site.edit("tariffs/t.toml", "[losses]", f"effective_to = {end}\n[losses]")
    site.write("tariffs/u.toml", second)
    assert message in site.refusal()


@pytest.fixture(scope="module")
def year(tmp_path_factory):
    """The year peaks in May, when the shop draws 2.5 MW for an hour."""
    site = Folder.small(tmp_path_factory.mktemp("year"), MONTHS)
    site.write("tariffs/t.toml", tariff(more=YEAR))
    site.write("inbox/meter/peak.csv", "meter_id,interval_start,kwh\nshop,2016-05-10 20:00,2500\n")
    site.settle(*MONTHS)
    return site


def test_months_are_provisional_on_the_peak_so_far(year):
    query = (
        f"SELECT quantity {NETWORK_LINES} AND meter_id = 'shop' AND component = 'network_active' "
        "ORDER BY month"
    )
    assert [row[0] for row in year.rows(query)] == [240 + 12 * 11 + 3 * 31] * 4 + [2500] * 8


def test_twelve_months_add_up_to_the_one_shot_annual_calculation(year):
    surplus = year.value("SELECT sum(adjustment) FROM billing.reconciliation WHERE pot = 'losses'")
    required = Decimal("162504.50") - surplus
    assert year.value(f"SELECT sum(amount) {NETWORK_LINES}") == required
    assert year.rows("SELECT DISTINCT difference FROM billing.reconciliation") == [(0,)]

    # Worked out apart, by finite differences at the year's peak.
    with year.open() as workspace:
        network = workspace.inbox().snapshot.network(NETWORK)
    mill, shop = 1.578 + 0.6312j, 2.5 + 0.1464j
    cost = np.array([87840, 43920.5, 21960, 8784]) * float(required) / 162504.5
    printed = PrintedAmpMile(network, np.array([[0], [0], [mill], [shop]]))
    # The open tie has no use, and so no factor.
    locational = np.einsum("l,lkb->kb", cost * np.nan_to_num(printed.factor), printed.parts)
    residual = (float(required) - locational.sum()) * np.array([1.578, 2.5]) / 4.078
    found = year.frame(
        f"SELECT sum(amount)::DOUBLE {NETWORK_LINES} GROUP BY component, meter_id ORDER BY "
        "component, meter_id"
    )
    assert found.to_series().to_list() == pytest.approx([*locational.ravel(), *residual], abs=0.01)


def test_a_late_reading_reaches_only_the_months_that_rest_on_it(year, tmp_path):
    site = year.copy(tmp_path / "site")
    site.write("inbox/meter/late.csv", "meter_id,interval_start,kwh\nshop,2016-10-10 03:00,1\n")
    assert list(site.stale()) == MONTHS[9:]
    assert [line[:7] for line in site.ok("backfill").splitlines()] == ["2016-10", "2016-12"]
    assert site.stale() == {}
    assert "trues up the year as if 2016-01" in site.cli("issue", "--month", "2016-12")[0]


def test_a_version_that_ends_early_trues_up_then_refund_included(tmp_path):
    site = Folder.small(tmp_path, MONTHS[:2])
    site.write("tariffs/t.toml", tariff(network="postage_peak", more=YEAR))
    site.write("tariffs/u.toml", tariff(id="u", start="2016-02-11"))
    site.write(
        "costs.csv",
        "branch_id,annual_cost,valid_from\na,87840,\na,0,2016-02-01\nb,0,\nc,0,\ntie,0,\n",
    )
    assert "2016-01 has not been settled under it" in site.refusal("2016-02")
    site.settle(*MONTHS[:2])
    loss_cost = site.value(
        "SELECT sum(price_per_mwh * loss_mw) FROM grid.system_intervals WHERE interval_start < "
        "'2016-02-10 23:00Z'"
    )
    totals = dict(
        site.rows(
            "SELECT component, sum(amount) FROM billing.charges WHERE tariff_id = 't' GROUP BY 1"
        )
    )
    assert "network_refund" not in totals
    assert float(sum(totals.values()) - totals["energy"]) == pytest.approx(
        7440 + loss_cost, abs=0.01
    )

    # February's issued run must stay verifiable when the January it rested on is superseded.
    site.ok("issue", "--month", "2016-01"), site.ok("issue", "--month", "2016-02")
    site.edit("costs.csv", "87840", "87.84")
    site.settle(*MONTHS[:2])
    site.ok("prune")
    assert "verified" in site.ok("verify", "--month", "2016-02")
    refund = (
        "SELECT sum(amount) FROM billing.charges WHERE tariff_id = 't' AND component = "
        "'network_refund'"
    )
    assert site.value(refund) == totals["network_residual"] - 7440 + Decimal("7.44")
