"""The checks that judge a month. No month is settled unless the test says so."""

import json

import numpy as np
import polars as pl
import pytest

from gridsettle import api
from gridsettle.metering.jumps import price_jumps
from gridsettle.periods import Month
from gridsettle.site.settings import Validation
from gridsettle.stages.metering.month_checks import judge_meters
from tests.metering.profiled import METERS
from tests.sites import Folder, prices, readings

KWH = pl.col("kwh")
DAY = pl.col("interval_start").dt.day()
RISING = "readings_not_cumulative"
JUMP = "meter_jump_within_limit"
INJECTION = "generators_inject"
CHANNELS = "channels_not_missing"


def judged(site, month="2016-02"):
    with site.open() as workspace:
        return judge_meters(workspace.begin(Month.parse(month)).inputs)


def blocked(site, month="2016-02"):
    """The meter that each failed check names first."""
    failures = judged(site, month).failures
    return {check: detail.split()[1].rstrip(":") for check, detail in failures.items()}


def changed(meter, kwh, month="2016-02"):
    """A month in which one meter has other values."""
    is_meter = pl.col("meter_id") == meter
    return readings(month).with_columns(kwh=pl.when(is_meter).then(kwh).otherwise(KWH))


def in_channels(rows, **channels):
    return rows.select("meter_id", "interval_start", "kvarh", **channels)


@pytest.mark.parametrize(
    ("meter", "kwh", "check"),
    [
        ("shop", KWH * 10, JUMP),
        ("shop", KWH / 10, JUMP),
        ("shop", KWH / 1000, JUMP),
        ("pv", KWH * 10, JUMP),
        ("pv", KWH / 1000, JUMP),
        ("pv", -KWH, INJECTION),
        pytest.param("pv", pl.when(KWH < 0).then(-KWH).otherwise(-1), INJECTION, id="own use too"),
        pytest.param("shop", KWH * 3, None, id="growth"),
        pytest.param("shop", 300 + 10 * (DAY % 7), None, id="daily totals, divided evenly"),
        pytest.param("shop", 300 + DAY, RISING, id="a slow dial in whole kWh"),
        pytest.param("pv", KWH / 20, None, id="winter"),
        pytest.param("pv", 20, None, id="station use"),
        pytest.param("shop", 0, None, id="disconnected"),
        pytest.param("shop", 2, None, id="vacant"),
        pytest.param("shop", pl.when(DAY == 1).then(KWH).otherwise(0), None, id="left on the 1st"),
    ],
)
def test_a_misread_meter_blocks_and_an_ordinary_one_does_not(site, meter, kwh, check):
    site.write("inbox/meter/2016-02.parquet", changed(meter, kwh))
    assert blocked(site) == ({check: meter} if check else {})


def test_a_first_month_tells_a_reversed_generator_from_an_idle_one(site):
    site.write("inbox/meter/2016-01.parquet", changed("pv", -KWH, "2016-01"))
    assert blocked(site, "2016-01") == {INJECTION: "pv"}
    site.write("inbox/meter/2016-01.parquet", changed("pv", 20, "2016-01"))
    judgement = judged(site, "2016-01")
    assert not judgement.failures
    assert judgement.flags == [
        ("never_injects", "pv", None, "It withdraws 14,900 kWh in inbox/meter/2016-01.parquet.")
    ]


def test_a_connection_that_comes_into_use_or_changes_its_meter_does_not_block(site):
    site.write("inbox/meter/2016-01.parquet", changed("shop", 2, "2016-01"))
    site.write(
        "meters.csv",
        f"{METERS}shop,shop,4,load\npv,farm,3,generator\n"
        "007,mill,3,load,,,,2016-02-02\n008,mill,3,load,,,2016-02-02\n",
    )
    meter = pl.col("meter_id")
    new_meter = pl.when(meter == "007", DAY > 1).then(pl.lit("008")).otherwise(meter)
    site.write("inbox/meter/2016-02.parquet", readings("2016-02").with_columns(meter_id=new_meter))
    assert blocked(site) == {}


def test_one_delivery_in_the_wrong_unit_is_named_until_it_is_revised(site):
    week = readings("2016-02").filter(DAY <= 7, meter_id="shop")
    site.write("inbox/meter/2016-02.parquet", readings("2016-02"))
    site.write("inbox/meter/week.parquet", week.with_columns(KWH / 1000))
    # A day has 24 x 240 + 12 x 144 kWh, and 72 for each of its number: 4 and 16 on average.
    assert judged(site).failures == {
        JUMP: "Meter shop: 7.78 kWh a day in inbox/meter/week.parquet, after 8,640."
    }
    site.write("inbox/meter/week_again.parquet", week)
    assert judged(site).flags == []


