import json
from decimal import Decimal

import polars as pl
import pytest

from gridsettle import api
from gridsettle.allocation.registry import NETWORK_METHODS
from gridsettle.demo.uruguay import write_uruguay
from tests.sites import Folder, readings, tariff

JANUARY = "2016-01"


def bills(site):
    return dict(site.rows("SELECT account_id, sum(amount) FROM billing.charges GROUP BY 1"))


@pytest.mark.parametrize("method", NETWORK_METHODS)
def test_the_parts_add_up_to_the_bill(site, method):
    site.write("tariffs/t.toml", tariff(network=method))
    site.settle()
    for account, total in bills(site).items():
        bill = api.explain(site.root, JANUARY, account=account)
        assert bill.total == total == bill.lines["amount"].sum()
        for quantity, rate, amount in (
            bill.lines.drop_nulls("rate").select("quantity", "rate", "amount").rows()
        ):
            assert float(quantity) * rate == pytest.approx(float(amount))
        located = bill.lines.filter(
            pl.col("component").str.contains("^network_(active|reactive|use)$")
        )
        assert bill.branches["amount"].sum() == located["amount"].sum()
        # What no branch accounts for is only rounding.
        assert abs(bill.branches.filter(pl.col("branch_id").is_null())["amount"].sum()) <= Decimal(
            "0.05"
        )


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
