import json
from decimal import Decimal

import polars as pl
import pytest

from gridsettle import api
from gridsettle.allocation.registry import NETWORK_METHODS
from gridsettle.demo.uruguay import write_uruguay
from tests.sites import Folder, prices, readings, tariff

JANUARY = "2016-01"


def bills(site):
    return dict(site.rows("SELECT account_id, sum(amount) FROM billing.charges GROUP BY 1"))


@pytest.mark.parametrize("method", NETWORK_METHODS)
@pytest.mark.usefixtures("solved")
def test_the_parts_add_up_to_the_bill(site, method):
    site.write("tariffs/t.toml", tariff(network=method))
    site.settle()
    for account, total in bills(site).items():
        bill = api.explain(site.root, JANUARY, account=account)
        assert bill.total == total == bill.lines["amount"].sum()
        locational = site.rows(
            "SELECT amount FROM billing.charges JOIN billing.components USING (component) "
            "WHERE is_locational AND pot = 'network' AND account_id = ?",
            account,
        )
        billed = sum(amount for (amount,) in locational)
        # The balancing row makes any branches add up, so they are held to the bill without it.
        # Each of the four may be half a cent out, and each billed line a cent.
        on_branches = bill.branches.filter(part="branch")["amount"].sum()
        assert abs(billed - on_branches) <= Decimal("0.005") * 4 + Decimal("0.01") * len(locational)
        balancing = bill.branches.filter(pl.col("part") != "branch")["amount"].to_list()
        assert balancing == ([billed - on_branches] if billed != on_branches else [])


def test_rates_and_branches_are_those_worked_out_from_the_sites_files(site):
    site.write("tariffs/t.toml", tariff("average", "tracing"))
    site.settle()
    bill = api.explain(site.root, JANUARY, meter="shop")
    rates = dict(bill.lines.select("component", "rate").rows())
    shop = readings().filter(meter_id="shop").join(prices(), on="interval_start")
    kwh = shop["kwh"].sum()
    half_a_cent = 0.005 / kwh
    mean_price = (shop["kwh"] * shop["price_per_mwh"]).sum() / kwh / 1000
    assert rates["energy"] == pytest.approx(mean_price, abs=2 * half_a_cent)

    # The shop is alone beyond branch c, whose 21,960 a year are 1,860 in January's 744 hours.
    branches = bill.branches.filter(part="branch")
    assert branches.filter(branch_id="c").select("share", "amount").row(0) == (
        pytest.approx(1),
        1860,
    )
    # Branch a costs four times that, and is shared with the mill. No other leads to the shop.
    assert sorted(branches["branch_id"]) == ["a", "c"]
    paid = 1860 + 4 * 1860 * branches.filter(branch_id="a")["share"].item()
    assert rates["network_use"] == pytest.approx(paid / kwh, abs=2 * half_a_cent)


def test_an_explanation_names_its_peak_estimates_and_sources(site):
    start = pl.col("interval_start")
    site.write(
        "inbox/meter/2016-01.parquet",
        readings().filter(
            ~((pl.col("meter_id") == "shop") & (start.dt.day() == 5) & (start.dt.hour() == 3))
        ),
    )
    site.settle()
    bill = json.loads(site.ok("explain", "--month", JANUARY, "--meter", "shop", "--json"))
    assert Decimal(bill["total"]) == bills(site)["shop"]
    assert bill["peaks"][0]["interval_start"].startswith("2016-01-31 23:00")
    # The hour's load lies on a straight line: 240 + 12 x 9 + 3 x 5.
    assert [
        (row["intervals"], row["kwh"]) for row in bill["quality"] if row["quality"] == "estimated"
    ] == [(1, 363)]
    assert max(bill["branches"], key=lambda row: row["share"] or 0)["branch_id"] == "c"
    assert "inbox/meter/2016-01.parquet" in [row["path"] for row in bill["source_files"]]
    assert bill["tariffs"][0]["tariff_text"] == tariff()
    assert "nobody" in site.cli("explain", "--month", JANUARY, "--meter", "nobody")[0]


def test_an_issued_version_is_explained_as_it_was(drafts):
    drafts.ok("issue", "--month", JANUARY)
    issued = api.explain(drafts.root, JANUARY, account="mill")
    drafts.write("tariffs/t.toml", tariff("average"))
    drafts.settle()
    assert api.explain(drafts.root, JANUARY, account="mill").status == "draft"
    assert (
        api.explain(drafts.root, JANUARY, account="mill", version=1).to_json() == issued.to_json()
    )


def test_a_comparison_is_what_settling_gives_and_leaves_billing_alone(drafts, tmp_path):
    other = drafts.write(
        "ideas/flat.toml", tariff("average", "postage_energy", "flat", "2030-01-01")
    )
    database, said = (
        (drafts.root / "settlement.duckdb").read_bytes(),
        drafts.command("compare", other, "--month", JANUARY),
    )
    assert "flat, against the tariff in force" in said.stdout
    assert "network allocation" in said.stderr
    assert "power flow" not in said.stderr
    found = api.compare(drafts.root, JANUARY, "2016-02", tariffs=[other])
    assert (drafts.root / "settlement.duckdb").read_bytes() == database

    flat = drafts.copy(tmp_path / "flat")
    flat.write("tariffs/t.toml", tariff("average", "postage_energy"))
    flat.settle(JANUARY, "2016-02")
    now, then = bills(drafts), bills(flat)
    assert dict(found.by_account.select("account_id", "change").rows()) == {
        account: then[account] - now[account] for account in now
    }
    assert found.by_kind.filter(kind="generator")["amount"].item() == then["farm"]
    for account, averaged, *steps, change in found.decomposition.rows():
        assert len(steps) == 4
        assert (averaged, sum(steps), change) == (
            then[account],
            change,
            now[account] - then[account],
        )


def test_what_the_generator_did_on_the_uruguayan_feeder(tmp_path):
    write_uruguay(tmp_path)
    found = api.compare(tmp_path, JANUARY, without="generator-8")
    change = dict(found.effects.select("measure", pl.col("change_percent").round()).rows())
    assert (change["losses_mwh"], change["peak_current_a"], change["revenue_at_nodal_prices"]) == (
        -37,
        -18,
        12,
    )
    assert found.by_account.filter(account_id="generator")["amount"].item() == 0
    assert (
        "no meter 'x'" in Folder(tmp_path).cli("compare", "--month", JANUARY, "--without", "x")[0]
    )
