"""Green Button: an Atom feed of NAESB ESPI resources, tied together by their links."""

from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from gridsettle.data_contracts.base import INSTANT
from gridsettle.data_contracts.deliveries import Delivery
from gridsettle.data_contracts.metering import Method
from gridsettle.readers.files import DAMAGED, InputFile
from gridsettle.readers.meter.energy import meter_delivery
from gridsettle.readers.xml import Element, parse_xml, text_of

# ESPI's codes.
UNITS = {"72": "wh", "73": "varh", "38": "w", "63": "var"}
CHANNELS = {"1": "import", "19": "export", "4": "net"}
REGISTERS = {"1", "3", "9"}
PER_INTERVAL = {"", "0", "4", "6", "12"}
METHODS = {
    **dict.fromkeys(["", "0", "14", "17", "18", "19"], Method.metered),
    **dict.fromkeys(["7", "11"], Method.provider_substitute),
}
MAX_POWER_OF_TEN = 12
SCHEMA = {
    "meter_id": pl.String,
    "channel": pl.String,
    "start_s": pl.Int64,
    "minutes": pl.Int32,
    "kwh": pl.Float64,
    "kvarh": pl.Float64,
    "method": pl.Int8,
    "source_row": pl.Int64,
    "cumulative": pl.Boolean,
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


def read_green_button(file: InputFile) -> Delivery:
    """Read the electric energy in a feed. Other commodities are left out, with a note."""
    feed = parse_xml(file)
    blocks = _resources(feed, "IntervalBlock")
    if not blocks:
        raise file.error(
            "This XML is not Green Button data with interval readings.",
            "Remove it from inbox/meter.",
        )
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

    rows: list[tuple[object, ...]] = []
    for block in blocks:
        linked = [candidate for candidate in series if block.is_under(candidate)]
        reading = only("MeterReading", linked, series or [block], block)
        linked = [candidate for candidate in points if reading.is_under(candidate)]
        point = only("UsagePoint", linked, points, block)
        linked = [candidate for candidate in types if candidate.href in reading.related]
        kind = only("ReadingType", linked, types, block)
        meter_id = file.layout.meter_id or point.href.rpartition("/")[2]
        electric = text_of(point.element, "ServiceCategory/kind") in ("", "0")
        if electric and text_of(kind.element, "uom") in UNITS:
            rows += _rows(file, block.element, kind.element, meter_id or None)
        else:
            file.notes.append(f"Usage point {meter_id} has readings that are not electric energy.")

    frame = pl.DataFrame(rows, SCHEMA, orient="row").with_columns(
        interval_start=(pl.col("start_s") * 1_000_000).cast(INSTANT),
        updated_at=pl.lit(None, INSTANT),
    )
    # Energy, where the feed has it, says more than the registers beside it.
    cumulative = bool(frame["cumulative"].all())
    return meter_delivery(frame.filter(cumulative=cumulative), file.timezone, cumulative)


def _rows(
    file: InputFile, block: Element, kind: Element, meter_id: str | None
) -> Iterator[tuple[object, ...]]:
    """Yield a row of `SCHEMA` for each reading of an IntervalBlock, whose ReadingType is `kind`."""
    unit = UNITS[text_of(kind, "uom")]
    behaviour = text_of(kind, "accumulationBehaviour")
    direction = text_of(kind, "flowDirection")
    channel = file.layout.channel or CHANNELS.get(direction)
    if not channel:
        raise file.undeclared(
            f"Its flowDirection '{direction}' is not forward, reverse or net.",
            'channel = "import"  # or "export", "net"',
            row=kind.sourceline,
        )
    power = _integer(text_of(kind, "powerOfTenMultiplier") or "0")
    if behaviour not in REGISTERS | PER_INTERVAL or power is None or abs(power) > MAX_POWER_OF_TEN:
        raise file.error(
            "Its accumulationBehaviour or powerOfTenMultiplier is not supported.",
            "Ask for interval energy.",
            kind.sourceline,
        )
    cumulative = behaviour in REGISTERS
    usual_quality = text_of(kind, "defaultQuality")
    usual_seconds = text_of(kind, "intervalLength")
    following = _integer(text_of(block, "interval/start"))
    for reading in block.iterfind("IntervalReading"):
        seconds = _integer(text_of(reading, "timePeriod/duration") or usual_seconds) or 0
        stated = text_of(reading, "timePeriod/start")
        # Without a timePeriod, a reading follows the one before it.
        start = _integer(stated) if stated else following
        following = None if start is None else start + seconds
        energy = _value(text_of(reading, "value"))
        if energy is not None:
            energy *= 10.0**power / 1000 * (1 if unit.endswith("h") else seconds / 3600)
        qualities = reading.iterfind("ReadingQuality")
        codes = [text_of(quality, "quality") for quality in qualities] or [usual_quality]
        # A length of 0 has the row quarantined.
        minutes = seconds // 60 if seconds % 60 == 0 else 0
        yield (
            meter_id,
            channel,
            following if cumulative else start,
            None if cumulative else minutes,
            None if "var" in unit else energy,
            energy if "var" in unit else None,
            int(max(METHODS.get(code, Method.provider_estimate) for code in codes)),
            reading.sourceline,
            cumulative,
        )


def _integer(text: str) -> int | None:
    return int(text) if text.removeprefix("-").isdecimal() and len(text) <= 10 else None


def _value(text: str) -> float | None:
    """Return a number; None for a blank, and NaN for other text."""
    try:
        return float(text) if text else None
    except ValueError:
        return float("nan")
