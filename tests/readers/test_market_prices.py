"""Which of the prices in ENTSO-E's and AEMO's files count."""

import pytest

from tests.readers.market_files import (
    AUSTRALIA,
    entsoe,
    entsoe_series,
    mms,
    mms_table,
    outcome_of,
    price_and_demand,
    valid_files,
)
from tests.readers.reading import utc

DAY_AHEAD = entsoe_series({1: 50})
INTRADAY = entsoe_series({1: 90}, 15, contract="A07", sequence=1)
SECOND = entsoe_series({1: 70}, 15, sequence=2)
END = "2024/01/15 00:05:00"


@pytest.fixture
def europe(tmp_path):
    return lambda text, **layout: outcome_of(tmp_path, text, "prices", **layout)


@pytest.fixture
def australia(tmp_path):
    return lambda text, **layout: outcome_of(tmp_path, text, "prices", **AUSTRALIA | layout)


def distinct(found):
    return found["prices"]["price_per_mwh"].unique(maintain_order=True).to_list()


def rows(found):
    return found["prices"].select("interval_start", "minutes", "price_per_mwh").rows()


def test_day_ahead_wins_whatever_the_sites_interval(europe):
    found = europe(entsoe(INTRADAY, SECOND, DAY_AHEAD))
    assert distinct(found) == [50]
    assert "contract A07 (intraday)" in found.notes and "sequence 2" in found.notes


@pytest.mark.parametrize(
    ("layout", "price"),
    [
        ({"where": {"contract": "A07"}}, 90),
        ({"where": {"sequence": "2"}}, 70),
        ({"minutes": 15}, 70),
    ],
)
def test_another_contract_or_sequence_can_be_chosen(europe, layout, price):
    assert distinct(europe(entsoe(INTRADAY, SECOND, DAY_AHEAD), **layout)) == [price]


@pytest.mark.parametrize("layout", [{}, {"minutes": 15}])
def test_a_second_auction_never_stands_in_for_the_first(europe, layout):
    assert 'where.sequence = "2"' in europe(entsoe(SECOND), **layout).refusal
    found = europe(entsoe(entsoe_series({1: 50}, day=16), SECOND), **layout)
    assert distinct(found) == [50]
    assert "sequence 2" in found.notes


def test_several_zones_and_no_day_ahead_are_asked_in_one_round(europe):
    text = entsoe(INTRADAY, entsoe_series({1: 30}, zone="10YB", contract="A07"))
    refusal = europe(text).refusal
    assert 'where.zone = "10YB"' in refusal and 'where.contract = "A07"' in refusal
    assert distinct(europe(text, where={"zone": "10YB", "contract": "A07"})) == [30]
    assert "none for zone 10YC" in europe(text, where={"zone": "10YC"}).refusal


def series_with(**fields):
    return entsoe(entsoe_series({1: 50}, **fields))


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        (entsoe(entsoe_series({1: 1.5}, businessType="B07"), type="A25"), "of type A25"),
        (series_with(businessType="B07"), "business B07"),
        (series_with(**{"auction.type": "A02"}), "auction A02 (explicit)"),
        (series_with(**{"out_Domain.mRID": "10YB"}), "border from 10YB to 10YA"),
        (series_with(**{"price_Measure_Unit.name": "MAW"}), "per MAW"),
        (series_with(curveType="A04"), "curve type A04"),
        (series_with(surcharge=3), 'ignore = ["surcharge"]'),
        (entsoe(DAY_AHEAD, docStatus="<value>A13</value>"), "withdrawn"),
        (entsoe(DAY_AHEAD).replace("PT60M", "P1D"), "resolution is 'P1D'"),
        (entsoe(entsoe_series({25: 50})), "out of range"),
    ],
    ids=range(10),
)
def test_what_is_not_a_zones_spot_price_is_refused(europe, text, problem):
    assert problem in europe(text).refusal


def test_a_broken_price_is_quarantined_for_as_long_as_it_would_hold(europe):
    found = europe(entsoe(entsoe_series({1: 50, 2: "n/a", 4: 60})))
    assert found["prices"]["price_per_mwh"].to_list() == [50] + [60] * 21
    assert found["rejects"]["interval_start"].to_list() == [
        utc("2024-01-15 00:00"),
        utc("2024-01-15 01:00"),
    ]


def test_unit_currency_and_revision_of_a_document(europe):
    assert "per MWH" in europe(entsoe(DAY_AHEAD), unit="kWh").refusal
    assert distinct(europe(series_with(**{"price_Measure_Unit.name": "KWH"}))) == [50_000]
    assert "whole currency" in europe(entsoe(DAY_AHEAD), money="hundredths").refusal
    zloty = entsoe_series({1: 220}, **{"currency_Unit.name": "PLN"})
    assert distinct(europe(entsoe(DAY_AHEAD, zloty), currency="PLN")) == [220]
    assert "revision 2" in europe(entsoe(DAY_AHEAD, revisionNumber=2)).notes


