from decimal import Decimal

import polars as pl
import pytest

from gridsettle.stages.billing import charges
from tests.sites import NETWORK, Folder, prices, readings, tariff

ANNUAL = Decimal("162504.5")
POTS = "SELECT pot, cost, adjustment, required, collected FROM billing.reconciliation"


def cents(amount):
    return Decimal(amount).quantize(Decimal("0.01"))


def pots(site):
    return {pot: amounts for pot, *amounts in site.rows(POTS)}


def billed(site, like):
    return site.value(
        "SELECT coalesce(sum(amount), 0) FROM billing.charges WHERE component LIKE ?", like
    )


def loss_cost(site):
    return cents(
        site.value(
            "SELECT sum(price_per_mwh * loss_mw) FROM grid.branch_intervals JOIN metering.prices "
            "USING (interval_start)"
        )
    )


@pytest.mark.parametrize(
    ("losses", "network", "components"),
    [
        ("average", "postage_energy", "loss_shared network_residual"),
        ("marginal", "postage_peak", "loss_active loss_reactive network_residual"),
        (
            "reconciled",
            "amp_mile_hourly",
            "loss_active loss_reactive loss_shared network_active network_reactive "
            "network_residual",
        ),
    ],
)
@pytest.mark.usefixtures("solved")
def test_the_lines_recover_losses_and_network_to_the_cent(site, losses, network, components):
    site.write("tariffs/t.toml", tariff(losses, network))
    site.settle()
    assert billed(site, "loss%") + billed(site, "network%") == loss_cost(site) + cents(
        ANNUAL * 744 / 8784
    )
    assert site.frame("SELECT DISTINCT component FROM billing.charges ORDER BY 1")[
        "component"
    ].to_list() == ["energy", *components.split()]


def test_energy_is_price_times_kwh_for_both_signs(settled):
    owed = dict.fromkeys(["007", "shop", "pv"], Decimal(0))
    for row in readings().join(prices(), on="interval_start").iter_rows(named=True):
        owed[row["meter_id"]] += (
            Decimal(str(row["kwh"])) * Decimal(str(row["price_per_mwh"])) / 1000
        )
    lines = dict(
        settled.rows("SELECT meter_id, amount FROM billing.charges WHERE component = 'energy'")
    )
    assert sum(lines.values()) == cents(sum(owed.values()))
    assert all(abs(lines[meter] - owed[meter]) < Decimal("0.01") for meter in owed)
    assert lines["pv"] < 0


@pytest.mark.usefixtures("solved")
def test_energy_can_be_switched_off_and_the_surplus_kept(site):
    site.write(
        "tariffs/t.toml",
        tariff(more="[energy]\nenabled = false").replace(
            "[network]", "offset_surplus = false\n[network]"
        ),
    )
    site.settle()
    found = pots(site)
    assert set(found) == {"losses", "network"}
    assert billed(site, "network%") == cents(ANNUAL * 744 / 8784)
    assert billed(site, "loss%") == loss_cost(site) + found["losses"][1] > loss_cost(site)


@pytest.mark.usefixtures("solved")
def test_a_negative_surplus_raises_the_network_charges(site):
    site.write("inbox/prices/2016-01.parquet", prices().with_columns(price_per_mwh=-30.0))
    site.settle()
    assert billed(site, "network%") > cents(ANNUAL * 744 / 8784)
    assert billed(site, "loss%") + billed(site, "network%") == loss_cost(site) + cents(
        ANNUAL * 744 / 8784
    )


@pytest.mark.usefixtures("solved")
def test_surplus_beyond_the_networks_cost_is_refunded_by_demand(site):
    site.write("costs.csv", "branch_id,annual_cost\na,87.84\nb,0\nc,0\ntie,0\n")
    site.settle()
    refund = billed(site, "network_refund")
    assert (
        refund
        == billed(site, "network%")
        == Decimal("7.44") + loss_cost(site) - billed(site, "loss%")
        < 0
    )
    demand = readings().filter(pl.col("kwh") > 0)
    share = demand.filter(meter_id="shop")["kwh"].sum() / demand["kwh"].sum()
    own = site.value(
        "SELECT amount FROM billing.charges WHERE component = 'network_refund' AND "
        "meter_id = 'shop'"
    )
    assert float(own) == pytest.approx(float(refund) * share, abs=0.01)


