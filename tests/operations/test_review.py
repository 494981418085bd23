"""What `issue` shows, asks and refuses."""

import json
import os
import re
from datetime import date

import polars as pl
import pytest

from gridsettle import api
from gridsettle.periods import Month
from tests.sites import Folder, prices, readings, tariff

JANUARY = ("--month", "2016-01")
FIX = "meter_id,interval_start,kwh\nshop,2016-01-13 12:00,379\n"
BY_TARIFF = """SELECT tariff_id, account_id, component, sum(amount) FROM billing.{}
    WHERE month = '2016-01-01' GROUP BY ALL HAVING sum(amount) <> 0 ORDER BY ALL"""


def bill_of(site, account):
    query = "SELECT sum(amount) FROM billing.ledger WHERE account_id = ? AND version = 1"
    return site.value(query, account)


def test_an_overwritten_account_shows_its_gross_amounts_and_only_that_run_is_issued(issued):
    bill = bill_of(issued, "shop")
    issued.edit("meters.csv", "shop,shop", "shop,tenant")
    reviewed = issued.settle().run_id
    preview = issued.ok("issue", *JANUARY, "--dry-run")
    gross = f"Billed: {bill:,} EUR to 1 account. Credited: {bill:,} EUR to 1 account. Net: 0.00."
    assert gross in preview
    assert re.search(rf"shop +EUR +{bill:,} .* -{bill:,} +0.00\n", preview)
    assert "What changed: registry changed\nMeters that change accounts: shop from shop" in preview
    assert f"--expect {reviewed}" in preview
    assert issued.value("SELECT count(*) FROM billing.issues") == 1

    issued.edit("meters.csv", "shop,tenant", "shop,other")
    latest = issued.settle().run_id
    assert (
        f"is {latest}, not '{reviewed}'" in issued.cli("issue", *JANUARY, "--expect", reviewed)[0]
    )
    assert "needs a name" in issued.cli("issue", *JANUARY, "--by", " ")[0]
    assert gross in issued.ok("issue", *JANUARY, "--expect", latest)


def test_a_change_of_currency_needs_an_override_and_shows_both(issued):
    total = issued.value("SELECT total FROM billing.issues")
    issued.edit("site.toml", "EUR", "KWD")
    issued.settle()
    refusal, preview = issued.cli("issue", *JANUARY, "--dry-run")
    assert "currency_unchanged failed. 2016-01 was issued in EUR" in refusal
    assert f"Net: {-total:,.3f}." in preview and " KWD to 2 accounts" in preview
    assert "currency_unchanged failed" in issued.cli("issue", *JANUARY)[0]

    assert api.issue(issued.root, "2016-01", override={"currency_unchanged": "a typo"}) == 2
    sums = "SELECT currency, sum(amount) FROM billing.{} WHERE month = '2016-01-01' GROUP BY 1"
    expected = [("EUR", 0), *issued.rows(sums.format("charges"))]
    assert sorted(issued.rows(sums.format("ledger"))) == expected
    assert issued.ok("verify", *JANUARY).count("is verified") == 2
    assert "The site is sound" in issued.ok("audit")


def test_the_ledger_adds_up_by_tariff_after_a_retroactive_one(issued):
    issued.write("tariffs/new.toml", tariff("average", id="new", start="2016-01-20"))
    issued.settle()
    issued.ok("issue", *JANUARY)
    assert issued.rows(BY_TARIFF.format("ledger")) == issued.rows(BY_TARIFF.format("charges"))
    issued.remove("tariffs/t.toml")
    issued.edit("tariffs/new.toml", "01-20", "01-01")
    issued.settle()
    issued.ok("issue", *JANUARY)
    assert issued.rows(BY_TARIFF.format("ledger")) == issued.rows(BY_TARIFF.format("charges"))
    assert issued.value("SELECT sum(amount) FROM billing.ledger WHERE tariff_id = 't'") == 0


def test_a_month_that_has_not_ended_needs_an_override(tmp_path):
    month = str(Month.of(date.today()).plus(1))
    site = Folder.small(tmp_path, [month])
    site.settle(month)
    assert (
        f"month_has_ended failed. {month} has not ended" in site.cli("issue", "--month", month)[0]
    )
    site.ok("issue", "--month", month, "--override", "month_has_ended=a trial")
    overrides = site.value("SELECT overrides FROM billing.issues")
    assert json.loads(overrides) == {"month_has_ended": "a trial"}


def test_a_correction_that_loses_by_its_name_is_named_with_a_name_that_wins(issued):
    issued.write("inbox/meter/2016-01-corrected.csv", FIX)
    words = (
        "Not used: 1 value of inbox/meter/2016-01-corrected.csv, though it arrived after "
        "inbox/meter/2016-01.parquet"
    )
    assert words in issued.ok("backfill")
    assert words in issued.ok("backfill")
    assert words in issued.ok("run", *JANUARY)
    output = issued.ok("issue", *JANUARY)
    assert "Nothing was added" in output and words in output

    meter = issued.root / "inbox/meter"
    (meter / "2016-01-corrected.csv").rename(meter / re.search(r"like (\S+)\.", output)[1])
    issued.settle()
    output = issued.ok("issue", *JANUARY)
    assert "as version 2" in output and "Not used" not in output


@pytest.mark.parametrize("late_one_loses", [True, False])
def test_the_order_of_arrival_decides_the_warning_and_never_the_bill(site, settled, late_one_loses):
    site.write("scada_tags.csv", "tag,measures,element_id,unit\nV,bus_voltage,2,kV\n")
    sample = "tag,timestamp,value\nV,2016-01-05 00:00,{}\n"
    site.write("inbox/scada/b.csv", sample.format(20))
    stamped = readings().with_columns(updated_at=pl.lit("2016-02-01 00:00"))
    site.write("inbox/meter/2016-01.parquet", stamped)
    losers = {
        "inbox/meter/z.csv": FIX,
        "inbox/prices/0.parquet": prices()
        .head(3)
        .with_columns(price_per_mwh=pl.Series([-4, 9, 9])),
        "inbox/scada/a.csv": sample.format(19),
    }
    for name, content in losers.items():
        path = site.write(name, content)
        os.utime(path, (0, path.stat().st_mtime + (3600 if late_one_loses else 1)))
    site.settle()
    assert site.charges() == settled.charges()
    preview = site.ok("issue", *JANUARY, "--dry-run")
    named = re.findall(r"Not used: (\d) values? of (\S+),.* To make it win, (\w+)", preview)
    expected = zip("121", losers, ["give", "rename", "rename"], strict=True)
    assert named == (list(expected) if late_one_loses else [])