def test_dials_are_found_across_files_of_a_few_rows(site):
    dial = readings().filter(meter_id="shop").with_columns(kwh=5000 + KWH.cum_sum())
    # A wrong answer to the reader's own question.
    site.append("site.toml", '[[sources]]\npattern = "part-*"\ncumulative = false\n')
    for first in range(240, 336, 12):
        site.write(f"inbox/meter/part-{first}.parquet", dial[first : first + 12])
    assert blocked(site, "2016-01") == {RISING: "shop"}
    site.append("site.toml", "[validation]\nrising_days = 10\n")
    assert blocked(site, "2016-01") == {}


BOTH = {"import_kwh": KWH.clip(0), "export_kwh": (-KWH).clip(0)}


@pytest.mark.parametrize(
    ("channels", "expected"),
    [
        ({"import_kwh": KWH.clip(0)}, {CHANNELS: "pv"}),
        ({"kwh": KWH.clip(0)}, {CHANNELS: "pv"}),
        ({"kwh": KWH}, {}),
    ],
)
def test_an_export_channel_is_missed_unless_a_net_one_carries_it(site, channels, expected):
    site.write("inbox/meter/2016-01.parquet", in_channels(readings(), **BOTH))
    site.write("inbox/meter/2016-02.parquet", in_channels(readings("2016-02"), **channels))
    assert blocked(site) == expected


def test_a_correction_in_other_channels_is_not_missed_the_month_after(site):
    site.write("inbox/meter/fix.parquet", in_channels(readings().filter(DAY > 15), **BOTH))
    site.write("inbox/meter/2016-02.parquet", readings("2016-02"))
    assert judged(site).flags == []
    site.write("inbox/meter/2016-02.parquet", in_channels(readings("2016-02"), **BOTH))
    assert judged(site).flags == []


def test_a_few_right_hours_do_not_hide_a_slipped_decimal_point(site):
    site.write("inbox/meter/2016-02.parquet", changed("shop", KWH / 10))
    site.write("inbox/meter/spill.parquet", readings("2016-02").filter(meter_id="shop")[:3])
    assert blocked(site) == {JUMP: "shop"}


def test_reactive_energy_that_is_gone_from_a_few_meters_is_only_flagged(site):
    site.write("inbox/meter/2016-02.parquet", readings("2016-02").drop("kvarh"))
    judgement = judged(site)
    assert not judgement.failures
    assert [flag[:2] for flag in judgement.flags] == [
        ("channel_gone", "007"),
        ("channel_gone", "shop"),
    ]


def read_monthly(root, files, kind="load", annual_kwh="", day=1):
    """A site whose `files` each give, by meter, the readings from January on."""
    site = Folder.small(root, months=())
    meters = {meter for series in files.values() for meter in series}
    rows = (f"{meter},{meter},3,{kind},flat,{annual_kwh}\n" for meter in sorted(meters))
    site.write("meters.csv", METERS + "".join(rows))
    for name, series in files.items():
        lines = [
            f"{meter},2016-{month:02}-{day:02},2016-{month + 1:02}-{day:02},{kwh}\n"
            for meter, values in series.items()
            for month, kwh in enumerate(values, start=1)
        ]
        header = "meter_id,interval_start,interval_end,kwh\n"
        site.write(f"inbox/meter/{name}.csv", header + "".join(lines))
    return site


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        ([5000, 5310, 5590, 5900], {}, {RISING: "m"}),
        ([5000, 5310, 5590, 5900, 290], {}, {RISING: "m"}),
        ([300, 610, 890, 1200, 1480, 1750, 2000, 2290], {}, {RISING: "m"}),
        ([5000, 5310], {"annual_kwh": 3500}, {RISING: "m"}),
        ([5000, 5310, 5590, 5900], {"annual_kwh": 60000}, {}),
        ([5000, 5310, 5590, 5900, 5400], {}, {}),
        ([-50, -600, -1100, -1600, -1900, -2000], {"kind": "generator"}, {}),
        # Half of this reading is in each of two months.
        ([3000, 3, 3100], {"day": 15}, {JUMP: "m"}),
    ],
)
def test_monthly_readings(tmp_path, values, options, expected):
    assert blocked(read_monthly(tmp_path, {"a": {"m": values}}, **options)) == expected


