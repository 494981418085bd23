"""Prices from an ENTSO-E Publication_MarketDocument."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import polars as pl

from gridsettle.data_contracts.deliveries import PRICES, Delivery, delivery
from gridsettle.readers.files import DAMAGED, InputFile
from gridsettle.readers.prices.price_tables import require_currency
from gridsettle.readers.xml import Element, parse_xml, text_of

MAX_POINTS = 2_000_000


@dataclass(frozen=True)
class _Period:
    """A Period element. With `omits_repeats`, curve type A03, a price holds until the next."""

    element: Element
    start: datetime
    end: datetime
    minutes: int
    sequence: int
    omits_repeats: bool

    @property
    def count(self) -> int:
        """The number of prices that it spans."""
        return (self.end - self.start) // timedelta(minutes=self.minutes)


def read_entsoe_xml(file: InputFile) -> Delivery:
    """Read the prices of one bidding zone, in the site's currency per MWh."""
    root = parse_xml(file)
    if root.tag != "Publication_MarketDocument":
        raise file.error(
            f"This XML is a {root.tag}, not an ENTSO-E price document.",
            "Remove it from inbox/prices.",
        )
    all_series = root.findall("TimeSeries")
    if len(areas := {text_of(series, "in_Domain.mRID") for series in all_series}) > 1:
        raise file.error(f"It has prices for {len(areas)} bidding zones.", "Download one zone.")
    try:
        periods = [period for series in all_series for period in _periods(file, series)]
        if sum(period.count for period in periods) > MAX_POINTS:
            raise file.error(f"It covers more than {MAX_POINTS:,} prices.", "Split it.")
        rows = [row for period in _chosen(file, periods) for row in _points(period)]
    except (ValueError, OverflowError) as error:
        raise file.error(f"A period is not valid: {error}.", DAMAGED) from None
    return delivery(prices=pl.DataFrame(rows, PRICES, orient="row"))


def _periods(file: InputFile, series: Element) -> list[_Period]:
    """Return the periods of a TimeSeries. Raise ValueError for one that is not valid."""
    require_currency(file, text_of(series, "currency_Unit.name"), series.sourceline)
    unit = text_of(series, "price_Measure_Unit.name")
    curve = text_of(series, "curveType") or "A01"
    if unit.upper() != "MWH" or curve not in ("A01", "A03"):
        raise ValueError(f"prices per {unit} with curve type {curve} are not supported")
    sequence = text_of(series, "classificationSequence_AttributeInstanceComponent.position")
    periods = []
    for element in series.iterfind("Period"):
        resolution = text_of(element, "resolution")
        if not (match := re.fullmatch(r"PT([1-9]\d*)([MH])", resolution)):
            raise ValueError(f"the resolution is '{resolution}'")
        start = _instant(text_of(element, "timeInterval/start"))
        end = _instant(text_of(element, "timeInterval/end"))
        if end <= start:
            raise ValueError(f"it ends at {end}, before it starts")
        minutes = int(match[1]) * (60 if match[2] == "H" else 1)
        periods.append(_Period(element, start, end, minutes, int(sequence or 1), curve == "A03"))
    return periods


def _instant(text: str) -> datetime:
    value = datetime.fromisoformat(text)
    return value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)


def _chosen(file: InputFile, periods: list[_Period]) -> list[_Period]:
    """Return the periods that count. Those that overlap are different auctions, and one wins.

    The declared resolution wins, then the first sequence, then the site's own resolution.
    """

    def rank(period: _Period) -> tuple[bool, int, bool, int]:
        """Return a key by which the preferred period sorts first."""
        site_minutes = file.settings.interval_minutes
        return (
            period.minutes != file.layout.minutes,
            period.sequence,
            period.minutes != site_minutes,
            period.minutes,
        )

    chosen: list[_Period] = []
    for period in sorted(periods, key=rank):
        rivals = (
            other for other in chosen if other.start < period.end and period.start < other.end
        )
        if rival := next((other for other in rivals if rank(other) != rank(period)), None):
            file.notes.append(
                f"Series overlap: sequence {rival.sequence} at {rival.minutes} minutes is used, "
                f"not sequence {period.sequence} at {period.minutes}. Declare minutes in site.toml "
                "to choose."
            )
        else:
            chosen.append(period)
    return chosen


def _points(period: _Period) -> list[tuple[object, ...]]:
    """Return a row of `PRICES` for each position of the period that has a price."""
    given = {}
    for point in period.element.iterfind("Point"):
        position = int(text_of(point, "position"))
        price = float(text_of(point, "price.amount"))
        if position in given or not 1 <= position <= period.count or not math.isfinite(price):
            raise ValueError(f"the point on line {point.sourceline} is repeated or out of range")
        given[position] = price, point.sourceline
    rows: list[tuple[object, ...]] = []
    held = None
    for position in range(1, period.count + 1):
        held = given.get(position, held if period.omits_repeats else None)
        if held:
            start = period.start + timedelta(minutes=period.minutes * (position - 1))
            price, line = held
            rows.append((start, period.minutes, price, None, line))
    return rows
