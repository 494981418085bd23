"""Green Button: an Atom feed of NAESB ESPI resources, tied together by their links."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import polars as pl

from gridsettle.data_contracts.base import INSTANT
from gridsettle.data_contracts.deliveries import MAX_INTERVAL_MINUTES, Delivery
from gridsettle.errors import first_few
from gridsettle.readers.files import DAMAGED, InputFile
from gridsettle.readers.meter import espi_codes
from gridsettle.readers.meter.espi_codes import ReadingType, code_of, tariff_of
from gridsettle.readers.meter.series import (
    NO_DATA,
    VALUES,
    Series,
    channel_choices,
    declared_channel,
    directed,
    leave_out,
    method_of_unknown,
    opposes_declared_channel,
    refuse_series,
    require_own_unit,
)
from gridsettle.readers.meter.series_delivery import series_delivery
from gridsettle.readers.other_formats import other_xml
from gridsettle.readers.xml import Element, account_for_children, parse_xml, text_of

LONGEST_DAY_MINUTES = 25 * 60
RESOURCES = {"UsagePoint", "MeterReading", "ReadingType", "IntervalBlock"}
HARMLESS_RESOURCES = {
    "LocalTimeParameters": "readings are timed in UTC",
    "ProgramIdMappings": "names of tariff periods",
    **dict.fromkeys(
        ["UsageSummary", "ElectricPowerUsageSummary", "ElectricPowerQualitySummary", "Statement"],
        "a summary of the utility's own",
    ),
    **dict.fromkeys(
        [
            *("Customer", "RetailCustomer", "CustomerAccount", "CustomerAgreement", "EndDevice"),
            *("Meter", "ServiceLocation", "ServiceSupplier", "ServiceStatus", "Subscription"),
            *("ApplicationInformation", "Authorization", "ProgramDateIdMappings"),
        ],
        "it describes the account",
    ),
}
READING_FIELDS = {"timePeriod", "value", "ReadingQuality", *espi_codes.TARIFF_FIELDS}
HARMLESS_FIELDS = {
    "cost": "the utility's own charge",
    "extension": "the utility's own remarks",
    "batchItemInfo": "it describes the download",
}


@dataclass(frozen=True)
class _Resource:
    """An entry's content, with the targets of its links `self`, `up` and `related`."""

    element: Element
    href: str
    up: str
    related: frozenset[str]

    def is_under(self, parent: "_Resource") -> bool:
        """Return whether this belongs to `parent`, by its address or by the parent's links."""
        below = bool(parent.href) and (self.href or self.up).startswith(f"{parent.href}/")
        return below or bool({self.href, self.up} & parent.related)


class _Reading(NamedTuple):
    """An IntervalReading. `energy` is in kWh or kvarh. A register is read at `start_s`."""

    start_s: int | None
    minutes: int | None
    energy: float | None
    method: int
    row: int
    tariff: str


@dataclass
class _Found:
    """The readings of one series, and the ReadingType of its first block."""

    kind: ReadingType
    readings: list[_Reading] = field(default_factory=list)


def read_green_button(file: InputFile) -> Delivery:
    """Read the electric energy in a feed, and account for all its other series."""
    feed = parse_xml(file)
    found = _series_in(file, feed)
    account_for_children(file, feed.iterfind(".//entry/content"), RESOURCES, HARMLESS_RESOURCES)
    blocks = feed.iter("IntervalBlock")
    account_for_children(file, blocks, {"interval", "IntervalReading"}, HARMLESS_FIELDS)
    account_for_children(file, feed.iter("IntervalReading"), READING_FIELDS, HARMLESS_FIELDS)

    metered = {
        series.meter_id
        for series, each in found.items()
        if not each.kind.why_not_electric_energy and not each.kind.why_a_statistic
    }
    used: list[Series] = []
    rows = []
    for series, each in found.items():
        if billed := _billed(file, series, each, has_energy=series.meter_id in metered):
            rows += [
                (len(used), _microseconds(start_s), minutes, energy, method, None, row)
                for start_s, minutes, energy, method, row, _ in _over_tariffs(each.readings)
            ]
            used.append(billed)
    values = pl.DataFrame(rows, {**VALUES, "interval_start": pl.Int64}, orient="row")
    return series_delivery(file, used, values.cast({"interval_start": INSTANT}))


