import polars as pl
import pytest

from gridsettle.errors import SettlementError
from gridsettle.periods import Month
from gridsettle.stages.metering.outputs import PricesOutput
from tests.metering.profiled import Metered, hourly
from tests.sites import prices, readings

NOON = "2016-01-13 12:00"
AT_NOON = "meter_id = 'shop' AND interval_start = '2016-01-13 11:00Z'"
DELIVERED = 279.0
HEAD = "meter_id,interval_start,kwh"


def noon(site):
    return site.rows(f"SELECT kwh, method, source_file FROM metering.intervals WHERE {AT_NOON}")[0]


def test_repeated_and_overlapping_deliveries_change_nothing(site, settled):
    site.write("inbox/meter/copy.parquet", readings())
    site.write("inbox/meter/again/2016-01.parquet", readings())
    site.write("inbox/meter/part.csv", pl.concat([readings()[100:900]] * 2))
    site.write("inbox/prices/again.csv", prices()[200:])
    site.settle()
    assert site.charges() == settled.charges()
    assert (
        site.value(
            "SELECT (SELECT count(*) FROM metering.superseded) + count(*) FROM metering.quarantine"
        )
        == 0
    )


def test_the_later_file_name_wins_and_the_old_value_stays_queryable(site):
    site.write("inbox/meter/z/a-fix.csv", f"{HEAD}\nshop,{NOON},111\n")
    site.write("inbox/meter/b-fix.csv", f"{HEAD}\nshop,{NOON},222\n")
    site.settle()
    assert noon(site) == (222, "metered", "inbox/meter/b-fix.csv")
    assert site.value(f"SELECT kvarh FROM metering.intervals WHERE {AT_NOON}") == 111.6
    assert site.rows(
        "SELECT value, superseded_by_file, superseded_by_row FROM metering.superseded"
    ) == [
        (DELIVERED, "inbox/meter/b-fix.csv", 2),
        (111, "inbox/meter/b-fix.csv", 2),
    ]


def test_an_update_time_beats_the_file_name(site):
    site.write(
        "inbox/meter/a.csv",
        f"{HEAD},updated_at\nshop,{NOON},1,2016-02-09\nshop,{NOON},2,2016-02-01\n",
    )
    site.write("inbox/meter/b.csv", f"{HEAD},updated_at\nshop,{NOON},3,2016-02-05\n")
    site.settle()
    assert noon(site) == (1, "metered", "inbox/meter/a.csv")


def test_a_revision_in_another_shape_does_not_count_twice(site):
    quarters = "".join(f"shop,2016-01-13 12:{minute:02},30,5\n" for minute in (0, 15, 30, 45))
    site.write("inbox/meter/fix.csv", "meter_id,interval_start,import_kwh,export_kwh\n" + quarters)
    run = site.settle()
    assert noon(site)[:2] == (100, "metered")
    assert run.stages["intervals"].facts["estimated_intervals"] == 0


def test_a_conflict_within_a_file_names_both_rows_until_a_later_file_settles_it(site):
    site.write("inbox/meter/fix.csv", f"{HEAD}\nshop,{NOON},1\n\nshop,{NOON},2\n")
    site.settle()
    assert site.rows("SELECT source_row, reason, detail FROM metering.quarantine") == [
        (2, "conflict", "Row 2 gives 1.0 kWh and row 4 gives 2.0. Neither is used."),
        (4, "conflict", "Row 4 gives 2.0 kWh and row 2 gives 1.0. Neither is used."),
    ]
    assert noon(site)[1] == "interpolation"
    site.write("inbox/meter/fix2.csv", f"{HEAD}\nshop,{NOON},3\n")
    site.settle()
    assert (noon(site)[0], site.value("SELECT count(*) FROM metering.quarantine")) == (3, 0)


def test_quarantine_keeps_file_row_and_reason_and_the_run_names_them(site, settled):
    site.write(
        "inbox/meter/x.csv", f"{HEAD},minutes\n7,{NOON},5,60\nshop,{NOON},ERR,60\nshop,noon,1,60\n"
    )
    run = site.settle()
    assert site.charges() == settled.charges()
    query = "SELECT source_row, meter_id, reason, resolved FROM metering.quarantine ORDER BY 1"
    assert site.rows(query) == [
        (2, "7", "unregistered", False),
        (3, "shop", "bad_value", False),
        (4, "shop", "bad_time", False),
    ]
    assert "It has '007'" in site.value(
        "SELECT detail FROM metering.quarantine WHERE source_row = 2"
    )
    assert (
        "inbox/meter/x.csv, row 2: unregistered (7)" in run.stages["readings"].facts["quarantine"]
    )
    assert (
        site.value("SELECT quarantined_rows FROM metering.data_quality WHERE meter_id = 'shop'")
        == 2
    )

    site.write("inbox/meter/y.csv", f"{HEAD}\nshop,{NOON},5\n")
    site.settle()
    assert [row[3] for row in site.rows(query)] == [False, True, False]


