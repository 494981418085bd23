"""Files that others wrote, against totals from independent parsers and plain sums."""

import polars as pl
import pytest

from tests.sites import sample


@pytest.mark.parametrize(
    ("name", "totals"),
    [
        (
            "nem12/Example_NEM12_month_solar.csv",
            {
                ("NMI1234567", "import"): (270.738, 0, 8928),
                ("NMI1234567", "export"): (-589.172, 0, 8928),
            },
        ),
        (
            "nem12/Example_NEM12_multiple_meters.csv",
            {
                ("NCDE001111", "import"): (1.92, 9.6, 192),
                ("NCDE001111", "import:2"): (19.2, 0, 192),
                ("NCDE001111", "export"): (-1.92, 0, 192),
                ("NDDD001888", "export"): (-3.84, 0, 192),
                ("NDDD001888", "export:2"): (0, -9.6, 192),
            },
        ),
        ("nem12/Example_NEM12_multiple_quality.csv", {("CCCC123456", "import"): (896.99, 0, 48)}),
        ("nem12/scenario05_CNRGYMDP.csv", {("NEM1205082", "import"): (86617.5, 0, 288)}),
        (
            "greenbutton/TestGBDataHourlyNineDaysBinnedDaily.xml",
            {("2", "import"): (199.563, 0, 216)},
        ),
        ("greenbutton/pge_2019-11-02.xml", {("5391320451", "import"): (60.657299, 0, 49)}),
        ("tables/example-sheffield-file.csv", {("2336533093112", "net"): (1099.849, 0, 96)}),
        (
            "tables/fluvius_dst_excerpt.csv",
            {
                ("123456879123456789", "import"): (73.539, 0, 292),
                ("123456879123456789", "export"): (-5.763, 0, 292),
            },
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_meter_samples(read, name, totals):
    declared = {"date_order": "day_first"} if "sheffield" in name else {}
    delivered = read(sample(name).read_bytes(), **declared)
    assert list(delivered) == ["readings"]
    found = (
        delivered["readings"]
        .group_by("meter_id", "channel")
        .agg(pl.col("kwh", "kvarh").sum(), pl.col("interval_start").n_unique())
    )
    assert {row[:2]: row[2:] for row in found.rows()} == {
        key: pytest.approx(row, abs=1e-9) for key, row in totals.items()
    }


def test_nem12_quality_varies_within_the_day(read):
    methods = read(sample("nem12/Example_NEM12_multiple_quality.csv").read_bytes())["readings"][
        "method"
    ]
    assert methods.to_list() == [2] * 20 + [0] * 4 + [2] * 24


def test_nem12_with_the_wrong_number_of_values_is_refused(read):
    message = read.refusal(sample("nem12/Example_NEM12_30min_200_15min_300.csv").read_bytes())
    assert "row 3: The 200 record says 30 minutes" in message and "holds 96 values" in message


def test_the_sheffield_dates_are_ambiguous_until_declared(read):
    assert "date_order" in read.refusal(sample("tables/example-sheffield-file.csv").read_bytes())


@pytest.mark.parametrize(("declared", "minutes"), [({}, 60), ({"minutes": 15}, 15)])
def test_one_of_two_overlapping_price_series_is_chosen(read, declared, minutes):
    prices = read(sample("prices/DE_60M_15M_overlap.xml").read_bytes(), "prices", **declared)[
        "prices"
    ]
    assert prices["minutes"].to_list() == [minutes] * (48 * 60 // minutes)
    assert prices["interval_start"].is_unique().all()
    assert (prices["price_per_mwh"][0] == 67.04) == (minutes == 60)
