"""Bands, and bills on a table of factors and rates that a person typed."""

import polars as pl
import pytest

from gridsettle import api
from gridsettle.errors import SettlementError
from gridsettle.periods import Month
from gridsettle.site.folder import parse_settings
from tests.billing.stars import HOUR, during, star, sums, unpublished, warnings
from tests.sites import instants

SITE = 'name = "x"\ntimezone = "Europe/Berlin"\ncurrency = "EUR"\n'
# 4 hours a day are evening, so January has 124 of those and 620 others.
EVENING = '[bands]\nEvening = { from = "18:00", to = "22:00" }\n'
METERS = {
    "house": ("a", during(HOUR >= 0, 100)),
    "works": ("a", during(HOUR >= 0, 1000)),
    "store": ("b", during(HOUR.is_between(18, 21), -50, 20)),
}
TABLE = """class,meter_id,band,direction,loss_factor,rate_per_mwh,rate_per_mvarh
20 kV,,,,1.04,10,
20 kV,,evening,,1.1,30,
20 kV,,,injection,1.02,-5,
,works,,withdrawal,1.01,,
"""
TARIFF = """id = "t"
effective_from = 2016-01-01
[losses]
method = "factors"
table = "rates/t.csv"
[network]
method = "rates"
table = "rates/t.csv"
"""


def bands_of(text, month):
    settings = parse_settings(f"{SITE}{text}".encode())
    period = settings.period(Month.parse(month))
    bands = settings.bands_in(period)
    starts = (start.strftime("%d %H:%M") for start in period.local_starts())
    return dict(zip(starts, (bands.names[place] for place in bands.index), strict=True))


def test_the_first_band_that_fits_holds_on_the_local_clock():
    text = """country = "DE"
interval_minutes = 30
[bands]
peak = { months = [3, 12], days = "weekday", from = "16:30", to = 19:00:00 }
night = [{ from = "22:00", to = "6:00" }, { days = ["sunday"] }]
evening = { from = "18:00", to = "24:00" }
"""
    found = bands_of(text, "2016-03")
    expected = {
        "01 16:00": "other",
        "01 16:30": "peak",
        "01 18:30": "peak",
        "01 19:00": "evening",
        "01 22:00": "night",
        "02 05:30": "night",
        "05 17:00": "other",  # a Saturday
        "06 12:00": "night",
        "25 17:00": "night",  # Good Friday
        "29 16:00": "other",  # in summer time
        "29 16:30": "peak",
    }
    assert {start: found[start] for start in expected} == expected
    assert "peak" not in bands_of(text, "2016-04").values()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('peak = { from = "16:30" }', "16:30, within a settlement interval"),
        (
            'peak = { form = "16:00" }',
            "line 5: Unknown key 'bands.peak.form'.\nDid you mean 'from'",
        ),
        ("peak = { from = 16 }", "time of day"),
        ('peak = { from = "16:00", to = "16:00" }', "no hours"),
        ("peak = { months = [13] }", "less than or equal to 12"),
        ('peak = { days = "workday" }', "'weekday'"),
        ("Other = { months = 1 }", "its own name"),
    ],
)
def test_a_faulty_band_is_refused(line, message):
    with pytest.raises(SettlementError, match=message):
        parse_settings(f"{SITE}[bands]\n{line}".encode())


@pytest.fixture
def site(tmp_path):
    site = star(tmp_path, METERS, {"a": 6, "b": 4})
    site.append("site.toml", EVENING)
    site.write("rates/t.csv", TABLE)
    site.write("tariffs/t.toml", TARIFF)
    hours = instants(zone="UTC").to_frame("interval_start")
    price = during(HOUR.is_between(18, 21), 200, 50)
    site.write("inbox/prices/2016-01.parquet", hours.with_columns(price_per_mwh=price))
    return site


def test_the_bills_are_those_worked_by_hand_and_the_pots_show_what_is_missed(site):
    run = site.settle()
    lines = site.frame("FROM billing.charges")
    assert sums(lines, component="loss_use") == pytest.approx(
        {
            "house": 12.4 * 200 * 0.1 + 62 * 50 * 0.04,
            "works": (124 * 200 + 620 * 50) * 0.01,
            "store": -6.2 * 200 * 0.02 + 12.4 * 50 * 0.04,
        }
    )
    assert sums(lines, component="network_rate_withdrawal") == {
        "house": 12.4 * 30 + 62 * 10,
        "works": 124 * 30 + 620 * 10,
        "store": 124,
    }
    assert sums(lines, component="network_rate_injection") == {"store": 31}
    assert site.rows(
        "SELECT required, collected, difference FROM billing.reconciliation WHERE pot = 'network'"
    ) == [(7440, 11067, 3627)]
    summary = site.ok("run", "--month", "2016-01")
    assert "The rates of network over-recover by 3,627.00" in summary
    assert "The loss factors over-recover by 929.9" in summary
    assert "rates/t.csv" in run.files

    bands = api.explain(site.root, "2016-01", meter="store").bands
    assert bands.select("band", "direction", "figure", "value", "quantity").rows() == [
        ("Evening", "injection", "loss_factor", 1.02, -6200),
        ("other", "withdrawal", "loss_factor", 1.04, 12_400),
        ("Evening", "injection", "rate_per_mwh", -5, -6200),
        ("other", "withdrawal", "rate_per_mwh", 10, 12_400),
    ]
    assert "rate_per_mwh" in site.ok("explain", "--month", "2016-01", "--meter", "store")
    page = api.report(site.root, "2016-01", site.root / "store.html", account="store")
    assert "Network, EUR per MWh</td><td>-5.000000" in page.read_text()

    site.ok("issue", "--month", "2016-01")
    site.write("rates/other.csv", "not a table")
    site.edit("rates/t.csv", "class,", "# A remark\nclass,")
    assert site.stale() == {}
    site.edit("rates/t.csv", "1.1,30", "1.1,31")
    site.edit("site.toml", '"22:00"', '"23:00"')
    assert site.stale() == {"2016-01": ["rates/t.csv changed", "bands changed"]}
    site.ok("verify", "--month", "2016-01")