def test_an_overlap_at_a_meter_change_is_flagged_and_not_billed_twice(site, settled):
    site.write(
        "meters.csv",
        "meter_id,account_id,bus_id,kind,valid_from,valid_to\n007,mill,3,load\npv,farm,3,generator\n"
        "shop,shop,4,load,,2016-01-11 10:00\nshop2,shop,4,load,2016-01-11 10:00\n",
    )
    shop = readings().filter(meter_id="shop")
    site.write(
        "inbox/meter/2016-01.parquet",
        pl.concat(
            [
                readings().filter(pl.col("meter_id") != "shop"),
                shop[:253],
                shop[250:].with_columns(meter_id=pl.lit("shop2")),
            ]
        ),
    )
    site.settle()
    assert site.rows("SELECT flag, detail FROM metering.flags") == [
        ("meter_change_overlap", "shop and shop2 both have energy in 3 intervals.")
    ]
    assert site.rows("SELECT reason FROM metering.quarantine") == [("outside_validity",)] * 3
    by_account = "SELECT account_id, sum(amount) FROM billing.charges GROUP BY 1 ORDER BY 1"
    assert site.rows(by_account) == settled.rows(by_account)


def test_another_zones_prices_are_no_revision(site):
    for zone, price in (("NORTH", 20), ("SOUTH", 30)):
        row = f"2016-01-13 12:00,2016-01-13 13:00,{zone},{price}"
        site.write(f"inbox/prices/{zone}.csv", f"start,end,zone,price_per_mwh\n{row}")
    with (
        site.open() as workspace,
        pytest.raises(SettlementError, match=r"SOUTH\.csv has zone SOUTH"),
    ):
        workspace.begin(Month(2016, 1)).passed("prices")


def test_a_file_of_export_adds_to_a_file_of_consumption(site):
    shop = readings().filter(meter_id="shop").select("meter_id", "interval_start")
    site.write("inbox/meter/y.csv", shop.with_columns(pl.lit(5).alias("Consumption kWh")))
    site.write("inbox/meter/z.csv", shop.with_columns(pl.lit(2).alias("Export kWh")))
    site.settle()
    assert site.rows("SELECT DISTINCT kwh FROM metering.intervals WHERE meter_id = 'shop'") == [
        (3,)
    ]


def test_prices_are_revised_and_time_weighted(site):
    quarters = "".join(f"2016-01-13 12:{minute:02},{minute}\n" for minute in (0, 15, 30, 45))
    site.write("inbox/prices/fix.csv", "interval_start,price_per_mwh\n" + quarters)
    site.settle()
    assert (
        site.value(
            "SELECT price_per_mwh FROM metering.prices WHERE interval_start = '2016-01-13 11:00Z'"
        )
        == 22.5
    )
    site.append("inbox/prices/fix.csv", "2016-01-13 12:00,9\n")
    assert "Row 2 gives 0 for 2016-01-13 12:00+01:00, and row 6 gives 9" in site.refusal()


@pytest.fixture
def registers(site):
    """The shop as a register that starts at 95,000 and is read on the hour."""
    site.write("inbox/meter/2016-01.parquet", readings().filter(pl.col("meter_id") != "shop"))
    shop = pl.concat([readings(), readings("2016-02")]).filter(meter_id="shop")
    return shop.select(
        "meter_id",
        timestamp="interval_start",
        register_kwh=95_000 + pl.col("kwh").cum_sum() - pl.col("kwh"),
    )


def shop_kwh(site):
    return site.frame(
        "SELECT kwh, method FROM metering.intervals WHERE meter_id = 'shop' ORDER BY interval_start"
    )


def test_registers_roll_over_and_close_on_the_next_months_file(site, registers):
    dial = registers.with_columns(pl.col("register_kwh") % 100_000)
    site.write("inbox/meter/dial-01.csv", dial[:744])
    site.write("inbox/meter/dial-02.csv", dial[744:])
    site.settle()
    assert shop_kwh(site).rows() == [
        (kwh, "register") for kwh in readings().filter(meter_id="shop")["kwh"]
    ]
    assert (
        site.rows("SELECT flag FROM metering.flags") == [("register_rollover",)] * 3
    )  # to 362,840


