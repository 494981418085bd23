"""The shop draws 240 + 12 |hour - 12| + 3 day kW, so every estimate can be worked out by hand."""

import math

import polars as pl
import pytest

from tests.sites import Folder, readings

START = pl.col("interval_start")


def during(day, hours, meter="shop"):
    return (
        (pl.col("meter_id") == meter) & (START.dt.day() == day) & START.dt.hour().is_in(list(hours))
    )


def estimates(site):
    return site.rows(
        "SELECT kwh, quality, method FROM metering.intervals WHERE quality <> 'measured' ORDER BY "
        "interval_start"
    )


def without(site, lost, month="2016-01", minutes=60):
    site.write(f"inbox/meter/{month}.parquet", readings(month, minutes).filter(~lost))
    site.settle(month)
    return estimates(site)


def test_two_hours_are_interpolated(site):
    # From 291 at 11:00 to 303 at 14:00.
    assert without(site, during(13, [12, 13])) == [
        (295, "estimated", "interpolation"),
        (299, "estimated", "interpolation"),
    ]
    assert site.rows(
        "SELECT intervals, estimated_intervals, estimated_kwh FROM metering.data_quality WHERE "
        "meter_id = 'shop'"
    ) == [(744, 2, 594)]


def test_three_hours_take_three_like_days(site):
    # Friday the 29th from the 22nd, 15th and 8th.
    assert without(site, during(29, [12, 13, 14])) == [
        (240 + 12 * hour + 45, "estimated", "like_days") for hour in range(3)
    ]


def test_like_days_reach_into_the_previous_month_and_skip_holidays_and_gaps(tmp_path):
    site = Folder.small(tmp_path, ["2016-01", "2016-02"])
    site.append("site.toml", "[validation]\nholidays = [2016-01-20]\n")
    site.write("inbox/meter/2016-01.parquet", readings().filter(~during(27, [12])))
    found = without(site, during(3, [12, 13, 14]), "2016-02")
    # Wednesday noon: 13 and 6 January, then 10 February. At 13:00: 27, 13 and 6 January.
    assert [row[0] for row in found[:2]] == [240 + 13 + 6 + 10, 252 + 27 + 13 + 6]
    assert (
        site.value(
            "SELECT count(*) FROM lineage.input_files WHERE path = 'inbox/meter/2016-01.parquet'"
        )
        == 1
    )


def test_a_gap_at_the_months_end_is_interpolated_into_the_next(tmp_path):
    site = Folder.small(tmp_path, ["2016-01", "2016-02"])
    assert without(site, during(31, [23])) == [((453 + 387) / 2, "estimated", "interpolation")]


def test_the_measured_quarters_of_an_hour_are_kept(site):
    found = without(site, during(13, [12]) & (START.dt.minute() == 45), minutes=15)
    assert found == [(3 * 279 / 4 + (279 + 291) / 8, "estimated", "interpolation")]


def test_a_missing_export_channel_is_a_gap_and_not_a_zero(site):
    site.write("inbox/meter/2016-01.parquet", readings().filter(pl.col("meter_id") != "shop"))
    shop = readings().filter(meter_id="shop")
    site.write(
        "inbox/meter/shop.csv",
        shop.select(
            "meter_id", START, import_kwh="kwh", export_kwh=pl.when(~during(13, [12])).then(40)
        ),
    )
    site.settle()
    assert estimates(site) == [(279 - 40, "estimated", "interpolation")]


def test_scada_stands_in_before_any_estimate(site):
    site.write("scada_tags.csv", "tag,measures,element_id,unit\nRTU,meter_power,shop,MW\n")
    site.write(
        "inbox/scada/a.csv",
        "tag,timestamp,value\nRTU,2016-01-13 11:00,0.3\nRTU,2016-01-13 12:45,0.1\n",
    )
    assert without(site, during(13, [12])) == [(250, "substituted", "scada")]
    site.write("scada_tags.csv", "tag,measures,element_id,unit,scale\nRTU,meter_power,shop,MW,-1\n")
    assert "opposite sign" in site.refusal()


def test_reactive_energy_comes_from_the_best_known_power_factor(site):
    site.write(
        "meters.csv",
        "meter_id,account_id,bus_id,kind,power_factor\n007,mill,3,load,0.8\nshop,shop,4,load,\npv,farm,3,generator,\n",
    )
    site.append("site.toml", "[validation]\ndefault_power_factor = 0.95\n")
    kept = (pl.col("meter_id") != "pv") & (START.dt.day() != 13)
    site.write(
        "inbox/meter/2016-01.parquet", readings().with_columns(kvarh=pl.when(kept).then("kvarh"))
    )
    run = site.settle()
    assert site.rows(
        "SELECT reactive_method, sum(kvarh) / sum(kwh) FROM metering.intervals WHERE "
        "reactive_method <> 'metered' GROUP BY meter_id, 1 ORDER BY meter_id"
    ) == [
        ("registered_power_factor", pytest.approx(0.75)),
        ("default_power_factor", pytest.approx(math.sqrt(1 - 0.95**2) / 0.95)),
        ("observed_power_factor", pytest.approx(0.4)),
    ]
    assert run.stages["intervals"].facts["meters_at_default_power_factor"] == 1


def test_too_much_estimation_stops_the_run(site):
    lost = (pl.col("meter_id") == "shop") & (START.dt.day() > 14)
    site.write("inbox/meter/2016-01.parquet", readings().filter(~lost))
    assert "estimation_within_limit failed. 18.28% of intervals" in site.refusal()
    site.append("site.toml", "[validation]\nmax_estimated_percent = 20\n")
    assert "shop (55%)" in site.refusal()
    site.append("site.toml", "max_meter_estimated_percent = 60\n")
    site.settle()
    assert len(estimates(site)) == 17 * 24


def test_a_spike_and_a_generator_that_withdraws_are_flagged(site):
    kwh = pl.when(during(13, [3, 4])).then(2500).otherwise(pl.col("kwh").abs())
    site.write("inbox/meter/2016-01.parquet", readings().with_columns(kwh=kwh))
    site.settle()
    assert site.rows("SELECT flag, element_id FROM metering.flags") == [
        ("spike", "shop"),
        ("spike", "shop"),
        ("never_injects", "pv"),
    ]
