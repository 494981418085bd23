"""Each series of a Green Button feed is used once, or is named."""

from functools import partial

import pytest

from gridsettle.data_contracts.metering import Method
from tests.readers.market_files import MIDNIGHT_S, espi_series, green_button, outcome_of

FORWARD = espi_series([2000] * 4)
REVERSE = espi_series([500] * 4, flowDirection=19)
NET = espi_series([1500] * 4, flowDirection=4)
PEAK = espi_series([9000] * 4, accumulationBehaviour=12, kind=8, uom=38, dataQualifier=8)
DIAL = [100_000, 103_000, 106_000, 109_000, 112_000]


@pytest.fixture
def feed(tmp_path):
    def read(*all_series, service=0, **options):
        return outcome_of(tmp_path, green_button(*all_series, service=service), **options)

    return read


varh = partial(espi_series, uom=73)


def test_a_maximum_is_not_energy(feed):
    assert "dataQualifier 8 is a maximum" in feed(PEAK).refusal
    beside = feed(FORWARD, PEAK)
    assert beside.totals() == {"import": 8}
    assert "dataQualifier 8 is a maximum" in beside.notes


def test_lagging_reactive_energy_is_import(feed):
    found = feed(
        FORWARD, espi_series([700] * 4, flowDirection=19), varh([500] * 4, flowDirection=2)
    )
    assert found.totals() == {"import": 8, "export": -2.8}
    assert found.totals("kvarh") == {"import": 2}


def test_a_register_of_the_other_direction_is_used(feed):
    found = feed(FORWARD, espi_series(DIAL, accumulationBehaviour=1, flowDirection=19))
    assert found.totals() == {"import": 8}
    assert found["registers"].select("channel", "kwh").rows() == [
        ("export", kwh) for kwh in (100, 103, 106, 109, 112)
    ]


