"""Long readings: how they are spread, revised, and held against intervals and meters.csv."""

from datetime import UTC, datetime, timedelta
from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from pytest import approx

from gridsettle.errors import SettlementError
from tests.metering.profiled import (
    FEBRUARY_WEIGHT,
    JANUARY_WEIGHT,
    METERS,
    PERIODS,
    Metered,
    deliver,
    hourly,
    profiled_site,
)
from tests.sites import instants, readings

FLAT = "shop,shop,4,load,flat,,,"
DIALS = "meter_id,timestamp,register_kwh,quality\n"


def ones(month="2016-01"):
    return instants(month).to_frame("interval_start").with_columns(meter_id=pl.lit("shop"), kwh=1.0)


def test_a_reading_is_spread_by_its_shape_over_all_its_months(tmp_path):
    site = profiled_site(tmp_path)
    deliver(site, "a", ("01-01", "03-01", 2 * (JANUARY_WEIGHT + FEBRUARY_WEIGHT)))
    january = Metered(site)
    assert [
        january.at(at) for at in ("01-04 03:00", "01-04 15:00", "01-09 15:00", "01-10 15:00")
    ] == approx([2, 6, 2, 0])
    assert january.rows.select("quality", "method", "profile", "source_file").unique().rows() == [
        ("profiled", "profiled", "trade", "inbox/meter/a.csv")
    ]
    assert january.kwh() == approx(2 * JANUARY_WEIGHT)
    assert Metered(site, "2016-02").kwh() == approx(2 * FEBRUARY_WEIGHT)
    assert january.flags.is_empty()


def test_readings_may_meet_within_an_interval_and_span_a_clock_change(tmp_path):
    site = profiled_site(tmp_path, FLAT)
    deliver(
        site, "a", ("03-01 00:00", "03-02 10:15", 34.25), ("03-02 10:15", "04-01 00:00", 2 * 708.75)
    )
    march = Metered(site, "2016-03")
    assert [march.at(f"03-02 {hour}:00") for hour in ("09", "10", "11")] == approx([1, 1.75, 2])
    assert march.rows.height == 743


def test_channels_and_reactive_energy_are_spread_too(tmp_path):
    site = profiled_site(tmp_path, FLAT)
    site.write(
        "inbox/meter/a.csv",
        "meter_id,interval_start,interval_end,import_kwh,export_kwh,import_kvarh\n"
        "shop,2016-01-01,2016-02-01,2232,744,372\n",
    )
    rows = Metered(site).rows
    assert rows.select("kwh", "kvarh", "reactive_method").unique().rows() == [(2, 0.5, "metered")]


def test_register_reads_may_be_months_apart(tmp_path):
    site = profiled_site(tmp_path, FLAT)
    site.write("inbox/meter/a.csv", DIALS + "shop,2015-11-01 00:00,100,actual\n")
    site.write("inbox/meter/b.csv", DIALS + f"shop,2016-03-01 00:00,{100 + 121 * 24},actual\n")
    assert Metered(site).by("quality") == approx({"profiled": 744})
    assert list(site.status()) == ["2015-11", "2015-12", "2016-01", "2016-02"]


def test_an_estimated_read_stays_estimated_and_is_never_billed_twice(tmp_path):
    site = profiled_site(tmp_path, FLAT)
    dials = DIALS + "shop,2016-01-01 00:00,0,actual\nshop,2016-02-01 00:00,2000,estimated\n"
    site.write("inbox/meter/a.csv", dials)
    assert Metered(site).by("method") == approx({"provider_estimate": 2000})
    site.write("inbox/meter/b.csv", DIALS + "shop,2016-03-01 00:00,1440,actual\n")
    assert Metered(site).by("quality") == approx({"profiled": 744})
    assert Metered(site, "2016-02").flags["flag"].to_list() == ["estimated_read_dropped"]


def test_a_change_of_account_splits_a_reading_by_the_shape(tmp_path):
    site = profiled_site(
        tmp_path, "shop,old,4,load,trade,,,2016-01-04\nshop,new,4,load,trade,,2016-01-04,"
    )
    deliver(site, "a", ("01-01", "02-01", JANUARY_WEIGHT))
    assert Metered(site).by("account_id") == approx({"old": 72, "new": JANUARY_WEIGHT - 72})