def _resources(feed: Element, kind: str) -> list[_Resource]:
    """Return the feed's resources of one kind, such as UsagePoint."""
    resources = []
    for entry in feed.iter("entry"):
        links = [
            (link.get("rel"), link.get("href", "").strip().rstrip("/"))
            for link in entry.iterfind("link")
        ]
        named = dict(links)
        related = frozenset(href for rel, href in links if rel == "related" and href)
        resources += [
            _Resource(element, named.get("self", ""), named.get("up", ""), related)
            for element in entry.iterfind(f"content/{kind}")
        ]
    return resources


def _blocks(file: InputFile, feed: Element) -> Iterator[tuple[Element, str, ReadingType]]:
    """Yield each IntervalBlock with its meter and its ReadingType."""
    blocks = _resources(feed, "IntervalBlock")
    if not blocks and feed.tag == "feed":
        raise file.error(
            "This feed is not Green Button data with interval readings.",
            "Remove it from inbox/meter.",
        )
    if not blocks:
        raise other_xml(file, feed, "Green Button data")
    placed = sum(len(block.element.findall("IntervalReading")) for block in blocks)
    if placed != sum(1 for _ in feed.iter("IntervalReading")):
        raise file.error("It has an IntervalReading outside any entry's IntervalBlock.", DAMAGED)
    points = _resources(feed, "UsagePoint")
    series = _resources(feed, "MeterReading")
    types = _resources(feed, "ReadingType")

    def only(
        kind: str, linked: list[_Resource], every: list[_Resource], block: _Resource
    ) -> _Resource:
        """Return the one resource that is linked or, if none is, the only one in the feed."""
        if len(linked or every) != 1:
            raise file.error(
                f"Its links do not give this block one {kind}.", DAMAGED, block.element.sourceline
            )
        return (linked or every)[0]

    for block in blocks:
        linked = [candidate for candidate in series if block.is_under(candidate)]
        reading = only("MeterReading", linked, series or [block], block)
        linked = [candidate for candidate in points if reading.is_under(candidate)]
        point = only("UsagePoint", linked, points, block)
        linked = [candidate for candidate in types if candidate.href in reading.related]
        kind = only("ReadingType", linked, types, block)
        meter_id = file.layout.meter_id or point.href.rpartition("/")[2]
        service = code_of(point.element, "ServiceCategory/kind")
        yield block.element, meter_id, ReadingType(kind.element, service)


def _series_in(file: InputFile, feed: Element) -> dict[Series, _Found]:
    """Sort the feed's readings by meter, by what their codes say, and by length."""
    found: dict[tuple[Series, str], _Found] = {}
    for block, meter_id, kind in _blocks(file, feed):
        series = Series(
            meter_id or None,
            kind.name,
            kind.channel,
            kind.unit,
            is_register=kind.is_register,
            split="_".join(kind.parts),
            part="_".join(kind.parts.values()),
        )
        for reading in _readings(file, block, kind):
            key = (series, _length_name(reading.minutes))
            found.setdefault(key, _Found(kind)).readings.append(reading)
    return {
        replace(series, name=f"{series.name} {length}".strip()): each
        for (series, length), each in found.items()
    }


def _length_name(minutes: int | None) -> str:
    if minutes is None:
        return ""
    if minutes <= MAX_INTERVAL_MINUTES:
        return f"{minutes} min"
    return "daily" if minutes <= LONGEST_DAY_MINUTES else "long"


def _readings(file: InputFile, block: Element, kind: ReadingType) -> Iterator[_Reading]:
    """Yield the readings of an IntervalBlock."""
    is_energy = not (kind.why_not_electric_energy or kind.why_a_statistic or kind.why_unreadable)
    is_register = kind.is_register
    is_power = not kind.unit.endswith("h")
    to_kilo = 10.0 ** (kind.power_of_ten or 0) / 1000
    usual_quality = text_of(kind.element, "defaultQuality")
    usual_seconds = text_of(kind.element, "intervalLength")
    usual_tariff = tariff_of(kind.element)
    following = _integer(text_of(block, "interval/start"))
    for reading in block.iterfind("IntervalReading"):
        seconds = _integer(text_of(reading, "timePeriod/duration") or usual_seconds) or 0
        stated = text_of(reading, "timePeriod/start")
        # Without a timePeriod, a reading follows the one before it.
        start = _integer(stated) if stated else following
        following = None if start is None else start + seconds
        energy = _value(reading)
        if energy is not None:
            energy *= to_kilo * (seconds / 3600 if is_power else 1)
        qualities = reading.iterchildren("ReadingQuality")
        codes = [text_of(quality, "quality") for quality in qualities] or [usual_quality]
        row = reading.sourceline
        method = _worst([_method(file, code, row) for code in codes]) if is_energy else NO_DATA
        if is_register:
            yield _Reading(following, None, energy, method, row, "")
        else:
            # A length of 0 has the row quarantined.
            minutes = seconds // 60 if seconds % 60 == 0 else 0
            yield _Reading(start, minutes, energy, method, row, tariff_of(reading) or usual_tariff)


