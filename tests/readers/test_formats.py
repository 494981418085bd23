"""NEM12, Green Button, ENTSO-E and SCADA exports."""

from datetime import timedelta

import pytest

from gridsettle.data_contracts.metering import Method
from tests.readers.reading import utc

DAY = ",".join(["250"] * 48)
NEM12 = f"""\
100,NEM12,201601150000,FROM,TO
200,N1,E1B1V1,1,E1,N1,S1,Wh,30,
300,20160113,{DAY},V,,,20160114083000,
400,1,45,A,,
400,46,46,S14,1,
400,47,47,E52,,
400,48,48,N,,
200,N1,E1B1V1,2,B1,N1,S1,kWh,30,
300,20160113,{DAY},A,,,,
200,N1,E1B1V1,3,V1,,S1,V,30,
300,20160113,{DAY},A,,,,
900
"""


def test_nem12_is_in_market_time_with_quality_and_update_time(read):
    delivered = read(NEM12, zone="Australia/Adelaide")
    imports, exports = (delivered["readings"].filter(channel=name) for name in ("import", "export"))
    assert imports.select("interval_start", "kwh", "updated_at").row(0) == (
        utc("2016-01-12 14:00"),
        0.25,
        utc("2016-01-13 22:30"),
    )
    assert imports["method"].to_list() == [Method.metered] * 45 + [
        Method.provider_substitute,
        Method.provider_estimate,
    ]
    assert exports["kwh"].to_list() == [-250] * 48
    assert delivered["rejects"].select("source_row", "reason").rows() == [(3, "no_value")]
    assert "V1 of N1" in read.notes[0]


def green_button():
    def entry(own, content, related=""):
        link = f'<link rel="related" href="{related}"/>' if related else ""
        return f'<entry><link rel="self" href="{own}"/>{link}<content>{content}</content></entry>\n'

    def reading(hour, value, quality):
        return (
            f"<e:IntervalReading>"
            f"<e:ReadingQuality><e:quality>{quality}</e:quality></e:ReadingQuality>"
            f"<e:timePeriod><e:duration>3600</e:duration>"
            f"<e:start>{1452643200 + 3600 * hour}</e:start>"
            f"</e:timePeriod><e:value>{value}</e:value></e:IntervalReading>"
        )

    entries = [entry("/UsagePoint/042", "<e:UsagePoint/>")]
    for direction, power in ((1, -3), (19, 3)):
        kind = f"<e:flowDirection>{direction}</e:flowDirection><e:uom>72</e:uom>"
        kind += f"<e:powerOfTenMultiplier>{power}</e:powerOfTenMultiplier>"
        series = f"/UsagePoint/042/MeterReading/{direction}"
        entries += [
            entry(
                f"{series}/IntervalBlock/1",
                f"<e:IntervalBlock>{reading(0, 2000, 19)}{reading(1, 4, 8)}</e:IntervalBlock>",
            ),
            entry(series, "<e:MeterReading/>", f"/ReadingType/{direction}"),
            entry(f"/ReadingType/{direction}", f"<e:ReadingType>{kind}</e:ReadingType>"),
        ]
    namespaces = 'xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi"'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<feed {namespaces}>{"".join(entries)}</feed>'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_green_button_blocks_take_their_own_reading_type(read, encoding):
    found = read.readings(
        green_button().encode(encoding), "meter_id", "interval_start", "kwh", "method"
    )
    first, second = utc("2016-01-13 00:00"), utc("2016-01-13 01:00")
    assert found == [
        ("042", first, pytest.approx(0.002), Method.metered),
        ("042", second, pytest.approx(4e-6), Method.provider_estimate),
        ("042", first, -2000, Method.metered),
        ("042", second, -4, Method.provider_estimate),
    ]


def test_xml_entities_are_not_expanded(read, tmp_path):
    (tmp_path / "other.txt").write_text("2000")
    for entity in ('"2000"', f'SYSTEM "{(tmp_path / "other.txt").as_uri()}"'):
        text = green_button().replace("<feed", f"<!DOCTYPE feed [<!ENTITY v {entity}>]><feed")
        assert "entities are not expanded" in read.refusal(text.replace(">2000<", ">&v;<"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<a>" * 10**5, "nested more than 64"),
        (green_button()[:-20], "not well-formed"),
        ("<letter/>", "not Green Button"),
    ],
    ids=["deep", "cut short", "other"],
)
def test_other_xml_is_refused(read, text, message):
    assert message in read.refusal(text)