def test_energy_outside_the_meters_validity_is_quarantined_with_its_amount(tmp_path):
    site = profiled_site(tmp_path, "shop,shop,4,load,trade,,,2016-02-01")
    deliver(site, "a", ("01-01", "02-03", JANUARY_WEIGHT + 96))
    january = Metered(site)
    assert january.kwh() == approx(JANUARY_WEIGHT)
    ((reason, detail),) = january.quarantine.select("reason", "detail").rows()
    assert reason == "outside_validity" and "about 96.0 kWh" in detail


def test_a_later_file_revises_a_reading_and_a_conflict_is_quarantined(tmp_path):
    site = profiled_site(tmp_path, "shop,shop,4,load,flat,8784,,")
    deliver(site, "a", ("01-01", "02-01", 100))
    deliver(site, "b", ("01-01", "02-01", 200))
    deliver(site, "c", ("01-01", "02-01", 200))
    january = Metered(site)
    assert january.kwh() == approx(200)
    assert january.superseded.select("value", "minutes").rows() == [(100, 31 * 1440)]

    deliver(site, "d", ("01-01 00:00", "02-01 00:00", 300), ("01-10 00:00", "01-20 00:00", 50))
    january = Metered(site)
    assert january.quarantine["reason"].to_list() == ["conflict"] * 2
    assert january.by("method") == approx({"annual_kwh": 744})

    deliver(site, "e", ("01-01", "02-01", 310))
    january = Metered(site)
    assert january.kwh() == approx(310) and january.quarantine.is_empty()


def test_an_update_time_goes_before_the_file_name(tmp_path):
    site = profiled_site(tmp_path)
    for name, kwh, day in (("a", 100, 9), ("b", 200, 5)):
        row = f"shop,2016-01-01,2016-02-01,{kwh},2016-02-0{day}\n"
        site.write(f"inbox/meter/{name}.csv", PERIODS.replace("kwh", "kwh,updated_at") + row)
    assert Metered(site).kwh() == approx(100)


def test_a_revision_with_other_bounds_leaves_the_rest_as_a_flagged_estimate(tmp_path):
    site = profiled_site(tmp_path, FLAT)
    deliver(site, "a", ("01-01", "02-01", 310), ("02-01", "03-01", 580))
    deliver(site, "b", ("01-01", "02-05", 700))
    assert Metered(site).by("method") == approx({"profiled": 620})
    february = Metered(site, "2016-02")
    assert february.by("method") == approx({"profiled": 80, "earlier_revision": 25 * 20})
    assert february.superseded["value"].to_list() == [580]
    assert "partly_superseded" in february.flags["flag"]


def test_a_bad_row_is_resolved_by_a_later_reading(tmp_path):
    site = profiled_site(tmp_path)
    deliver(site, "a", ("01-01", "02-01", "oops"))
    deliver(site, "b", ("01-01", "02-01", 5))
    assert Metered(site).quarantine.select("reason", "resolved").rows() == [("bad_value", True)]


def test_intervals_are_taken_out_of_a_reading_that_overlaps_them(tmp_path):
    site = profiled_site(tmp_path, FLAT)
    site.write("inbox/meter/a.csv", pl.concat([ones().tail(24), ones("2016-02")]))
    deliver(site, "b", ("01-01", "02-11", 264 + 3 * 720))
    assert Metered(site).by("quality") == approx({"measured": 24, "profiled": 3 * 720})
    assert Metered(site, "2016-02").by("quality") == approx({"measured": 696})

    deliver(site, "c", ("02-11", "02-21", 999))
    assert "reading_mismatch" in Metered(site, "2016-02").flags["flag"]

    site.edit("meters.csv", "flat,,", "flat,8784,")
    deliver(site, "b", ("01-01", "02-11", 100))
    january = Metered(site)
    assert january.quarantine["reason"].to_list() == ["conflict"]
    assert january.by("method") == approx({"metered": 24, "annual_kwh": 720})