def test_aemo_stamps_end_their_interval_in_market_time(australia):
    ends = ["2021/09/30 23:30:00", "2021/10/01 00:00:00", "2021/10/01 00:05:00", END]
    assert rows(australia(price_and_demand(*zip(ends, (1, 2, 3, -4.5), strict=True)))) == [
        (utc("2021-09-30 13:00"), 30, 1),
        (utc("2021-09-30 13:30"), 30, 2),
        (utc("2021-09-30 14:00"), 5, 3),
        (utc("2024-01-14 14:00"), 5, -4.5),
    ]


@pytest.mark.parametrize(
    ("ends", "minutes"),
    [
        (["2024/01/15 00:30:00"], 5),
        (["2016/01/15 00:30:00"], 30),
        (["2024/01/15 00:30:00", "2024/01/15 01:00:00"], 30),
    ],
)
def test_the_length_is_the_markets_unless_the_stamps_show_another(australia, ends, minutes):
    found = australia(price_and_demand(*((end, 50) for end in ends)))
    assert found["prices"]["minutes"].unique().to_list() == [minutes]


@pytest.mark.parametrize("kind", ["PRICE_AND_DEMAND", "MMS"])
def test_a_title_and_padding_change_nothing(australia, kind):
    text = "sep=;\nPrices, as downloaded\n" + valid_files()[kind][0].replace(",", "; ")
    found = australia(text)
    assert (rows(found)[0], found.rejects) == ((utc("2024-01-14 14:00"), 5, 50), [])


def test_dates_that_a_spreadsheet_rewrote(australia):
    assert rows(australia(price_and_demand(("15/01/2024 0:05", 50))))[0][0] == utc(
        "2024-01-14 14:00"
    )
    ambiguous = price_and_demand(("1/02/2024 0:05", 50))
    assert 'date_order = "day_first"' in australia(ambiguous).refusal
    assert rows(australia(ambiguous, date_order="day_first"))[0][0] == utc("2024-01-31 14:00")


def test_a_report_gives_one_regions_pricing_run(australia):
    prices = mms_table("DISPATCH", (END, "NSW1", 0, 50), (END, "NSW1", 1, 300), (END, "SA1", 0, -8))
    demand = [
        "I,DISPATCH,REGIONSUM,9,SETTLEMENTDATE,TOTALDEMAND",
        f"D,DISPATCH,REGIONSUM,9,{END},7",
    ]
    text = mms(*demand, *prices)
    assert 'where.REGIONID = "SA1"' in australia(text).refusal
    found = australia(text, where={"region": "nsw1"})
    assert rows(found) == [(utc("2024-01-14 14:00"), 5, 50)]
    assert found["prices"]["updated_at"].to_list() == [utc("2024-02-01 00:00:07")]
    assert {"DISPATCH REGIONSUM", "INTERVENTION 1", "region SA1"} <= found.account.keys()


def test_a_trading_price_replaces_the_dispatch_prices_within_it(australia):
    ends = [f"2016/01/15 00:{minute}:00" for minute in ("05", "30", "35")]
    dispatch = mms_table("DISPATCH", *((end, "SA1", 0, 10) for end in ends))
    found = australia(mms(*dispatch, *mms_table("TRADING", (ends[1], "SA1", 0, 40))))
    assert rows(found) == [(utc("2016-01-14 14:30"), 5, 10), (utc("2016-01-14 14:00"), 30, 40)]


def test_broken_aemo_rows_are_quarantined(australia):
    text = price_and_demand(
        (END, 50), ("2024/01/15 00:10:00", "x"), ("soon", 1), (END[:-4] + "7:00", 1)
    )
    found = australia(text + "NSW1,2024/01/15 00:20:00,7000.5,5")
    assert distinct(found) == [50]
    assert found.rejects == [(3, "bad_value"), (4, "bad_time"), (5, "bad_time"), (6, "bad_shape")]


def test_an_unfinished_report_or_price_is_noted(australia):
    text = mms(*mms_table("DISPATCH", (END, "SA1", 0, 1)))
    assert not australia(text).notes
    assert "cut short" in australia(text.partition('C,"END')[0]).notes
    assert "NOT FIRM for 1 price" in australia(text.replace("FIRM", "NOT FIRM")).notes


@pytest.mark.parametrize(
    ("text", "layout", "problem"),
    [
        (price_and_demand((END, 50)), {"currency": "NZD"}, "AUD"),
        (price_and_demand((END, 50)), {"timezone": "Australia/Sydney"}, "market time"),
        (price_and_demand((END, 50)), {"stamp": "start"}, "interval's end"),
        (price_and_demand((END, 50)), {"money": "hundredths"}, "whole dollars"),
        (price_and_demand((END, 50)), {"unit": "kWh"}, "per MWh"),
        (price_and_demand((END, 50)).replace("TRADE", "PD"), {}, "PERIODTYPE PD"),
        (mms(*mms_table("PREDISPATCH", (END, "SA1", 0, 1))), {}, "has PREDISPATCH PRICE, and no"),
    ],
    ids=range(7),
)
def test_aemo_refusals(australia, text, layout, problem):
    assert problem in australia(text, **layout).refusal
