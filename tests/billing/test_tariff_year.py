"""Peaks over a year's window, tenancy, and a year that does not begin in January."""

from datetime import date, timedelta
from decimal import Decimal

import numpy as np
import polars as pl
import pytest

from gridsettle import api
from gridsettle.analysis.calculation import Calculation
from gridsettle.analysis.compare import compare
from gridsettle.periods import Month
from tests.billing.stars import (
    at,
    during,
    failures,
    network_bills,
    star,
    sums,
    unpublished,
    write_network,
)
from tests.sites import Folder, tariff

QUARTER = ("2016-01", "2016-02", "2016-03")
YEAR = 'peak_window = "year"'
HEADER = "meter_id,account_id,bus_id,kind,valid_from,valid_to\n"
# Under year_starts = 4, the quarter's 91 days end a year of 366.
FROM_APRIL = "year_starts = 4\n"


def in_month(month):
    return f"month = '{month}-01'"


def test_twelve_months_from_april_recover_the_cost_and_what_is_carried_in(tmp_path):
    months = [str(month) for month in Month(2015, 4).through(Month(2016, 3))]
    meters = {"mill": ("a", during(at("02-10 12"), 900, 100)), "shop": ("a", 100.0)}
    site = star(tmp_path, meters, {"a": 1}, months, zone="Europe/Berlin")
    site.write("costs.csv", "branch_id,annual_cost\na,100000\n")
    more = f"{YEAR}\n[revenue]\ncarried_in = {{ 2015 = 12000 }}"
    text = tariff("average", "postage_peak", start="2015-04-01", more=more)
    site.write("tariffs/t.toml", text)
    assert site.ok("check", "--month", months[0]).count("2,957.53 too little") == 1

    site.write("tariffs/t.toml", FROM_APRIL + text)
    lines, _ = unpublished(site, months)
    assert lines.filter(component="network_carry_over")["amount"].sum() == 12000
    assert sums(lines, component="network_residual") == {"mill": 90_000, "shop": 10_000}
    # April has 720 of the tariff year's 8,784 hours, although 2015 has 8,760.
    assert sums(lines, component="network_residual", month=date(2015, 4, 1))["mill"] == 4098.36


@pytest.fixture(scope="module")
def quarter(tmp_path_factory):
    """Line a peaks in January and February. Line b comes in February, and the mill moves to it.

    The farm, on line a, changes hands on 21 January. The quarry closes at the end of January.
    """
    meters = {
        "farm": ("a", during(at("01-05 10", "01-05 11"), 4000, during(at("02-07 09"), 3000, 100))),
        "quarry": ("a", during(at("01-05 10"), 1000)),
        "mill": ("a", during(at("02-20 08"), 2000, during(at("03-03 08"), 1000, 100))),
    }
    site = star(tmp_path_factory.mktemp("quarter"), meters, {"a": 10, "b": 10}, QUARTER)
    write_network(site, "2015-01-01", ["a"])
    write_network(site, "2016-02-01", ["a", "b"])
    site.write(
        "meters.csv",
        f"{HEADER}farm,old,a,load,,2016-01-21\nfarm,new,a,load,2016-01-21,\n"
        "quarry,quarry,a,load,,2016-02-01\nmill,mill,a,load,,2016-02-01\nmill,mill,b,load,2016-02-01,\n",
    )
    rules = tariff("average", more=f"{YEAR}\npeak_count = 2")
    site.write("tariffs/t.toml", f"edition = 2\n{FROM_APRIL}{rules}")
    site.settle(*QUARTER)
    return site


def test_a_provisional_month_bills_its_own_holders_on_the_peaks_so_far(quarter):
    # Each line costs 6,960. Line b's second day so far is 1 February, with 100 kW.
    farm = 6960 * (0.4 + 0.3) / 2
    mill = 6960 * 0.01 / 2 + 6960 * (0.2 + 0.01) / 2
    # Demand peaks on 5 January and 7 February. The quarry's part of the first falls on the others.
    of_mill = (100 / 4100 + 100 / 3100) / 2
    residual = 2 * 6960 - farm - mill
    assert network_bills(quarter, in_month("2016-02")) == pytest.approx(
        {"new": farm + residual * (1 - of_mill), "mill": mill + residual * of_mill}, abs=0.05
    )


