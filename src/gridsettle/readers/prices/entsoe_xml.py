"""Prices from an ENTSO-E Publication_MarketDocument."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl

from gridsettle.data_contracts.deliveries import PRICES, REJECTS, Delivery, delivery
from gridsettle.errors import first_few
from gridsettle.readers.contradictions import contradict, selection
from gridsettle.readers.coverage import YEARS, Spans, overlapping
from gridsettle.readers.files import DAMAGED, InputFile
from gridsettle.readers.other_formats import other_xml
from gridsettle.readers.prices.price_units import require_currency
from gridsettle.readers.xml import Element, account_for_children, parse_xml, text_of
from gridsettle.site.questions import choices_of

MAX_POINTS = 2_000_000
MAX_PRICE = 1e9
PRICE_DOCUMENT = "A44"
WITHDRAWN = {"A09": "cancelled", "A13": "withdrawn"}
PER_MWH = {"MWH": 1.0, "KWH": 1e3}
# The element behind each name that `where` selects by.
FIELDS = {
    "zone": "in_Domain.mRID",
    "business": "businessType",
    "contract": "contract_MarketAgreement.type",
    "auction": "auction.type",
    "sequence": "classificationSequence_AttributeInstanceComponent.position",
}
SPELLINGS = {spelling: name for name, element in FIELDS.items() for spelling in (name, element)}
# The spot price of the first implicit day-ahead auction. A series that is silent is taken for it.
DAY_AHEAD = {"business": "A62", "contract": "A01", "auction": "A01", "sequence": "1"}
MEANINGS = {
    "business A62": "spot price",
    "contract A01": "day-ahead",
    "contract A07": "intraday",
    "auction A01": "implicit",
    "auction A02": "explicit",
}
DOCUMENT_FIELDS = {"type", "docStatus", "revisionNumber", "TimeSeries"}
SERIES_FIELDS = {
    *FIELDS.values(),
    *("out_Domain.mRID", "currency_Unit.name", "price_Measure_Unit.name", "curveType", "Period"),
    "update_DateAndOrTime.dateTime",
}
HARMLESS_FIELDS = {
    **dict.fromkeys(
        [
            *("mRID", "domain.mRID", "auction.mRID", "auction.category", "period.timeInterval"),
            *("sender_MarketParticipant.mRID", "sender_MarketParticipant.marketRole.type"),
            *("receiver_MarketParticipant.mRID", "receiver_MarketParticipant.marketRole.type"),
            *("process.processType", "quantity_Measure_Unit.name"),
        ],
        "it labels the document or the series",
    ),
    "createdDateTime": "when it was downloaded, not when a price was revised",
    "quantity": "the volume traded",
    "Reason": "a remark",
}


@dataclass(frozen=True)
class _Period:
    """A Period element of a TimeSeries."""

    element: Element
    series: Element
    start: datetime
    end: datetime
    minutes: int

    @property
    def count(self) -> int:
        """The number of prices that it spans."""
        return (self.end - self.start) // timedelta(minutes=self.minutes)

    @property
    def name(self) -> str:
        """What tells it from the other prices for its time."""
        return f"sequence {_field(self.series, 'sequence')} at {self.minutes} minutes"


def read_entsoe_xml(file: InputFile) -> Delivery:
    """Read the prices of one auction in one bidding zone, in the site's currency per MWh."""
    root = parse_xml(file)
    _require_price_document(file, root)
    wanted = selection(file, SPELLINGS)
    all_series = root.findall("TimeSeries")
    for name in ("zone", "business", "contract", "auction"):
        all_series = _selected(file, all_series, name, wanted.get(name))
    all_series = _in_site_currency(file, all_series)
    if "sequence" in wanted or not _selected_by_length(file, all_series):
        all_series = _selected(file, all_series, "sequence", wanted.get("sequence"))
    account_for_children(file, [root], DOCUMENT_FIELDS, HARMLESS_FIELDS)
    account_for_children(file, all_series, SERIES_FIELDS, HARMLESS_FIELDS)

    prices: list[tuple[object, ...]] = []
    rejects: list[tuple[object, ...]] = []
    try:
        periods = [period for series in all_series for period in _periods(file, series)]
        if sum(period.count for period in periods) > MAX_POINTS:
            raise file.error(f"It covers more than {MAX_POINTS:,} prices.", "Split it.")
        periods = _chosen(file, periods, wanted.get("sequence", DAY_AHEAD["sequence"]))
        for period in periods:
            _add_points(period, prices, rejects)
    except (ValueError, OverflowError) as error:
        raise file.error(f"A period is not valid: {error}.", DAMAGED) from None
    _account(file, periods)
    return delivery(
        prices=pl.DataFrame(prices, PRICES, orient="row"),
        rejects=pl.DataFrame(rejects, REJECTS, orient="row"),
    )