def test_reactive_energy_has_its_own_rate(site):
    readings = site.root / "inbox/meter/2016-01.parquet"
    site.write(readings, pl.read_parquet(readings).with_columns(kvarh=pl.col("kwh") / 2))
    site.edit("rates/t.csv", "1.1,30,", "1.1,30,4")
    lines, _ = unpublished(site, ["2016-01"])
    reactive = {"house": 6.2 * 4, "works": 62 * 4, "store": -3.1 * 4}
    assert sums(lines, component="network_rate_reactive") == pytest.approx(reactive)


def test_a_space_of_any_kind_is_a_space_in_a_class(site):
    site.edit("rates/t.csv", "20 kV,,evening", "20\u00a0 kV,,evening")
    lines, _ = unpublished(site, ["2016-01"])
    assert sums(lines, component="network_rate_withdrawal")["house"] == 12.4 * 30 + 62 * 10


def test_rows_that_are_not_used_are_named(site):
    site.edit("rates/t.csv", "1.1,30", "#N/A,30")
    site.append("rates/t.csv", "110 kV,,evening,withdrawal,1.001,1,\n")
    lines, run = unpublished(site, ["2016-01"])
    assert sums(lines, component="loss_use")["house"] == pytest.approx(
        (12.4 * 200 + 62 * 50) * 0.04
    )
    said = warnings(site, run)
    assert "rates/t.csv has no loss_factor in row 3, so a more general row holds" in said
    assert "rates/t.csv has no rate_per_mwh in row 5, so" in said
    assert "has a loss_factor for classes that no meter has: 110 kV." in said


@pytest.mark.parametrize(("scale", "factor"), [("1.5", 1.5), ('"revenue"', 87_840 / 43_920)])
def test_rates_are_scaled_by_a_number_or_to_the_years_revenue(site, scale, factor):
    site.write("rates/t.csv", "class,loss_factor,rate_per_mwh,mwh\n20 kV,1.0,10,4392\n")
    site.append("tariffs/t.toml", f"scale = {scale}")
    lines, run = unpublished(site, ["2016-01"])
    assert sums(lines, component="network_rate_withdrawal")["works"] == 7440 * factor
    assert f"scales the rates of network by {factor:.6f}" in warnings(site, run)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("rates/t.csv", "evening", "evning", "row 3: There is no band 'evning'.\nDid you mean"),
        ("rates/t.csv", ",works,", ",woks,", "row 5: Meter woks is not in meters.csv"),
        ("rates/t.csv", ",works,", ",,", "neither a class nor a meter_id"),
        ("rates/t.csv", "1.01", "", "has none of"),
        ("rates/t.csv", "1.04", "0.04", "row 2: A loss factor cannot be 0.04"),
        ("rates/t.csv", "1.04", "4%", "loss_factor of 20 kV cannot be '4%'"),
        ("rates/t.csv", ",injection,", ",export,", "Use one of: withdrawal, injection"),
        ("rates/t.csv", ",injection,", ",,", "row 4: An earlier row already gives"),
        ("rates/t.csv", "20 kV,,,,1.04,10", "20 kV,,,,1.04,", "no rate_per_mwh for the withdrawal"),
        ("rates/t.csv", "20 kV", "10 kV", "class '20 kV' in the band Evening, which meter house"),
        ("rates/t.csv", "20 kV,,evening", "20kv,,evening", "row 3: No meter has the class '20kv'"),
        ("rates/t.csv", "20 kV,,evening", "20 kVV,,evening", "Did you mean '20 kV'"),
        ("tariffs/t.toml", "rates/t.csv", "../t.csv", "where there is rates/t.csv"),
        ("tariffs/t.toml", '"rates"', '"rates"\nscale = "revenue"', "row 2: .* needs the mwh"),
        ("tariffs/t.toml", '"rates"', '"rates"\nscale = "yes"', "Give a factor such as 1.05"),
        ("meters.csv", "kind\n", "kind,classe\n", "The column 'classe' is not read"),
    ],
)
def test_no_slip_gives_a_bill(site, name, old, new, message):
    site.edit(name, old, new)
    with pytest.raises(SettlementError, match=message):
        unpublished(site, ["2016-01"])