def test_the_true_up_splits_the_years_charges_by_the_time_held(quarter):
    cost_a = 91 * 240
    cost_b = 60 * 240
    farm = cost_a * (0.4 + 0.3) / 2
    quarry = cost_a * 0.1 / 2
    mill = cost_a * 0.01 / 2 + cost_b * (0.2 + 0.1) / 2
    half = (cost_a + cost_b - farm - quarry - mill) / 2
    farm += half * (4000 / 5100 + 3000 / 3100)
    assert network_bills(quarter) == pytest.approx(
        {
            "old": farm * 20 / 91,
            "new": farm * 71 / 91,
            "quarry": quarry + half * 1000 / 5100,
            "mill": mill + half * (100 / 5100 + 100 / 3100),
        },
        abs=0.1,
    )
    quantity = quarter.value(
        f"SELECT quantity FROM billing.charges WHERE {in_month('2016-03')} "
        "AND account_id = 'old' AND component = 'network_residual'"
    )
    assert float(quantity) == pytest.approx(3500 * 20 / 91)
    assert not failures(quarter.status()["2016-03"].run)


def test_a_true_up_is_explained_with_the_peaks_of_its_branches(quarter, tmp_path):
    bill = api.explain(quarter.root, "2016-03", account="old")
    share = 0.35 * 20 / 91
    on_branches = bill.branches.filter(part="branch")
    assert on_branches.select("branch_id", "share").rows() == [
        ("a", pytest.approx(share, rel=1e-4))
    ]
    rounding = bill.branches.filter(pl.col("part").str.starts_with("rounding"))["amount"].sum()
    assert abs(rounding) <= Decimal("0.02")
    assert bill.peaks.select("branch_id", pl.col("interval_start").str.slice(5, 8)).rows() == [
        (None, "01-05 10"),
        (None, "02-07 09"),
        ("a", "01-05 10"),
        ("a", "02-07 09"),
    ]
    assert quarter.value(
        f"SELECT share FROM allocation.branch_shares WHERE {in_month('2016-03')} "
        "AND account_id = 'old' AND branch_id = 'a'"
    ) == pytest.approx(share, rel=1e-4)
    page = api.report(quarter.root, "2016-03", tmp_path / "month.html").read_text()
    assert '<td class="text">b</td><td class="text">2016-02-20 08:00+00:00</td><td>20.0%' in page

    with quarter.open() as workspace:
        (assessment,) = Calculation.of(workspace, Month(2016, 3)).assessments()
        joint = assessment.branch_shares(jointly=True, account_id="old")
    assert joint.filter(branch_id="a")["share"].item() == pytest.approx(share, rel=1e-4)


def test_a_month_rests_on_every_earlier_one_that_holds_a_peak(quarter, tmp_path):
    site = quarter.copy(tmp_path / "site")
    rules = tariff("average", "postage_peak", more=f"{YEAR}\npeak_count = 2")
    site.write("tariffs/t.toml", f"edition = 2\n{rules}")
    sources = unpublished(site, QUARTER)[1].stages["network_allocation"].sources
    assert [label[-7:] for label in sources if "so far" in label] == ["2016-01", "2016-02"]


def test_an_edition_is_compared_over_the_whole_window(quarter, tmp_path):
    site = quarter.copy(tmp_path / "site")
    site.edit("tariffs/t.toml", "edition = 2\n", "")
    site.settle(*QUARTER)
    with site.open() as workspace:
        found = compare(workspace, [Month(2016, 3)], edition=2).by_account
    assert dict(found.select("account_id", "amount").rows()) == dict(
        quarter.rows(
            f"SELECT account_id, sum(amount) FROM billing.charges WHERE {in_month('2016-03')} "
            "GROUP BY 1"
        )
    )