def _require_price_document(file: InputFile, root: Element) -> None:
    """Refuse any XML but a price document that is in force."""
    if root.tag != "Publication_MarketDocument":
        raise other_xml(file, root, "an ENTSO-E price document")
    if (kind := text_of(root, "type")) not in ("", PRICE_DOCUMENT):
        raise file.error(
            f"This ENTSO-E document is of type {kind}, which does not hold energy prices.",
            f"Download the energy prices, which are of type {PRICE_DOCUMENT}.",
        )
    if status := WITHDRAWN.get(text_of(root, "docStatus/value")):
        raise file.error(f"Its docStatus says that it was {status}.", "Download it again.")
    if (revision := text_of(root, "revisionNumber")) not in ("", "1"):
        file.notes.append(
            f"It is revision {revision}. It replaces an earlier one only if its name sorts later."
        )


def _field(series: Element, name: str) -> str:
    text = text_of(series, FIELDS[name]).upper()
    return (text.lstrip("0") if name == "sequence" else text) or DAY_AHEAD.get(name, "")


def _described(name: str, code: str) -> str:
    meaning = MEANINGS.get(f"{name} {code}")
    return f"{name} {code} ({meaning})" if meaning else f"{name} {code}"


def _selected(
    file: InputFile, all_series: list[Element], name: str, declared: str | None
) -> list[Element]:
    """Return the series whose field is as declared, or else day-ahead's. Ask if there are none."""
    codes = list(dict.fromkeys(_field(series, name) for series in all_series))
    wanted = declared.upper() if declared else DAY_AHEAD.get(name)
    if not codes or (wanted is None and len(codes) == 1):
        return all_series
    if wanted not in codes:
        held = first_few(_described(name, code) for code in codes)
        lacking = f", and none for {_described(name, wanted)}" if wanted else ""
        file.ask(f"It has prices for {held}{lacking}.", *choices_of(f"where.{name}", *codes))
        return all_series
    for code in codes:
        if code != wanted:
            _leave_out(file, _described(name, code), _described(name, wanted))
    return [series for series in all_series if _field(series, name) == wanted]


def _leave_out(file: InputFile, name: str, instead: str) -> None:
    file.harmless(name, f"{instead} is used")
    file.notes.append(f"Its prices for {name} are not used, but those for {instead}.")


def _in_site_currency(file: InputFile, all_series: list[Element]) -> list[Element]:
    """Return the series in the site's currency, and refuse a file that has only others."""
    by_currency = defaultdict(list)
    for series in all_series:
        by_currency[text_of(series, "currency_Unit.name").upper()].append(series)
    own = by_currency.pop(file.settings.currency, [])
    for currency, others in by_currency.items():
        if not own:
            require_currency(file, currency or "no currency", others[0].sourceline)
        _leave_out(file, f"currency {currency}", file.settings.currency)
    return own


def _selected_by_length(file: InputFile, all_series: list[Element]) -> bool:
    """Return whether declared `minutes` may pick a later auction from beside the first."""
    sequences = {_field(series, "sequence") for series in all_series}
    return file.layout.minutes is not None and DAY_AHEAD["sequence"] in sequences


def _periods(file: InputFile, series: Element) -> list[_Period]:
    """Return the periods of a TimeSeries. Raise ValueError for one that is not valid."""
    unit = text_of(series, "price_Measure_Unit.name").upper()
    curve = text_of(series, "curveType") or "A01"
    if unit not in PER_MWH or curve not in ("A01", "A03"):
        raise ValueError(f"prices per {unit} with curve type {curve} are not supported")
    if (file.layout.unit or unit).upper() != unit:
        contradict(file, "unit", f"its prices are per {unit}", series.sourceline)
    if file.layout.money not in (None, "whole"):
        contradict(file, "money", "its prices are in whole currency", series.sourceline)
    zone = _field(series, "zone")
    if (other_zone := text_of(series, "out_Domain.mRID").upper()) not in ("", zone):
        raise file.error(
            f"Its prices are for the border from {other_zone} to {zone}, not for a bidding zone.",
            "Download the energy prices of one zone.",
            series.sourceline,
        )
    periods = []
    for element in series.iterfind("Period"):
        resolution = text_of(element, "resolution")
        if not (match := re.fullmatch(r"PT([1-9]\d{0,3})([MH])", resolution)):
            raise ValueError(f"the resolution is '{resolution}'")
        minutes = int(match[1]) * (60 if match[2] == "H" else 1)
        start = _instant(text_of(element, "timeInterval/start"))
        end = _instant(text_of(element, "timeInterval/end"))
        if end <= start:
            raise ValueError(f"it ends at {end}, before it starts")
        periods.append(_Period(element, series, start, end, minutes))
    return periods