def _method(file: InputFile, code: str, row: int) -> int:
    known = espi_codes.METHODS.get(code)
    return method_of_unknown(file, code, row) if known is None else known


def _worst(methods: list[int]) -> int:
    return NO_DATA if NO_DATA in methods else max(methods)


def _over_tariffs(readings: list[_Reading]) -> Iterator[_Reading]:
    """Add up the readings that split one period between tariffs. Repeats stay repeats."""
    seen: Counter[tuple[object, ...]] = Counter()
    periods: dict[object, list[_Reading]] = defaultdict(list)
    for place, reading in enumerate(readings):
        period = (reading.start_s, reading.minutes)
        seen[period, reading.tariff] += 1
        is_share = reading.tariff and reading.start_s is not None
        periods[(period, seen[period, reading.tariff]) if is_share else place].append(reading)
    for shares in periods.values():
        energies = [share.energy for share in shares if share.energy is not None]
        energy = sum(energies) if len(energies) == len(shares) else None
        yield shares[0]._replace(energy=energy, method=_worst([share.method for share in shares]))


def _billed(file: InputFile, series: Series, found: _Found, has_energy: bool) -> Series | None:
    """Return a series as it is billed, or account for it and return None.

    `has_energy` says whether its meter has any series of energy.
    """
    kind = found.kind
    row = kind.element.sourceline
    if why := kind.why_not_electric_energy or (kind.why_a_statistic if has_energy else ""):
        leave_out(file, series, why)
        return None
    if why := kind.why_a_statistic or kind.why_unreadable:
        refuse_series(file, series, why, row)
        return None

    doubt = ""
    if kind.unknown_codes:
        doubt = f"the meaning of {first_few(kind.unknown_codes)} is not known"
    elif kind.contradicts_its_unit and found.readings[0].minutes != 60:
        # Over an hour, energy and mean power are the same number.
        doubt = f"kind {kind.code('kind')} does not go with uom {kind.code('uom')}"
    elif not series.channel and not file.layout.channel:
        doubt = f"flowDirection {kind.code('flowDirection') or 0} does not give its sign"
    billed = directed(file, _with_declared_channel(file, series, row), row, doubt)
    if billed is None:
        return None
    if billed.channel == "ignore":
        file.harmless(series.label, "site.toml ignores it")
        return None
    require_own_unit(file, billed, row, 10.0 ** (kind.power_of_ten or 0))
    return billed


def _with_declared_channel(file: InputFile, series: Series, row: int) -> Series:
    """Return a series with the file's declared `channel`, unless that contradicts its own."""
    declared = file.layout.channel
    if not declared or declared_channel(file, series):
        return series
    if series.channel != "total" and opposes_declared_channel(file, series) and not file.as_issued:
        raise file.error(
            f"site.toml declares its channel as {declared}, but the {series.title} is "
            f"{series.direction}.",
            "Remove channel from its entry. If this series really is the other way round, "
            f"declare {channel_choices(series, declared)[0]} instead.",
            row,
        )
    return replace(series, channel=declared)


def _microseconds(seconds: int | None) -> int | None:
    return None if seconds is None else seconds * 1_000_000


def _integer(text: str) -> int | None:
    return int(text) if text.removeprefix("-").isdecimal() and len(text) <= 10 else None


def _value(reading: Element) -> float | None:
    """Return a reading's number; None for a blank, and NaN for other text or for two values."""
    texts = [(value.text or "").strip() for value in reading.iterchildren("value")]
    if not any(texts):
        return None
    try:
        return float(texts[0]) if len(texts) == 1 else float("nan")
    except ValueError:
        return float("nan")
