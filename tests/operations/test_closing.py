"""A closed month stands on the store's copies."""

import shutil

import polars as pl

from gridsettle import api
from gridsettle.engine import runner
from gridsettle.operations import late_data
from tests.sites import Folder, prices, readings, tariff

JANUARY = ("--month", "2016-01")
FEBRUARY = ("--month", "2016-02")
FIX = "meter_id,interval_start,kwh\nshop,2016-{}-13 12:00,379\n"
OF_MONTH = "SELECT * EXCLUDE (run_id) FROM billing.charges WHERE month = ?::DATE ORDER BY ALL"


def inbox_of(site):
    return sorted(path.name for path in (site.root / "inbox").rglob("*") if path.is_file())


def test_only_a_month_that_is_issued_as_it_stands_can_be_closed(issued):
    assert "has a draft that has not been issued" in issued.cli("close", *FEBRUARY)[0]
    assert "is not closed" in issued.cli("reopen", *JANUARY)[0]
    issued.write("inbox/meter/fix.csv", FIX.format("01"))
    assert "is stale: inbox/meter/fix.csv arrived" in issued.cli("close", *JANUARY)[0]
    issued.settle()
    assert "has a draft that has not been issued" in issued.cli("close", *JANUARY)[0]
    assert issued.value("SELECT count(*) FROM billing.closings") == 0


def test_backfill_goes_past_an_archived_month_which_can_still_be_closed(issued):
    issued.remove("inbox/meter/2016-01.parquet")
    issued.write("inbox/meter/fix.csv", FIX.format("02"))
    refusal, output = issued.cli("backfill")
    assert output.startswith("2016-02: reran readings")
    assert "1 month failed: 2016-01." in refusal and "no readings for 2016-01" in refusal
    assert "`gridsettle close`" in refusal

    assert issued.ok("close", *JANUARY, "--by", "lead") == "Closed 2016-01.\n"
    assert issued.ok("backfill") == "Nothing is stale.\n"
    assert issued.rows("SELECT reopens, recorded_by FROM billing.closings") == [(False, "lead")]


def test_late_data_is_reported_and_billed_only_after_reopening(issued):
    charges = issued.charges()
    issued.write("inbox/meter/early.csv", readings().head(5))
    issued.settle()
    assert "Removed 3 files" in issued.ok("close", *JANUARY, "--tidy")
    assert inbox_of(issued) == ["2016-02.parquet"] * 2
    issued.ok("prune")
    assert issued.ok("status") == "2016-01  closed  version 1\n2016-02  draft\n"

    issued.write("inbox/meter/fix.csv", FIX.format("01"))
    late = "2016-01 is closed, so this is not billed: inbox/meter/fix.csv arrived"
    assert late in issued.ok("backfill") and late in issued.ok("run", *JANUARY)
    assert "late, and not billed: inbox/meter/fix.csv arrived\n" in issued.ok("status")
    assert "Kept inbox/meter/fix.csv: it came too late" in issued.ok("close", *JANUARY, "--tidy")
    assert "is closed" in issued.cli("issue", *JANUARY)[0] and "is closed" in issued.refusal()
    assert issued.charges() == charges

    assert "Put back inbox/meter/2016-01.parquet" in issued.ok("reopen", *JANUARY)
    assert issued.stale() == {"2016-01": ["readings: inbox/meter/fix.csv added"]}
    issued.settle()
    issued.ok("issue", *JANUARY)
    energy = "SELECT quantity FROM billing.ledger WHERE version = 2 AND component = 'energy'"
    assert issued.value(energy) == 100


def test_an_upgrade_leaves_a_closed_month_alone_but_a_changed_rule_is_reported(issued, monkeypatch):
    issued.ok("close", *JANUARY)
    sources = runner.MonthRun.sources

    def hashed_otherwise(run, name):
        return {label: f"new {digest}" for label, digest in sources(run, name).items()}

    monkeypatch.setattr(runner.MonthRun, "sources", hashed_otherwise)
    monkeypatch.setattr(late_data, "code_version", lambda: "9.0+later")
    assert issued.ok("status").startswith("2016-01  closed  version 1\n2016-02  stale")
    issued.write("tariffs/t.toml", tariff("average"))
    assert issued.status()["2016-01"].reasons == ["tariff: t changed"]