def test_a_gap_after_a_smart_meter_is_fitted_is_interpolated(tmp_path):
    site = profiled_site(tmp_path, FLAT)
    deliver(site, "a", ("01-01", "01-11", 480))
    site.write("inbox/meter/b.csv", ones().filter(pl.int_range(744) != 500).slice(250))
    found = Metered(site).by("method")
    assert found == approx({"profiled": 480, "latest_use": 20, "metered": 493, "interpolation": 1})


@pytest.mark.parametrize(("days", "time"), [(1, "00:00"), (2, "06:00"), (5, "00:00")])
def test_a_days_total_never_takes_the_place_of_an_interval(tmp_path, days, time):
    site = profiled_site(tmp_path, "shop,shop,4,load,,,,")
    site.write("inbox/meter/1.csv", ones())
    totals = "".join(f"shop,2016-01-{15 + day} {time},24\n" for day in range(days))
    site.write("inbox/meter/2.csv", "meter_id,interval_start,kwh\n" + totals)
    january = Metered(site)
    assert set(january.rows["kwh"]) == {1}
    assert january.quarantine["resolved"].to_list() == [False] * days
    if days == 5:
        assert "Give the meter a profile" in january.quarantine["detail"][0]
        site.write("inbox/meter/3.csv", ones())
        assert Metered(site).quarantine["resolved"].all()


def test_daily_rows_after_hourly_ones_in_one_file_last_a_day(tmp_path):
    site = profiled_site(tmp_path, FLAT)
    days = ones().slice(672).gather_every(24).with_columns(kwh=48.0)
    site.write("inbox/meter/a.csv", pl.concat([ones().head(672), days]))
    assert Metered(site).by("quality") == approx({"measured": 672, "profiled": 144})


def test_a_hole_of_one_day_is_not_estimated_until_the_end_date_is_declared(tmp_path):
    site = profiled_site(tmp_path, FLAT)
    deliver(site, "a", ("01-01", "01-15", 14))
    deliver(site, "b", ("01-16", "02-01", 16))
    with pytest.raises(SettlementError, match='end_date = "included"'):
        Metered(site)
    site.append("site.toml", '[[sources]]\npattern = "a.csv"\nend_date = "included"\n')
    assert Metered(site).by("quality") == approx({"profiled": 30})
    site.edit("site.toml", "included", "excluded")
    assert Metered(site).by("quality") == approx({"profiled": 30, "estimated": 1})


@pytest.mark.parametrize(
    ("profile", "message"),
    [
        ("trade", r"a.csv, row 3: Meter shop has 5 kWh .* trade is zero"),
        ("trad", "Did you mean 'trade'"),
        ("dated", "dated does not cover"),
        ("residual", "needs the supply to be measured"),
    ],
)
def test_a_reading_that_its_shape_cannot_spread_is_refused(tmp_path, profile, message):
    site = profiled_site(tmp_path, f"shop,shop,4,load,{profile},,,")
    site.write(
        "profiles/b.csv", "profile,interval_start,weight\ndated,2016-01-01,1\ndated,2016-01-02,1\n"
    )
    deliver(site, "a", ("01-01", "01-03", 5), ("01-03", "01-04", 5), ("01-04", "02-01", 5))
    with pytest.raises(SettlementError, match=message):
        Metered(site)


def test_a_site_with_its_own_columns_of_these_names_settles_as_before(site):
    gappy = readings().filter(~pl.int_range(pl.len()).is_between(800, 830))
    site.write("inbox/meter/2016-01.parquet", gappy.filter(pl.col("meter_id") != "007"))
    dial = hourly("007").select(
        "meter_id", timestamp="interval_start", register_kwh=pl.col("kwh").cum_sum()
    )
    site.write("inbox/meter/dial.csv", dial.filter(~pl.int_range(744).is_between(50, 55)))
    site.settle()
    before = site.charges()
    site.write(
        "meters.csv",
        "meter_id,account_id,bus_id,kind,profile,annual_kwh,phase,class,Class\n"
        '007,mill,3,load,heavy,about 9 GWh,3,a,b\nshop,shop,4,load,flat,"1,234",L1,a,b\n'
        "pv,farm,3,generator,H0,5,,,\n",
    )
    site.write("profiles/customers.csv", "profile,contact\nheavy,Ada\n")
    site.write("profiles/scan.pdf", b"%PDF-1.7\x00\x01 and so on")
    assert "2016-01 can be settled" in site.ok("check")
    run = site.settle()
    assert site.charges() == before
    assert "not used as a table of shapes" in run.notes["profiles/customers.csv"][0]
    assert "'phase' is not read" in run.notes["meters.csv"][0]
    with site.open() as workspace:
        assert workspace.inbox().snapshot.unread_meters_header("phases") == "phase"


