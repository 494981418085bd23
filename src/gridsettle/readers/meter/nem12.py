"""AEMO's Meter Data File Format, NEM12.

Read here rather than with nemreader, whose lenient mode drops values without a word and which
keeps no row numbers for the quarantine.
"""

import re
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from gridsettle.data_contracts.base import INSTANT
from gridsettle.data_contracts.deliveries import Delivery
from gridsettle.data_contracts.metering import Method
from gridsettle.periods import DAY_MINUTES
from gridsettle.readers.files import DAMAGED, InputFile
from gridsettle.readers.meter.energy import TO_KILO, meter_delivery
from gridsettle.readers.meter.meter_labels import numbered_channel
from gridsettle.readers.tabular.rejects import Rule, judged
from gridsettle.readers.tabular.tables import read_delimited

# By the first letter of the suffix. The others are check meters, averages, volts and the like.
DIRECTIONS = {"E": "import", "Q": "import", "B": "export", "K": "export", "N": "net", "X": "net"}
NO_DATA = -1
METHODS = {
    "A": Method.metered,
    "S": Method.provider_substitute,
    "F": Method.provider_substitute,
    "E": Method.provider_estimate,
    "N": NO_DATA,
}
QUALITY = re.compile(r"[ASFENV](\d\d)?")
HEADER_RECORD = re.compile(r'(?im)^\s*"?100"?\s*[,;\t|]\s*"?NEM1[23]')
MARKET_TIME = timedelta(hours=10)


def is_nem12(file: InputFile) -> bool:
    """Recognise the 100 record, also that of NEM13, so that the reader can refuse it by name."""
    if file.format != "text":
        return False
    return bool(HEADER_RECORD.search(file.head_text.replace("\r", "\n")))


@dataclass(frozen=True)
class _Stream:
    """A 200 record: one channel of one meter."""

    meter_id: str
    channel: str
    unit: str
    minutes: int


@dataclass
class _Day:
    """A 300 record. A method is None until a 400 record gives it."""

    stream: _Stream
    row: int
    start: datetime
    updated_at: datetime | None
    values: list[float]
    methods: list[int | None] = field(default_factory=list)


def read_nem12(file: InputFile) -> Delivery:
    """Read the streams of energy in a file. Others are left out, with a note."""
    days = _days(file)
    if undecided := next((day for day in days if None in day.methods), None):
        raise file.error(
            "Its quality is V, but the 400 records do not cover every interval.",
            DAMAGED,
            undecided.row,
        )
    return meter_delivery(_frame(days), file.timezone) if days else {}


def _days(file: InputFile) -> list[_Day]:
    """Follow the records from the header, 100, to the end, 900, and refuse one out of place."""
    cells, _ = read_delimited(file, lambda row: len(row) > 1 and row[1].upper()[:4] == "NEM1")
    days: list[_Day] = []
    stream = day = None
    started = ended = False
    for row, *texts in cells.iter_rows():
        # Trailing fields are optional, so blanks stand in for them.
        record = [text or "" for text in texts] + [""] * 10
        kind = record[0]
        if kind == "100" and record[1].upper() != "NEM12":
            raise file.error(f"This is {record[1]}, which has no intervals.", "Ask for NEM12.", row)
        started = started or kind == "100"
        if not started:
            continue
        ended = kind == "900"
        if kind == "200":
            stream = _stream(file, row, record)
            day = None
        elif kind == "300" and stream:
            day = _day(file, row, record, stream) if stream.channel != "ignore" else None
            if day:
                days.append(day)
        elif kind == "400" and day:
            _apply_event(file, row, record, day)
        elif kind not in ("100", "500", "900") and not (stream and stream.channel == "ignore"):
            raise file.error(f"A record '{kind}' does not belong here.", DAMAGED, row)
    if not ended:
        raise file.error("It does not end with a 900 record, so it may be cut short.", DAMAGED)
    return days