@pytest.mark.parametrize(
    ("all_series", "totals", "left_out"),
    [
        ([NET, FORWARD, REVERSE], {"import": 8, "export": -2}, "net Wh 60 min"),
        ([FORWARD, NET], {"net": 6}, "forward Wh 60 min"),
        (
            [espi_series([2000] * 16, 900, kind=37, uom=38), FORWARD],
            {"import": 8},
            "forward W 15 min",
        ),
        ([espi_series([8000], 4 * 3600), FORWARD], {"import": 8}, "forward Wh daily"),
        ([FORWARD, espi_series([500] * 16, 900)], {"import": 8}, "forward Wh 60 min"),
        (
            [espi_series(DIAL, accumulationBehaviour=1), FORWARD],
            {"import": 8},
            "forward Wh register",
        ),
        ([espi_series([700] * 4, phase=128), FORWARD], {"import": 8}, "forward Wh phase a 60 min"),
        ([espi_series([2000], tou=1), FORWARD], {"import": 8}, "forward Wh tariffs 60 min"),
        (
            [espi_series([2500] * 4, flowDirection=20), FORWARD, REVERSE],
            {"import": 8, "export": -2},
            "total Wh 60 min",
        ),
        ([FORWARD, espi_series([230] * 4, kind=54, uom=29)], {"import": 8}, "forward V 60 min"),
        (
            [FORWARD, espi_series([9] * 4, commodity=7, uom=169)],
            {"import": 8},
            "forward uom 169 commodity 7 60 min",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_said_twice_counts_once_and_is_named(feed, all_series, totals, left_out):
    found = feed(*all_series)
    assert list(found.frames) == ["readings"]
    assert found.totals() == totals
    assert f"The series {left_out} of 7 is not used" in found.notes
    assert f"7 {left_out}" in found.account


def test_days_are_kept_where_no_hours_cover_them(feed):
    found = feed(espi_series([24_000, 30_000], 86_400), espi_series([1000] * 24))
    assert found.totals() == {"import": 24}
    assert found["long_readings"]["kwh"].to_list() == [30]


def test_series_that_should_agree_and_do_not_are_asked_about(feed):
    all_series = [FORWARD, REVERSE, espi_series([3000] * 4, flowDirection=4)]
    refusal = feed(*all_series).refusal
    assert "adds up to 12 where" in refusal and "gives 6" in refusal
    assert 'channels."net Wh 60 min" = "ignore"' in refusal
    chosen = feed(*all_series, channels={"net Wh 60 min": "ignore"})
    assert chosen.totals() == {"import": 8, "export": -2}


def test_quadrants_and_phases_add_up(feed):
    quadrants = [varh([wh], flowDirection=code) for code, wh in ((15, 800), (16, 400), (18, 100))]
    assert feed(*quadrants).totals("kvarh") == {"import:q1": 0.8, "import:q2": 0.4, "export": -0.1}
    phases = [espi_series([1000], phase=code) for code in (129, 65, 33)]
    assert feed(*phases).totals() == {"import:a": 1, "import:b": 1, "import:c": 1}
    assert feed(phases[0]).totals() == {"import": 1}


def test_tariffs_share_one_channel(feed):
    peak = espi_series([1000, 1000], tou=1)
    off_peak = espi_series([1000, 3000], start_s=MIDNIGHT_S + 3600, tou=2)
    found = feed(peak, off_peak)["readings"]
    assert found.select("channel", "kwh").rows() == [("import", 1), ("import", 2), ("import", 3)]


@pytest.mark.parametrize(
    ("codes", "message"),
    [
        ({"flowDirection": 2}, "flowDirection 2 does not give its sign"),
        ({"flowDirection": 7, "uom": 73}, "flowDirection 7 does not give its sign"),
        ({"flowDirection": 20, "uom": 73}, "adds up both directions"),
        ({"kind": 31}, "kind 31"),
        ({"phase": 16}, "phase 16"),
        ({"commodity": 99}, "commodity 99"),
        ({"dataQualifier": 99}, "dataQualifier 99"),
        ({"interharmonic": "<numerator>3</numerator>"}, "interharmonic"),
        ({"uom": 31}, "uom 31"),
        ({"accumulationBehaviour": 13}, "accumulationBehaviour 13"),
        ({"powerOfTenMultiplier": 400}, "powerOfTenMultiplier"),
        ({"uom": 38, "seconds": 900}, "kind 12 does not go with uom 38"),
        ({"in_reading": "<netValue>3</netValue>"}, "netValue"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_understood_is_refused_by_name(feed, codes, message):
    assert message in feed(FORWARD, espi_series([1], start_s=0, **codes)).refusal


def test_gas_is_left_out_whatever_its_unit(feed):
    found = feed(FORWARD, service=1)
    assert (found.frames, found.refusal) == ({}, "")
    assert "not electricity" in found.notes


def test_gas_in_wh_is_not_taken_for_the_electricity_beside_it(feed):
    assert feed(FORWARD, espi_series([9] * 4, commodity=7)).totals() == {"import": 8}


def test_a_quality_code_outside_the_standard_is_asked_about(feed):
    series = espi_series([1000], defaultQuality=42)
    assert 'qualities."42" = "estimated"' in feed(series).refusal
    declared = feed(series, qualities={"42": "substituted"})
    assert declared["readings"]["method"].to_list() == [Method.provider_substitute]
    assert feed(series, qualities={"42": "missing"}).rejects == [(5, "no_value")]


def test_a_declared_channel_fills_in_but_does_not_contradict(feed):
    assert feed(espi_series([1000], flowDirection=0), channel="export").totals() == {"export": -1}
    for pattern in ("delivery", "*"):
        assert "but the series reverse" in feed(REVERSE, channel="import", pattern=pattern).refusal
    assert feed(FORWARD, channel="export", as_issued=True).totals() == {"export": -8}
    assert feed(FORWARD, channels={"7 forward Wh 60 min": "export"}).totals() == {"export": -8}


def test_a_declared_unit_is_held_against_the_unit_and_its_multiplier(feed):
    assert "is in Wh" in feed(FORWARD, unit="kWh").refusal
    assert feed(espi_series([2], powerOfTenMultiplier=3), unit="kWh").totals() == {"import": 2}