def test_pam_trues_up_only_its_residual(quarter, tmp_path):
    site = quarter.copy(tmp_path / "site")
    site.write("tariffs/t.toml", FROM_APRIL + tariff("average", "pam", more=YEAR))
    lines, _ = unpublished(site, QUARTER)
    residuals = sums(lines, component="network_residual")
    whole = 151 * 240 - sum(sums(lines, component="network_use").values())
    parts = {"old": 4000 * 20 / 91, "new": 4000 * 71 / 91, "quarry": 1000, "mill": 100}
    assert residuals == pytest.approx(
        {account: whole * kw / 5100 for account, kw in parts.items()}, abs=0.02
    )


POOLS = """\
asset_id,pool,annual_cost
a,network,{cost}
b,line_connection,{cost}
c,transformation_connection,{cost}
tie,network,{cost}
office,common_service,8784
"""


def random_holdings(random):
    """Rows of meters.csv, with a new account in each, moves between buses, and vacancies."""
    rows = []
    for meter in ("007", "shop", "pv"):
        days = np.sort(random.choice(np.arange(3, 91, 3), 5, replace=False))
        edges = [date(2016, 1, 1) + timedelta(int(day)) for day in [0, *days, 91]]
        # The mill is never vacant, so that there is always somebody to bill.
        vacant = None if meter == "007" else random.integers(1, 4)
        for number in range(6):
            if vacant is None or not vacant <= number <= vacant + 2:
                bus = random.choice(["3", "4"])
                rows.append((meter, f"{meter}-{number}", bus, "storage", *edges[number:][:2]))
    return pl.DataFrame(rows, HEADER.strip().split(","), orient="row")


@pytest.mark.parametrize("seed", [1, 2])
def test_no_account_is_billed_for_a_month_in_which_it_held_no_meter(tmp_path, seed):
    random = np.random.default_rng(seed)
    holdings = random_holdings(random)
    site = Folder.small(tmp_path, QUARTER)
    site.write("meters.csv", holdings)
    site.remove("costs.csv")
    site.write("asset_branches.csv", "asset_id,branch_id\na,a\nb,b\nc,c\ntie,tie\n")
    methods = {
        "network": "amp_mile_peak",
        "pools.line_connection": "amp_mile_peak",
        "pools.transformation_connection": "pam",
        "pools.common_service": "postage_peak",
    }
    # At a cost of 1 the loss surplus exceeds it, and is refunded.
    for window, cost in (("month", 1), ("year", 1), ("year", 87840)):
        site.write("assets.csv", POOLS.format(cost=cost))
        kinds = random.permutation(["net_import", "demand", "flow"]).tolist()
        kinds.insert(seed % 2, "branch")
        rules = "".join(
            f'[{section}]\nmethod = "{method}"\npeak = "{kind}"\npeak_window = "{window}"\n'
            f"peak_count = {random.integers(1, 4)}\n"
            f'residual = "{random.choice(["demand", "all"])}"\n'
            for (section, method), kind in zip(methods.items(), kinds, strict=True)
        )
        head = tariff().partition("[network]")[0]
        site.write("tariffs/t.toml", f"edition = {seed}\n{FROM_APRIL}{head}{rules}")
        lines = unpublished(site, QUARTER)[0].join(holdings, on="account_id")
        assert ("network_refund" in lines["component"]) == (cost == 1)
        absent = lines.filter(
            (pl.col("valid_to") <= pl.col("month"))
            | (pl.col("valid_from") >= pl.col("month").dt.offset_by("1mo"))
        )
        is_true_up = (pl.col("month") == date(2016, 3, 1)) & pl.col("component").str.contains(
            "netw"
        )
        assert absent.filter(~is_true_up).is_empty()
        assert absent.is_empty() == (window == "month")