def _stream(file: InputFile, row: int, record: list[str]) -> _Stream:
    """Read a 200 record. A stream that is not for billing gets the channel "ignore"."""
    meter_id = record[1]
    suffix = record[4].upper()
    unit = record[7].lower()
    length = record[8]
    if length not in ("1", "5", "10", "15", "30", "60"):
        raise file.error(f"The interval length '{length}' is not valid.", DAMAGED, row)
    channel = DIRECTIONS.get(suffix[:1])
    if channel and channel != "net":
        channel = numbered_channel(channel, suffix[1:])
    channel = file.layout.channels.get(suffix) or channel
    if not channel or unit not in TO_KILO:
        file.notes.append(f"The stream {suffix} of {meter_id}, in {record[7]}, is not for billing.")
        channel = "ignore"
    return _Stream(file.layout.meter_id or meter_id, channel, unit, int(length))


def _day(file: InputFile, row: int, record: list[str], stream: _Stream) -> _Day:
    """Read a 300 record: a date, its values, a quality, two reason fields and an update time."""
    expected = DAY_MINUTES // stream.minutes
    count = next(
        (index for index, cell in enumerate(record[2:]) if QUALITY.fullmatch(cell.upper())), None
    )
    if count != expected:
        fault = "has no quality flag" if count is None else f"holds {count} values"
        raise file.error(
            f"The 200 record says {stream.minutes} minutes, which is {expected} values a day, "
            f"and this row {fault}.",
            "Ask for a corrected file.",
            row,
        )
    try:
        start = _instant(file, record[1], "%Y%m%d")
        update = record[expected + 5]
        updated_at = _instant(file, update.ljust(14, "0"), "%Y%m%d%H%M%S") if update else None
    except (ValueError, OverflowError):
        raise file.error(
            "Its date or update time is not like 20160131 and 20160201083000.",
            "Deliver the file as it was received: a spreadsheet changes these.",
            row,
        ) from None
    values = [_number(cell) for cell in record[2 : expected + 2]]
    method = METHODS.get(record[expected + 2][0].upper())
    return _Day(stream, row, start, updated_at, values, [method] * expected)


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return float("nan")


def _instant(file: InputFile, text: str, form: str) -> datetime:
    """Return a date or a time in UTC.

    NEM12 knows no daylight saving: it is in market time, or else in standard time.
    """
    if len(text) not in (8, 14):
        raise ValueError(text)
    wall = datetime.strptime(text, form)
    local = wall.replace(tzinfo=ZoneInfo(file.timezone))
    offset = (local.utcoffset() or timedelta()) - (local.dst() or timedelta())
    in_market = file.timezone.startswith("Australia/") and offset > timedelta(hours=9)
    if in_market and not file.layout.timezone:
        offset = MARKET_TIME
    return (wall - offset).replace(tzinfo=UTC)


def _apply_event(file: InputFile, row: int, record: list[str], day: _Day) -> None:
    """Give a range of a day's intervals the quality of a 400 record."""
    method = METHODS.get(record[3][:1].upper())
    first, last = (int(cell) if cell.isdecimal() else 0 for cell in record[1:3])
    if method is None or not 1 <= first <= last <= len(day.values):
        raise file.error("Its intervals or its quality are not valid.", DAMAGED, row)
    day.methods[first - 1 : last] = [method] * (last - first + 1)


def _frame(days: list[_Day]) -> pl.DataFrame:
    """Return a judged row for each interval of the days, for `meter_delivery`."""
    counts = [len(day.values) for day in days]
    heads = pl.DataFrame(
        [
            vars(day.stream)
            | {"source_row": day.row, "start": day.start, "updated_at": day.updated_at}
            for day in days
        ],
        schema_overrides={"start": INSTANT, "updated_at": INSTANT},
    )
    slot = pl.Series(np.concatenate([np.arange(count) for count in counts]))
    unit = pl.col("unit")
    hours = pl.when(unit.str.ends_with("h")).then(1).otherwise(pl.col("minutes") / 60)
    energy = (
        pl.Series(np.concatenate([day.values for day in days]))
        * unit.replace_strict(TO_KILO)
        * hours
    )
    frame = heads[np.repeat(np.arange(len(days)), counts)].with_columns(
        interval_start=pl.col("start") + pl.duration(minutes=slot * pl.col("minutes")),
        kwh=pl.when(~unit.str.contains("var")).then(energy),
        kvarh=pl.when(unit.str.contains("var")).then(energy),
        method=pl.Series([int(method or 0) for day in days for method in day.methods]),
    )
    return judged(
        frame, [Rule(pl.col("method") == NO_DATA, "no_value", "Its quality is N: no data.")]
    )