def test_a_register_that_drops_to_zero_and_returns_loses_no_energy(site, registers):
    registers[100, "register_kwh"] = 0
    site.write("inbox/meter/dial.csv", registers)
    site.settle()
    found, true = shop_kwh(site), readings().filter(meter_id="shop")["kwh"]
    assert found[99:101].rows() == [((true[99] + true[100]) / 2, "register_spread")] * 2
    assert found["kwh"].sum() == true.sum()
    assert site.rows("SELECT flag FROM metering.flags") == [("register_dropout",)]


def test_a_register_that_is_reset_leaves_a_gap(site, registers):
    site.write(
        "inbox/meter/dial.csv",
        registers.with_columns(pl.col("register_kwh") - 120_000 * (pl.int_range(pl.len()) >= 100)),
    )
    site.settle()
    assert shop_kwh(site)["method"][98:101].to_list() == ["register", "interpolation", "register"]
    assert site.rows("SELECT flag FROM metering.flags") == [("register_reset",)]


def test_any_update_time_beats_none_in_every_kind_of_delivery(site):
    site.append("meters.csv", "dial,shop,4,load\n")
    site.edit("meters.csv", "kind\n", "kind,profile\nhome,shop,4,load,flat\n")
    kinds = {
        "meter/interval": (HEAD, f"shop,{NOON}"),
        "meter/long": ("meter_id,interval_start,interval_end,kwh", "home,2016-01-01,2016-02-01"),
        "meter/register": ("meter_id,timestamp,register_kwh", "dial,2016-02-01 00:00"),
        "prices/price": ("interval_start,price_per_mwh", NOON),
    }
    for name, (header, row) in kinds.items():
        site.write(f"inbox/{name}-a.csv", f"{header},updated_at\n{row},744,2016-02-09\n")
        site.write(f"inbox/{name}-b.csv", f"{header}\n{row},1488\n")
    site.append("inbox/meter/register-b.csv", "dial,2016-01-01 00:00,0\n")
    site.append("site.toml", "[validation]\nmax_meter_estimated_percent = 100\n")
    site.append("site.toml", "max_estimated_percent = 100\n")

    january = Metered(site)
    assert january.kwh(meter_id="home") == pytest.approx(744)
    assert january.kwh(meter_id="dial") == pytest.approx(744)
    assert january.kwh(meter_id="shop", source_file="inbox/meter/interval-a.csv") == 744
    with site.open() as workspace:
        hourly_prices = workspace.begin(Month(2016, 1)).output(PricesOutput).price_per_mwh
    assert hourly_prices[12 * 24 + 12] == 744


@pytest.mark.parametrize(
    ("totals", "reason"),
    [
        ({15: 24, 16: 24, 17: 24}, "no_profile"),
        ({15: 24, 16: 24}, "no_profile"),
        ({15: 24}, "bad_length"),
        ({15: 40, 20: 12}, "bad_length"),
    ],
)
def test_daily_totals_never_replace_their_midnight_hour(site, totals, reason):
    site.write("meters.csv", "meter_id,account_id,bus_id,kind\nshop,shop,4,load\n")
    site.write("inbox/meter/2016-01.parquet", hourly("shop").with_columns(kwh=1.0))
    rows = "".join(f"shop,2016-01-{day} 00:00,{kwh}\n" for day, kwh in totals.items())
    site.write("inbox/meter/daily.csv", f"{HEAD}\n{rows}")
    january = Metered(site)
    assert january.rows["kwh"].to_list() == [1] * 744
    assert january.quarantine["reason"].to_list() == [reason] * len(totals)


def test_a_dip_across_files_is_spread_and_a_leap_is_quarantined(site, registers):
    row = pl.int_range(pl.len())
    shown = pl.col("register_kwh")
    dial = registers.with_columns(
        pl.when(row.is_in([99, 100])).then(shown / 10).otherwise(shown + 5e6 * (row >= 300))
    )
    site.write("inbox/meter/dial-1.csv", dial[:100])
    site.write("inbox/meter/dial-2.csv", dial[100:])
    january = Metered(site)
    billed = january.rows.filter(meter_id="shop")
    assert billed["kwh"][:299].sum() == pytest.approx(hourly("shop")["kwh"][:299].sum())
    assert billed["method"][299] == "interpolation"
    assert january.quarantine.select("source_file", "source_row", "reason").rows() == [
        ("inbox/meter/dial-2.csv", 202, "register_leap")
    ]