@pytest.mark.parametrize(("month", "hours"), [("2016-03", 743), ("2016-10", 745)])
def test_months_with_a_clock_change(tmp_path, month, hours):
    site = Folder.small(tmp_path, [month], minutes=15)
    site.settle(month)
    assert site.value("SELECT count(*) FROM grid.system_intervals") == hours
    assert pots(site)["network"][0] == cents(ANNUAL * hours / 8784)
    assert site.value("SELECT sum(kwh) FROM metering.intervals") == pytest.approx(
        readings(month, 15)["kwh"].sum()
    )


@pytest.mark.parametrize(("delivered", "settled_at"), [(5, 15), (10, 15), (30, 60), (60, 30)])
def test_any_reading_length_fits_any_settlement_interval(tmp_path, delivered, settled_at):
    site = Folder.small(tmp_path, minutes=delivered, zone="Asia/Kolkata")
    site.append("site.toml", f"interval_minutes = {settled_at}\n")
    site.settle()
    source = readings(minutes=delivered, zone="Asia/Kolkata")
    count, kwh = site.rows("SELECT count(*), sum(kwh) FROM metering.intervals")[0]
    assert (count, kwh) == (3 * 744 * 60 // settled_at, pytest.approx(source["kwh"].sum()))
    assert site.rows("SELECT DISTINCT method FROM metering.intervals") == [
        ("spread" if settled_at % delivered else "metered",)
    ]
    hourly = source.with_columns(pl.col("interval_start").dt.truncate("1h")).join(
        prices(zone="Asia/Kolkata"), on="interval_start"
    )
    assert float(billed(site, "energy")) == pytest.approx(
        hourly["kwh"].dot(hourly["price_per_mwh"]) / 1000, abs=0.005
    )


@pytest.mark.usefixtures("solved")
def test_a_cost_can_change_in_mid_month(site):
    site.write(
        "costs.csv",
        "branch_id,annual_cost,valid_from\na,8784,\na,17568,2016-01-11\na,1,2016-02-01\nb,0,\nc,0,\ntie,0,2010-01-01\n",
    )
    site.settle()
    assert pots(site)["network"][0] == 240 * 1 + 504 * 2


def test_the_order_of_rows_changes_nothing(site, settled):
    site.write("inbox/meter/2016-01.parquet", readings().sample(fraction=1, shuffle=True, seed=1))
    for name in ("meters.csv", "costs.csv", f"{NETWORK}/lines.csv", f"{NETWORK}/buses.csv"):
        head, *rows = (site.root / name).read_text().splitlines()
        site.write(name, "\n".join([head, *reversed(rows)]))
    site.settle()
    assert site.charges() == settled.charges()


def test_a_meter_that_changes_account_is_billed_to_each_for_its_own_intervals(site, settled):
    site.write(
        "meters.csv",
        "meter_id,account_id,bus_id,kind,valid_from,valid_to\n007,mill,3,load,,\npv,farm,3,generator,,9999-12-31\n"
        "shop,old,4,load,,2016-01-11\nshop,new,4,load,2016-01-11,\n",
    )
    site.settle()
    shop = readings().filter(meter_id="shop")["kwh"]
    energy = site.rows(
        "SELECT account_id, quantity FROM billing.charges WHERE meter_id = 'shop' AND "
        "component = 'energy'"
    )
    assert dict(energy) == {"old": shop[:240].sum(), "new": shop[240:].sum()}
    at_peak = (
        "SELECT quantity::DOUBLE, amount::DOUBLE FROM billing.charges WHERE meter_id = 'shop' AND "
        "component = 'network_active' ORDER BY account_id"
    )
    whole = settled.frame(at_peak).to_numpy()
    parts = [[504 / 744], [240 / 744]]
    assert site.frame(at_peak).to_numpy() == pytest.approx(whole * parts, abs=0.015)
    assert site.rows(POTS) == settled.rows(POTS)


@pytest.mark.usefixtures("solved")
def test_the_reconciliation_catches_a_lost_cent(site, monkeypatch):
    def short(*arguments, real=charges.listed_parts):
        yield pl.concat(real(*arguments)).with_columns(
            pl.col("amount") - (pl.int_range(pl.len()) == 0).cast(pl.Int8) * Decimal("0.01")
        )

    monkeypatch.setattr(charges, "listed_parts", short)
    assert "every_pot_is_recovered failed" in site.refusal()
    assert not (site.root / "settlement.duckdb").exists()


@pytest.mark.usefixtures("solved")
def test_the_data_contract_catches_a_repeated_line(site, monkeypatch):
    monkeypatch.setattr(
        charges, "listed_parts", lambda *a, real=charges.listed_parts: [pl.concat([*real(*a)] * 2)]
    )
    assert "data_contract failed. billing.charges" in site.refusal()