def test_later_months_use_a_closed_month_as_they_would_have_its_files(tmp_path):
    """Each month comes under one name, in UTC, and February has a gap to fill from January."""
    both = pl.concat([readings("2016-01"), readings("2016-02")])
    in_january = pl.col("interval_start").dt.convert_time_zone("UTC") < pl.datetime(
        2016, 2, 1, time_zone="UTC"
    )
    start = pl.col("interval_start")
    gap = (pl.col("meter_id") == "shop") & (start.dt.day() == 2)
    january = both.filter(in_january)
    february = both.filter(~in_january, ~gap)

    def site_with_january(name):
        site = Folder.small(tmp_path / name, [])
        site.write("tariffs/t.toml", tariff(more='peak_window = "year"'))
        site.write("inbox/meter/readings.parquet", january)
        site.write("inbox/prices/2016.parquet", pl.concat([prices("2016-01"), prices("2016-02")]))
        site.settle()
        return site

    kept = site_with_january("kept")
    site = kept.copy(tmp_path / "site")
    kept.write("inbox/meter/second.parquet", february)
    kept.settle("2016-02")

    site.ok("issue", *JANUARY)
    assert "Kept inbox/meter/readings.parquet: 2016-02 may need" in site.ok(
        "close", *JANUARY, "--tidy"
    )
    site.write("inbox/meter/readings.parquet", february)
    site.settle("2016-02")
    assert site.rows(OF_MONTH, "2016-02-01") == kept.rows(OF_MONTH, "2016-02-01")
    like_days = "SELECT count(*) FROM metering.intervals WHERE quality = 'estimated'"
    assert site.value(like_days) == kept.value(like_days) == 24
    assert site.ok("status") == "2016-01  closed  version 1\n2016-02  draft\n"

    assert "2016-01 is closed, and was not checked.\n2016-02 can be settled" in site.ok("check")

    site.ok("issue", *FEBRUARY)
    site.ok("close", *FEBRUARY, "--tidy")
    site.ok("prune")
    assert inbox_of(site) == []
    assert "is verified" in site.ok("verify", *FEBRUARY)
    for month in (FEBRUARY, JANUARY):
        site.ok("reopen", *month)
    site.settle("2016-01", "2016-02")
    assert [status.state for status in site.status().values()] == ["issued", "issued"]


def test_a_withdrawn_file_does_not_go_on_billing_an_open_month(site):
    hourly = pl.concat([prices("2016-01"), prices("2016-02")])
    site.write("inbox/prices/2016-01.parquet", hourly)
    quarter = "interval_start,interval_end,price_per_mwh\n2016-01-01,2016-04-01,50\n"
    site.write("inbox/prices/2016.csv", quarter)
    site.write("inbox/meter/2016-02.parquet", readings("2016-02"))
    site.settle()
    site.ok("issue", *JANUARY)
    site.ok("close", *JANUARY)
    shutil.rmtree(site.root / "inbox/prices")
    assert "no price for 696 of the 696" in site.refusal("2016-02")


def test_a_closed_month_is_read_as_it_was_declared_then(site):
    site.remove("inbox/meter/2016-01.parquet")
    in_wh = readings().select("meter_id", "interval_start", value=pl.col("kwh") * 1000)
    site.write("inbox/meter/old.csv", in_wh)
    settings = (site.root / "site.toml").read_text()
    site.append("site.toml", '[[sources]]\npattern = "old.csv"\nunit = "Wh"\n')
    site.settle()
    site.ok("issue", *JANUARY)
    site.ok("close", *JANUARY, "--tidy")
    site.write("site.toml", settings)
    assert site.ok("status") == "2016-01  closed  version 1\n"
    billed = site.value("SELECT sum(amount) FROM billing.ledger")
    assert api.compare(site.root, "2016-01").by_account["amount"].sum() == billed