def _instant(text: str) -> datetime:
    value = datetime.fromisoformat(text)
    if value.year not in YEARS:
        raise ValueError(f"it has the year {value.year}")
    return value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)


def _spans(periods: list[_Period]) -> Spans:
    seconds = [(period.start.timestamp(), period.end.timestamp()) for period in periods]
    return np.array(seconds, np.int64).reshape(-1, 2)


def _chosen(file: InputFile, periods: list[_Period], sequence: str) -> list[_Period]:
    """Return the periods that count. Of those that overlap at different lengths, one wins.

    The declared length wins, then the wanted sequence, then the site's own length, then the
    shortest. Another sequence only ever replaces the wanted one, and never fills a gap in it.
    """
    ranks: dict[tuple[bool, bool, bool, int, str], list[_Period]] = defaultdict(list)
    for period in periods:
        is_other_length = period.minutes != file.layout.minutes
        is_other_sequence = _field(period.series, "sequence") != sequence
        is_off_site = period.minutes != file.settings.interval_minutes
        rank = (is_other_length, is_other_sequence, is_off_site, period.minutes, period.name)
        ranks[rank].append(period)
    wanted = _spans([period for period in periods if _field(period.series, "sequence") == sequence])

    chosen: list[_Period] = []
    for _, equals in sorted(ranks.items()):
        spans = _spans(equals)
        loses = overlapping(spans, _spans(chosen))
        if len(wanted):
            loses |= ~overlapping(spans, wanted)
        if loses.any():
            _leave_out(file, equals[0].name, chosen[0].name if chosen else f"sequence {sequence}")
        chosen += [period for period, lost in zip(equals, loses, strict=True) if not lost]
    return chosen


def _add_points(
    period: _Period, prices: list[tuple[object, ...]], rejects: list[tuple[object, ...]]
) -> None:
    """Add a row of `PRICES` or of `REJECTS` for each position of the period that is given."""
    code = _field(period.series, "zone")
    zone = f"EIC {code}" if code else None
    given = {}
    for point in period.element.iterfind("Point"):
        position = int(text_of(point, "position"))
        if position in given or not 1 <= position <= period.count:
            raise ValueError(f"the point on line {point.sourceline} is repeated or out of range")
        given[position] = point
    scale = PER_MWH[text_of(period.series, "price_Measure_Unit.name").upper()]
    update = text_of(period.series, "update_DateAndOrTime.dateTime")
    updated_at = _instant(update) if update else None
    # With curve type A03, a price holds until the next point.
    omits_repeats = text_of(period.series, "curveType") == "A03"
    point = None
    for position in range(1, period.count + 1):
        point = given.get(position, point if omits_repeats else None)
        if point is None:
            continue
        start = period.start + timedelta(minutes=period.minutes * (position - 1))
        price = _number(text_of(point, "price.amount")) * scale
        if abs(price) <= MAX_PRICE:
            prices.append((start, period.minutes, price, updated_at, point.sourceline, zone))
        else:
            rejects.append((point.sourceline, None, start, "bad_value", "It has no valid price."))


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _account(file: InputFile, periods: list[_Period]) -> None:
    """Account for the series that are used, and for what else their periods hold."""
    for name, period in {period.name: period for period in periods}.items():
        zone = _field(period.series, "zone")
        contract = _described("contract", _field(period.series, "contract"))
        unit = text_of(period.series, "price_Measure_Unit.name")
        file.used(name, f"prices of {zone}, {contract}, {file.settings.currency} per {unit}, UTC")
    elements = [period.element for period in periods]
    account_for_children(file, elements, {"timeInterval", "resolution", "Point"}, HARMLESS_FIELDS)
    points = (point for element in elements for point in element.iterfind("Point"))
    account_for_children(file, points, {"position", "price.amount"}, HARMLESS_FIELDS)