def test_small_meters_block_together_and_are_only_flagged_alone(tmp_path):
    random = np.random.default_rng(1)
    homes = {f"home-{index}": random.uniform(200, 400, 3).round() for index in range(60)}
    # The homes have 0.9% of the month.
    works = {"works": [2_000_000, 1_900_000, 2_100_000]}

    def site(name, homes):
        return read_monthly(tmp_path / name, {"homes": homes, "works": works})

    assert judged(site("true", homes)).flags == []
    in_mwh = {home: kwh * [1, 0.001, 1] for home, kwh in homes.items()}
    assert list(blocked(site("all", in_mwh))) == [JUMP]
    alone = judged(site("alone", homes | {"home-7": in_mwh["home-7"]}))
    assert not alone.failures
    assert [flag[:2] for flag in alone.flags] == [("meter_jump", "home-7")]
    dials = {home: kwh.cumsum() for home, kwh in homes.items()}
    assert list(blocked(site("dials", dials))) == [RISING]


HOURS = np.arange(720)
USUAL = 50 + 20 * np.sin(HOURS / 4)


@pytest.mark.parametrize(
    ("before", "now", "files"),
    [
        (USUAL, USUAL * 100, ["a", "b"]),
        (USUAL, USUAL * 1.3 / 10, ["a", "b"]),
        (USUAL, np.where(HOURS < 240, USUAL / 1000, USUAL), ["a"]),
        (USUAL, USUAL * 3, []),
        pytest.param(USUAL, USUAL - 50, [], id="zero on average"),
        pytest.param(USUAL - 50, USUAL, [], id="zero on average before"),
        pytest.param(USUAL, -USUAL, [], id="negative"),
        pytest.param(USUAL, np.where(HOURS % 24 < 20, 0.1, USUAL), [], id="mostly free"),
        pytest.param(USUAL, np.where(HOURS % 24 < 2, 9000, USUAL), [], id="spikes"),
        pytest.param(USUAL / 200, USUAL / 10, [], id="near zero in both"),
    ],
)
def test_prices_jump_only_if_all_of_them_do(before, now, files):
    def month(values):
        names = np.where(HOURS < 240, "a", "b")
        return pl.DataFrame({"price_per_mwh": values, "source_file": names})

    assert [file for file, _ in price_jumps(month(now), month(before), 1, Validation())] == files


def test_the_month_before_makes_a_month_stale_only_by_changing_a_finding(drafts):
    drafts.write("inbox/meter/2016-01.parquet", changed("shop", KWH * 2, "2016-01"))
    drafts.append("site.toml", "[validation]\njump_factor = 7\n")
    assert list(drafts.stale()) == ["2016-01"]
    drafts.write("inbox/meter/2016-01.parquet", changed("shop", KWH / 10, "2016-01"))
    assert drafts.stale()["2016-02"] == ["suspect meters added"]


def test_jumps_stop_the_issue_until_each_is_overridden_and_change_no_bill(drafts):
    billed = drafts.charges()
    in_cents = prices().with_columns(pl.col("price_per_mwh") / 10)
    drafts.write("inbox/prices/2016-01.parquet", in_cents)
    drafts.write("inbox/meter/2016-01.parquet", changed("shop", KWH / 10, "2016-01"))
    run = drafts.settle("2016-02")
    assert [name for name, stage in run.stages.items() if not stage.reused] == [
        "prices",
        "intervals",
    ]
    assert drafts.charges() == billed
    assert "inbox/prices/2016-01.parquet" in run.files

    def issue(*overrides):
        flags = (word for override in overrides for word in ("--override", override))
        return drafts.cli("issue", "--month", "2016-02", *flags)[0]

    price = "price_jump_within_limit"
    refusal = issue()
    assert f"{JUMP} failed. Meter shop: 8,570 kWh a day" in refusal
    assert f"{price} failed. inbox/prices/2016-02.parquet has" in refusal
    assert f"{price} failed" in issue(f"{JUMP}=a new oven")
    assert f"Did you mean '{JUMP}'?" in issue("meter_jump=a new oven")
    assert "not a check that can be overridden" in issue("data_contract=please")
    assert "needs a reason" in issue(f"{JUMP}= ")
    assert "needs a reason" in issue(JUMP)
    assert "twice" in issue(f"{JUMP}=a", f"{JUMP}=b")
    assert issue(f"{JUMP}=oven = new", f"{price}=a cold spell", f"{RISING}=not needed") == 0
    recorded = json.loads(drafts.value("SELECT overrides FROM billing.issues"))
    assert recorded == {JUMP: "oven = new", price: "a cold spell"}

    drafts.edit("meters.csv", "shop,shop", "shop,tenant")
    drafts.settle("2016-02")
    with pytest.raises(api.SettlementError, match=JUMP):
        api.issue(drafts.root, "2016-02")
    assert api.issue(drafts.root, "2016-02", override=recorded) == 2
    assert api.issue(drafts.root, "2016-02") is None
