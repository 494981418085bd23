"""Time that no long reading covers yet, and the correction when one does."""

import zipfile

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
    profiled_site,
)
from tests.sites import REPOSITORY, Folder, prices

OVERDUE = "long_readings_not_overdue"


def test_an_estimate_is_issued_corrected_and_verified(tmp_path):
    site = profiled_site(tmp_path)
    site.write("inbox/meter/0.csv", PERIODS + "shop,2015-11-01,2015-12-01,1\n")
    deliver(site, "a", ("01-01", "02-01", 100 * JANUARY_WEIGHT))
    site.settle("2016-01", "2016-02")
    query = "SELECT method, sum(kwh) FROM metering.intervals WHERE month = '2016-02-01' GROUP BY 1"
    assert site.rows(query) == [("latest_use", approx(100 * FEBRUARY_WEIGHT))]
    site.ok("issue", "--month", "2016-02")

    deliver(site, "00", ("03-01", "04-01", 7))
    assert not site.stale()
    deliver(site, "b", ("02-01", "03-01", 110 * FEBRUARY_WEIGHT))
    assert list(site.stale()) == ["2016-02"]
    site.settle("2016-02")
    site.ok("issue", "--month", "2016-02")
    ledger = site.rows(
        "SELECT quantity::DOUBLE FROM billing.ledger WHERE component = 'energy' ORDER BY version"
    )
    assert ledger == [(approx(100 * FEBRUARY_WEIGHT),), (approx(10 * FEBRUARY_WEIGHT),)]
    assert site.ok("verify", "--month", "2016-02").count("is verified") == 2

    assert "trade" in site.ok("explain", "--month", "2016-02", "--meter", "shop")
    site.ok("report", "--month", "2016-02", "--account", "shop", "--out", tmp_path / "shop.html")
    assert "by the shape trade" in (tmp_path / "shop.html").read_text()

    site.append(
        "profiles/trade.csv",
        "".join(f"other,{day},00:00,1\n" for day in ("weekday", "saturday", "sunday")),
    )
    assert not site.stale()
    site.edit("profiles/trade.csv", "12:00,36", "12:00,30")
    assert "profile: trade changed" in site.stale()["2016-01"]


def test_annual_kwh_goes_before_the_latest_use(tmp_path):
    # 2016 has 261 weekdays and 53 Saturdays.
    site = profiled_site(tmp_path, f"shop,shop,4,load,trade,{261 * 48 + 53 * 24},,")
    deliver(site, "a", ("01-01", "01-04", 720))
    assert Metered(site).by("method") == approx(
        {"profiled": 720, "annual_kwh": JANUARY_WEIGHT - 72}
    )


def test_the_time_before_a_first_reading_takes_that_readings_use(tmp_path):
    site = profiled_site(tmp_path)
    deliver(site, "a", ("01-04", "02-01", JANUARY_WEIGHT - 72))
    assert Metered(site).kwh(quality="estimated") == approx(72)
    with pytest.raises(SettlementError, match="shop lacks readings that nothing can stand in for"):
        Metered(site, "2015-12")


def test_a_channel_that_lags_is_estimated_by_itself(tmp_path):
    site = profiled_site(tmp_path, "shop,shop,4,load,flat,,,")
    site.write(
        "inbox/meter/a.csv",
        "meter_id,interval_start,interval_end,import_kwh,export_kwh\n"
        "shop,2015-12-01,2016-01-01,2232,744\n",
    )
    assert Metered(site).by("quality") == approx({"estimated": 2 * 744})
    site.append("inbox/meter/a.csv", "shop,2016-01-01,2016-02-01,3720,\n")
    assert Metered(site).by("quality") == approx({"estimated": 4 * 744})


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("unmetered,,", "has no annual_kwh"),
        ("load,flat,a lot", "cannot be read"),
        ("generator,flat,900", "minus sign"),
    ],
)
def test_an_annual_kwh_is_refused_when_it_is_needed(tmp_path, row, message):
    with pytest.raises(SettlementError, match=message):
        Metered(profiled_site(tmp_path, f"shop,shop,4,{row},,"))


@pytest.mark.parametrize(
    ("last_reading", "passes"),
    [
        ("2015-12-01,2016-01-01", False),
        ("2015-12-15,2016-01-15", True),
        ("2014-07-01,2015-07-01", True),
    ],
)
def test_a_missing_file_stops_the_issue_and_a_long_cycle_does_not(tmp_path, last_reading, passes):
    site = profiled_site(tmp_path, "\n".join(f"m{n},a,4,load,flat,,," for n in range(12)))
    site.write(
        "inbox/meter/a.csv", PERIODS + "".join(f"m{n},{last_reading},5\n" for n in range(12))
    )
    assert Metered(site).checks[OVERDUE].passed == passes


def test_profiled_months_stand_beside_those_stored_in_format_1(tmp_path):
    zipfile.ZipFile(REPOSITORY / "tests/stored/format_1.zip").extractall(tmp_path)
    site = Folder(tmp_path)
    site.write("meters.csv", METERS + "m1,mill,2,load,flat,8784,,\nm2,shop,2,unmetered,,8784,,\n")
    site.write("inbox/prices/february.parquet", prices("2016-02", zone="UTC"))
    site.write("inbox/meter/february.csv", PERIODS + "m1,2016-02-01,2016-03-01,100\n")
    site.settle("2016-02")
    assert site.rows("SELECT profile, count(*) FROM metering.intervals GROUP BY 1 ORDER BY 1") == [
        ("flat", 2 * 696),
        (None, 2 * 744),
    ]
    assert site.value("SELECT sum(profiled_kwh) FROM metering.data_quality") == approx(796)
    assert site.value("SELECT count(class) FROM metering.meters") == 0
    january = ("--month", "2016-01")
    assert '"profile": null' in site.ok("explain", *january, "--meter", "m1", "--json")
    site.ok("report", *january, "--account", "mill", "--out", tmp_path / "mill.html")
    site.ok("report", *january, "--out", tmp_path / "month.html")


def test_check_tries_the_months_between_two_reads_and_reads_the_shapes(tmp_path, capsys):
    site = profiled_site(tmp_path)
    reads = "shop,2016-01-01 00:00,0\nshop,2016-03-01 00:00,900\n"
    site.write("inbox/meter/a.csv", "meter_id,timestamp,register_kwh\n" + reads)
    output = site.ok("check")
    assert output.count("can be settled") == 2 and "2016-03" not in output
    site.edit("profiles/trade.csv", "trade,sunday,12:00,0\n", "")
    code, _ = site.cli("check")
    assert code != 0 and "no weight for sunday at 12:00" in capsys.readouterr().err
