"""Something unknown is added to a valid file of each market format, and is always named."""

import random

import pytest

from tests.readers import market_files as build
from tests.readers.market_files import outcome_of, valid_files

ROUNDS = 5


def word(rng):
    return "Z" + "".join(rng.choices("GHJWYZ", k=3))


def in_nem12(text, rng):
    """Yield a name, and the file with something of that name in it."""
    name = word(rng)
    suffix = rng.choice("GHIMOSTUVWYZ0123") + rng.choice("123")
    record = str(rng.randrange(601, 900))
    stream = build.nem12_stream
    for added, lines in (
        (suffix, [stream(suffix=suffix), build.nem12_day()]),
        (name, [stream(suffix="E2", unit=name), build.nem12_day()]),
        (name, [build.nem12_day(20240116, quality=name)]),
        (record, [f"{record},20240115,{rng.random()}"]),
    ):
        yield added, text.replace("\n900", "\n".join(["", *lines, "900"]))


def in_mscons(_, rng):
    name = word(rng)[:3]
    code = f"1-1:{rng.randrange(100, 250)}.29.0"
    measure = f"1-1:1.{rng.randrange(30, 250)}.0"
    known = build.mscons_line("1-1:1.29.0", [1.5])
    for added, segments in (
        (code, build.mscons_line(code, [1], "KWH")),
        (measure, build.mscons_line(measure, [1], "KWH")),
        (name, build.mscons_line(name, [1], "KWH")),
        (name, build.mscons_line("1-1:2.29.0", [1], name)),
        (name, build.mscons_line("1-1:2.29.0", [1], qualifier=name)),
        (name, [f"{name}+{rng.random()}"]),
        (name, [f"{rng.choice(['DTM', 'STS', 'MEA', 'PIA'])}+{name}+1"]),
    ):
        yield added, build.edifact(build.mscons_message(*known, *segments))


def in_green_button(text, rng):
    name = word(rng)
    code = rng.randrange(1000, 9999)
    fields = "uom kind commodity dataQualifier accumulationBehaviour flowDirection phase"
    for field in [*fields.split(), "defaultQuality"]:
        added = build.espi_series([7], **{field: code})
        yield str(code), build.green_button(build.espi_series([2000]), added)
    for parent in ("ReadingType", "IntervalReading", "IntervalBlock", "content"):
        yield name, text.replace(f"<{parent}>", f"<{parent}><{name}>{code}</{name}>", 1)


def in_entsoe(text, rng):
    name = word(rng)
    fields = "zone contract sequence businessType auction.type curveType currency_Unit.name"
    for field in [*fields.split(), "price_Measure_Unit.name"]:
        added = build.entsoe_series({1: 7}, day=16, **{field: name})
        yield name, build.entsoe(build.entsoe_series({1: 50}), added)
    for child in ("type", "businessType", "resolution", "position"):
        yield name, text.replace(f"<{child}>", f"<{name}>7</{name}><{child}>", 1)


def in_price_and_demand(text, rng):
    name = word(rng)
    yield name, text.replace("TYPE", f"TYPE,{name}").replace("TRADE", f"TRADE,{rng.random()}")
    yield name, text.replace("TRADE", name, 1)
    yield name, text.replace("NSW1", name, 1)


def in_mms(text, rng):
    name = word(rng)
    run = rng.randrange(1000, 9999)
    end = "2024/01/15 00:10:00"
    yield name, text.replace("STATUS", f"STATUS,{name}").replace("FIRM", f"FIRM,{rng.random()}")
    yield name, text.replace("FIRM", name)
    for added, lines in (
        (name, build.mms_table(name, (end, "NSW1", 0, 7))),
        (name, build.mms_table("DISPATCH", (end, name, 0, 7))),
        (str(run), build.mms_table("DISPATCH", (end, "NSW1", run, 7))),
    ):
        yield added, text + build.mms(*lines)


ADDITIONS = {
    "NEM12": in_nem12,
    "MSCONS": in_mscons,
    "Green Button": in_green_button,
    "ENTSO-E": in_entsoe,
    "PRICE_AND_DEMAND": in_price_and_demand,
    "MMS": in_mms,
}


@pytest.mark.parametrize("kind", valid_files())
def test_what_is_added_is_refused_quarantined_or_noted_by_name(tmp_path, kind):
    text, inbox, site = valid_files()[kind]
    plain = outcome_of(tmp_path, text, inbox, **site)
    assert (plain.refusal, plain.notes, plain.rejects) == ("", "", [])

    rng = random.Random(kind)
    for _ in range(ROUNDS):
        for name, changed in ADDITIONS[kind](text, rng):
            found = outcome_of(tmp_path, changed, inbox, **site)
            details = found.frames["rejects"]["detail"] if "rejects" in found.frames else []
            assert name in " ".join([found.refusal, found.notes, *details]), changed
