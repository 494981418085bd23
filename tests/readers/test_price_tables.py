"""The unit, the currency and the series of a table of prices."""

import pytest

from tests.readers.advice import hourly, outcome, taking


def table(headers, cells):
    return hourly(f"interval_start,{headers}", "{start}," + cells)


def prices(read, content, **layout):
    return set(read(content, "prices", **layout)["prices"]["price_per_mwh"])


@pytest.mark.parametrize(
    ("headers", "cells", "currency"),
    [
        ("Price (öre/kWh)", "50", "SEK"),
        ("price_ore_kwh", "50", "NOK"),
        ("Hinta snt/kWh", "50", "EUR"),
        ("Preis (Rp./kWh)", "50", "CHF"),
        ("Price (¢/kWh)", "50", "USD"),
        ("Price (pence per kWh)", "50", "GBP"),
        ("Price p/kWh", "50", "GBP"),
        ("Price (Ct/K Wh)", "50", "EUR"),
        ("Price (c€/kWh)", "50", "EUR"),
        ("price,unit", "50,ct/kWh", "EUR"),
        ("Price ct/kWh,currency", "50,EUR", "EUR"),
        ("Price [€/MWh]", "500", "EUR"),
        ("Price (kr/kWh)", "0.5", "DKK"),
        ("Price FR (EUR/MWh)", "500", "EUR"),
        ("PriceDKKperMWh,PriceEURperMWh", "3730,500", "EUR"),
        ("price_per_mwh,Volume (MWh),Area", "500,{varying},DE", "EUR"),
    ],
)
def test_a_price_is_converted_from_its_own_unit(read, headers, cells, currency):
    assert prices(read, table(headers, cells), currency=currency) == {500}


@pytest.mark.parametrize(
    ("headers", "cells", "currency"),
    [
        ("Price [€/MWh]", "100", "CHF"),
        ("Price ($/MWh)", "100", "EUR"),
        ("Price (US$/MWh)", "100", "AUD"),
        ("Price (öre/kWh)", "100", "EUR"),
        ("price_usd_per_mwh", "100", "EUR"),
        ("price_per_mwh", "£100", "EUR"),
        ("price,unit", "100,SEK/MWh", "EUR"),
    ],
)
def test_another_currency_is_refused_however_it_is_written(read, headers, cells, currency):
    message = read.refusal(table(headers, cells), "prices", currency=currency)
    assert f"the site settles in {currency}" in message


def test_a_word_for_money_that_is_not_known_is_asked_about(read):
    content = table("Price (mills/kWh)", "50")
    message = read.refusal(content, "prices", currency="USD")
    assert "'mills'" in message
    assert outcome(message, 'money = "whole"') == "a mean of 50,000.00 USD/MWh"
    assert prices(read, content, currency="USD", **taking(message, 'money = "thousandths"')) == {50}


@pytest.mark.parametrize("declared", [{"unit": "MWh"}, {"money": "whole"}])
def test_a_declaration_that_contradicts_the_header_is_an_error(read, declared):
    assert "site.toml gives" in read.refusal(table("Price ct/kWh", "5"), "prices", **declared)


def test_one_of_several_zones_is_chosen(read):
    content = table("zone,price_per_mwh", "NORTH,20") + table("zone,price_per_mwh", "SOUTH,30")
    message = read.refusal(content, "prices")
    assert outcome(message, 'where."zone" = "NORTH"') == "a mean of 20.00 EUR/MWh"
    assert prices(read, content, **taking(message, 'where."zone" = "SOUTH"')) == {30}


def test_columns_beside_a_declared_price_are_named(read):
    assert prices(read, table("NO1,NO2", "5,6"), columns={"value": "NO1"}, unit="MWh") == {5}
    assert read.notes == ["The column 'NO2' is not read."]


def test_a_later_auction_alone_is_used_only_when_chosen(read):
    first = table("price_per_mwh,Sequence", "5,Sequence 1")
    second = table("price_per_mwh,Sequence", "6,Sequence 2")
    assert prices(read, second + first) == {5}
    answers = taking(read.refusal(second, "prices"), 'where."Sequence" = "Sequence 2"')
    assert prices(read, second, **answers) == {6}
