"""The keys for editions, peaks, residuals and the tariff year, without settling a site."""

from datetime import UTC
from zoneinfo import ZoneInfo

import pytest

from gridsettle.billing.carry_over import carry_over_warnings
from gridsettle.billing.money import Money
from gridsettle.errors import SettlementError
from gridsettle.periods import Month, Period
from gridsettle.site.documents import parse_document
from gridsettle.site.tariffs import Tariff, TariffFile, TariffPart
from gridsettle.site.templates import tariff_toml
from gridsettle.stages.allocation.tariff_digests import loss_rules_digest, network_rules_digest
from tests.sites import tariff

TEXT = tariff("zbus", more='[pools.common_service]\nmethod = "postage_peak"')
# As release 0.1.0 hashed that tariff: for the losses, and for the network.
RELEASED_DIGESTS = ("9e33288e7beb6fc1", "b30307cb15c39e1d")


def version(text):
    return TariffFile("t.toml", text, parse_document(Tariff, text, "t.toml"))


def digests(text):
    part = TariffPart(version(text), 0, 744)
    return loss_rules_digest(part)[:16], network_rules_digest(part, Month(2016, 1))[:16]


def test_a_tariff_without_the_keys_keeps_its_digests():
    assert digests(TEXT) == RELEASED_DIGESTS
    assert digests(f"edition = 1\nyear_starts = 1\n{TEXT}") == RELEASED_DIGESTS


@pytest.mark.parametrize(
    ("after", "line", "changed"),
    [
        ('id = "t"', "edition = 2", [True, True]),
        ('id = "t"', "year_starts = 4", [False, True]),
        ("[losses]", 'residual = "all"', [True, False]),
        *(
            (section, line, [False, True])
            for section in ("[network]", "[pools.common_service]")
            for line in ('peak = "flow"', "peak_count = 2", 'residual = "all"')
        ),
    ],
)
def test_each_key_changes_the_digest_of_the_stage_that_uses_it(after, line, changed):
    now = digests(TEXT.replace(after, f"{after}\n{line}"))
    assert [new != old for new, old in zip(now, RELEASED_DIGESTS, strict=True)] == changed


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (tariff(network="zcam", more='peak = "demand"'), "peak needs a method that bills at"),
        (tariff(network="long_term", more="robustness = 1\npeak_count = 2"), "peak_count needs"),
        (tariff(more='[pools.common_service]\npeak = "flow"'), "not postage_energy"),
        (tariff(more="peak_count = 0"), "peak_count cannot be '0'"),
        (tariff(more="peak_count = true"), "peak_count cannot be"),
        (tariff(more='residual = "generation"'), "'demand' or 'all'"),
        ("year_starts = 13\n" + tariff(), "line 1: year_starts cannot be '13'"),
    ],
    ids=range(7),
)
def test_a_key_that_cannot_apply_is_refused(text, message):
    with pytest.raises(SettlementError, match=message):
        version(text)


def test_the_template_is_of_the_latest_edition_and_its_comments_are_valid_keys():
    text = tariff_toml(2016)
    assert version(text).tariff.edition == 2
    for key in ("year_starts", "peak", "residual"):
        text = text.replace(f"\n# {key}", f"\n{key}")
    assert version(text).tariff.network.peak_count == 3


def test_days_are_local():
    days = Period.of(Month(2016, 3), ZoneInfo("Europe/Berlin"), 60).day_numbers()
    assert [days.count(day) for day in sorted(set(days))] == [24] * 26 + [23] + [24] * 4


def carrying(start, year=2025, amount=12000, year_starts=1):
    more = f"[revenue]\ncarried_in = {{ {year} = {amount} }}"
    return version(f"year_starts = {year_starts}\n" + tariff(id=start, start=start, more=more))


def plain(start):
    return version(tariff(id=start, start=start))


@pytest.mark.parametrize(
    ("versions", "words"),
    [
        ([carrying("2025-04-01", year_starts=4)], None),
        ([carrying("2025-01-01"), carrying("2025-07-15", amount=9000)], None),
        # 275 of 365 days.
        ([carrying("2025-04-01")], "9,041.10 will be recovered, which is 2,958.90 too little"),
        # 181 days.
        ([carrying("2025-01-01"), plain("2025-07-01")], "6,049.32 too little"),
        ([carrying("2026-01-01")], "0.00 will be recovered, which is 12,000.00 too little"),
        ([carrying("2025-01-01", year=25)], "12,000.00 too little"),
        ([carrying("2025-04-01", amount=-365)], "-275.00 will be recovered, which is 90.00 too l"),
        # A whole calendar year, and then the last 90 days of a year from April.
        ([carrying("2025-01-01"), carrying("2026-01-01", year_starts=4)], "2,958.90 too much"),
    ],
    ids=range(8),
)
def test_a_carried_amount_that_is_not_recovered_once_is_named(versions, words):
    warnings = carry_over_warnings(versions, UTC, Money())
    assert [words in warning for warning in warnings] == ([True] if words else [])


def test_a_run_does_not_warn_of_a_year_that_is_over_with_its_versions():
    versions = [carrying("2025-04-01"), plain("2026-04-01")]
    assert carry_over_warnings(versions, UTC, Money(), since=Month(2026, 3))
    assert not carry_over_warnings(versions, UTC, Money(), since=Month(2026, 4))