@pytest.mark.parametrize("profile", ["trade", "winter"])
def test_an_unreadable_file_of_shapes_is_refused_once_a_meter_needs_one(tmp_path, profile):
    site = profiled_site(tmp_path, f"shop,shop,4,load,{profile},,,")
    site.write("profiles/winter.csv", "profile,interval_start,weight\nwinter,2016-01-01,much\n")
    deliver(site, "a", ("01-01", "02-01", 744))
    with pytest.raises(SettlementError, match=r"winter\.csv, row 2: weight .* cannot be 'much'"):
        Metered(site)

    site.edit("meters.csv", profile, "flat")
    assert Metered(site).by("quality") == approx({"profiled": 744})


def test_readings_of_an_unmetered_supply_are_quarantined(tmp_path):
    site = profiled_site(tmp_path)
    site.write("meters.csv", METERS + "shop,shop,4,unmetered,,8784,,\n")
    assert Metered(site).rows.select("kwh", "quality", "method", "profile").unique().rows() == [
        (approx(1), "profiled", "deemed", "flat")
    ]
    deliver(site, "a", ("01-01", "02-01", 5))
    site.write("inbox/meter/b.csv", hourly("shop").head(4))
    january = Metered(site)
    assert january.kwh() == approx(744)
    assert january.quarantine["reason"].to_list() == ["unmetered"] * 5


def test_any_readings_add_up_over_all_months(tmp_path):
    """Irregular readings, with shapes, changes of account and stretches of interval readings."""
    random = np.random.default_rng(0)
    first = datetime(2016, 1, 31, 23, tzinfo=UTC)
    quarters = (29 + 31 + 30) * 96 - 4
    meters = []
    long = []
    short = []
    totals = {}
    for number in range(24):
        meter = f"m{number}"
        profile = ("flat", "trade", "bdew:h25")[number % 3]
        moved = f"2016-03-{random.integers(1, 31):02d} 10:07"
        meters += [f"{meter},a,4,load,{profile},,,{moved}", f"{meter},b,4,load,{profile},,{moved},"]
        cuts = np.sort(random.choice(np.arange(5, 85, 4), 3, replace=False)) * 1440
        edges = [0, *(cuts + random.integers(0, 1440, 3)), quarters * 15]
        kwh = random.uniform(2000, 3000, 4).round(2)
        totals[meter] = kwh.sum()
        for (start, stop), energy in zip(pairwise(edges), kwh, strict=True):
            times = (first + timedelta(minutes=int(minute)) for minute in (start, stop))
            long.append((meter, *times, energy))
        # Across the end of a reading, and across the end of February.
        fitted = {*range(edges[1] // 15 - 50, edges[1] // 15 + 50), *range(2751, 2810)}
        for quarter in sorted(fitted) if number % 2 else ():
            short.append((meter, first + timedelta(minutes=15 * quarter), random.uniform(0, 0.2)))
    site = profiled_site(tmp_path, "\n".join(meters))
    columns = ["meter_id", "interval_start", "interval_end", "kwh"]
    site.write("inbox/meter/long.csv", pl.DataFrame(long, columns, orient="row"))
    columns.remove("interval_end")
    site.write("inbox/meter/short.parquet", pl.DataFrame(short, columns, orient="row"))
    rows = pl.concat(Metered(site, f"2016-0{month}").rows for month in (2, 3, 4))
    assert set(rows["quality"]) == {"measured", "profiled"}
    assert dict(rows.group_by("meter_id").agg(pl.col("kwh").sum()).rows()) == approx(
        totals, abs=1e-6
    )