def entsoe_xml(curve="A03", currency="EUR"):
    points = "".join(
        f"<Point><position>{at}</position><price.amount>{price}</price.amount></Point>"
        for at, price in ((1, 10.5), (3, -2))
    )
    return (
        '<Publication_MarketDocument xmlns="urn:x"><TimeSeries>'
        f"<currency_Unit.name>{currency}</currency_Unit.name><price_Measure_Unit.name>MWH</price_Measure_Unit.name>"
        f"<curveType>{curve}</curveType><Period><timeInterval><start>2016-01-12T23:00Z</start><end>2016-01-13T00:00Z</end>"
        f"</timeInterval><resolution>PT15M</resolution>{points}</Period></TimeSeries></Publication_MarketDocument>"
    )


def test_curve_type_a03_repeats_omitted_points_and_a01_does_not(read):
    assert read(entsoe_xml(), "prices")["prices"]["price_per_mwh"].to_list() == [10.5, 10.5, -2, -2]
    assert read(entsoe_xml("A01"), "prices")["prices"]["interval_start"].to_list() == [
        utc("2016-01-12 23:00"),
        utc("2016-01-12 23:30"),
    ]


def test_prices_in_another_currency_or_without_a_unit_are_refused(read):
    assert "in PLN" in read.refusal(entsoe_xml(currency="PLN"), "prices")
    rows = "\n2016-01-13 00:00,0.05"
    assert "in USD" in read.refusal("interval_start,Price (USD/MWh)" + rows, "prices")
    cents = read("interval_start,Price ct/kWh" + rows, "prices")
    assert cents["prices"]["price_per_mwh"].item() == 0.5
    assert "per MWh or per kWh" in read.refusal("interval_start,price" + rows, "prices")
    assert (
        read("interval_start,price_per_kwh" + rows, "prices")["prices"]["price_per_mwh"].item()
        == 50
    )


@pytest.mark.parametrize(
    ("day", "first", "rows"),
    [
        (
            "27.03.2016",
            "2016-03-27 00:00",
            [("01:00", "02:00", 0), ("02:00", "03:00", ""), ("03:00", "04:00", 1)],
        ),
        (
            "30.10.2016",
            "2016-10-29 23:00",
            [
                ("01:00", "02:00", 0),
                ("02:00", "03:00", 1),
                ("02:00", "03:00", 2),
                ("03:00", "04:00", 3),
            ],
        ),
        (
            "27/03/2016",
            "2016-03-27 00:00",
            [("01:00:00 (CET)", "03:00:00 (CEST)", 0), ("03:00:00 (CEST)", "04:00:00", 1)],
        ),
        (
            "30/10/2016",
            "2016-10-30 00:00",
            [("02:00:00 (CEST)", "02:00:00 (CET)", 0), ("02:00:00 (CET)", "03:00:00", 1)],
        ),
    ],
)
def test_the_entsoe_web_download_at_clock_changes(read, day, first, rows):
    lines = (f'"{day} {start} - {day} {end}","{price}","EUR"' for start, end, price in rows)
    text = "\n".join(
        ['"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"', *lines]
    )
    delivered = read(text, "prices", zone="Europe/Lisbon")
    assert list(delivered) == ["prices"]
    assert delivered["prices"].select("interval_start", "minutes", "price_per_mwh").rows() == [
        (utc(first) + timedelta(hours=price), 60, price) for *_, price in rows if price != ""
    ]


SAMPLES = "tag,timestamp,value,quality\n" + "".join(
    f"P,2016-01-13 00:0{at}:07.5,{value},{code}\n"
    for at, (value, code) in enumerate(
        [(1, 0), (2, 192), (3, 2147483648), ("I/O Timeout", "Good"), (5, "Bad")]
    )
)


@pytest.mark.parametrize(
    ("declared", "values"),
    [
        ({"quality_codes": "opc_ua"}, [1, 2, None, None, None]),
        ({"quality_codes": "opc_da"}, [None, 2, None, None, None]),
        ({"good_quality": [0, "bad"]}, [1, None, None, None, 5]),
    ],
)
def test_scada_quality_codes_are_mapped_per_source(read, declared, values):
    assert read(SAMPLES, "scada", **declared)["samples"]["value"].to_list() == values


def test_a_numeric_scada_quality_is_not_guessed(read):
    assert "quality_codes" in read.refusal(SAMPLES, "scada")
