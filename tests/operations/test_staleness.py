import subprocess
import sys

import polars as pl
import pytest

from tests.sites import NETWORK, prices, readings, tariff

BOTH = ("2016-01", "2016-02")
FIX = "meter_id,interval_start,kwh\nshop,2016-02-13 12:00,1\n"


def test_what_a_month_did_not_use_leaves_it_fresh(drafts):
    drafts.write("inbox/meter/2016-03.parquet", readings("2016-03"))
    drafts.write("inbox/prices/2016-02.parquet", pl.concat([prices("2016-02"), prices("2016-03")]))
    drafts.write("tariffs/t.toml", "# A comment.\n" + tariff())
    drafts.write("tariffs/later.toml", tariff("average", id="later", start="2016-03-01"))
    drafts.append("site.toml", '[schedule]\nday = 9\n[[sources]]\npattern = "other"\nunit = "Wh"\n')
    drafts.edit("meters.csv", "kind\n", "kind,valid_from\nnew,x,3,load,2016-03-01\n")
    drafts.edit("costs.csv", "cost\n", "cost,valid_from\na,5,2016-03-01\n")
    drafts.write("network/2016-03-01.json", "not read until March")
    drafts.append(f"{NETWORK}/lines.csv", "\n\n")
    assert drafts.ok("status") == "2016-01  draft\n2016-02  draft\n2016-03  missing\n"
    assert drafts.ok("backfill") == "Nothing is stale.\n"


@pytest.mark.parametrize(
    ("change", "months", "reason", "first_stage"),
    [
        (
            lambda s: s.write("inbox/meter/fix.csv", FIX),
            BOTH[1:],
            "readings: inbox/meter/fix.csv added",
            "readings",
        ),
        (
            lambda s: s.remove("inbox/prices/2016-01.parquet"),
            BOTH[:1],
            "prices: inbox/prices/2016-01.parquet removed",
            "prices",
        ),
        (lambda s: s.edit("meters.csv", "shop,4", "shop,3"), BOTH, "registry changed", "readings"),
        (
            lambda s: s.edit(f"{NETWORK}/lines.csv", "2.5,2,", "2.4,2,"),
            BOTH,
            f"network: {NETWORK} changed",
            "power_flow",
        ),
        (lambda s: s.edit("costs.csv", "87840", "1"), BOTH, "costs changed", "network_allocation"),
        (
            lambda s: s.write("tariffs/t.toml", tariff("average")),
            BOTH,
            "tariff: t changed",
            "loss_allocation",
        ),
        (
            lambda s: s.write("tariffs/t.toml", tariff(network="postage_peak")),
            BOTH,
            "tariff: t changed",
            "network_allocation",
        ),
        (
            lambda s: s.edit("costs.csv", "87840", "x"),
            BOTH,
            "cannot be rerun: costs.csv, row 2: annual_cost of a cannot be 'x'.",
            "network_allocation",
        ),
    ],
    ids=range(8),
)
def test_a_change_makes_stale_what_used_it(drafts, change, months, reason, first_stage):
    change(drafts)
    assert drafts.stale() == {month: [reason] for month in months}
    assert drafts.status()[months[0]].stale_stages[0] == first_stage


def test_a_month_whose_estimates_used_the_next_goes_stale_with_it(drafts):
    last_hour = (pl.col("meter_id") == "shop") & (
        pl.col("interval_start") == pl.col("interval_start").max()
    )
    drafts.write("inbox/meter/2016-02.parquet", readings("2016-02").filter(~last_hour))
    drafts.settle("2016-02")
    drafts.write(
        "inbox/meter/march.parquet",
        readings("2016-03").filter(pl.col("interval_start").dt.day() > 1),
    )
    assert drafts.stale() == {}
    drafts.write("inbox/meter/march.parquet", readings("2016-03"))
    assert drafts.stale() == {"2016-02": ["estimates changed"]}


def test_a_backfill_lists_its_work_and_resumes_after_a_failure(drafts):
    drafts.write("tariffs/t.toml", tariff(network="postage_energy"))
    drafts.write("inbox/meter/fix.csv", FIX.replace(",1\n", ",9000000\n"))
    before = drafts.charges()
    listed = drafts.ok("backfill", "--dry-run")
    assert (
        "2016-01: tariff: t changed\n  would rerun at most: network_allocation, usage, charges, "
        "reconciliation\n" in listed
    )
    assert drafts.charges() == before

    code, output = drafts.cli("backfill")
    assert "does not converge at 2016-02-13 12:00" in code
    assert output == "2016-01: reran network_allocation, usage, charges, reconciliation\n"
    drafts.write("inbox/meter/fix.csv", readings("2016-02"))
    assert (
        drafts.ok("backfill")
        == "2016-02: reran readings, intervals, network_allocation, usage, charges, "
        "reconciliation\n"
    )
    assert drafts.stale() == {}


@pytest.mark.parametrize("command", ["--help", "status"])
def test_quick_commands_import_neither_dagster_nor_numba(drafts, command):
    arguments = [sys.executable, "-X", "importtime", "-m", "gridsettle", command, str(drafts.root)]
    imports = subprocess.run(arguments, capture_output=True, text=True, check=True).stderr
    assert " typer\n" in imports
    assert " dagster\n" not in imports and " numba\n" not in imports
