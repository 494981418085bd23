"""AEMO's Meter Data File Format, NEM12.

Read here rather than with nemreader, whose lenient mode drops values without a word and which
keeps no row numbers for the quarantine.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from gridsettle.data_contracts.base import INSTANT
from gridsettle.data_contracts.deliveries import REJECTS, Delivery
from gridsettle.data_contracts.metering import Method
from gridsettle.periods import DAY_MINUTES
from gridsettle.readers.coverage import YEARS
from gridsettle.readers.files import InputFile
from gridsettle.readers.meter.energy import TO_KILO
from gridsettle.readers.meter.nem12_records import (
    TAIL_CELLS,
    Record,
    are_values,
    interval_minutes,
    quality_position,
    read_records,
)
from gridsettle.readers.meter.nem12_streams import Stream, billed_series
from gridsettle.readers.meter.series import NO_DATA, VALUES, Series, declared_method
from gridsettle.readers.meter.series_delivery import series_delivery

METHODS = {
    "A": Method.metered.value,
    "S": Method.provider_substitute.value,
    "F": Method.provider_substitute.value,
    "E": Method.provider_estimate.value,
    "N": NO_DATA,
}
HEADER_RECORD = re.compile(r'(?im)^[ \t]*"?100"?[ \t]*[,;\t|][ \t]*"?NEM1[23]')
# Its suffix, like E1, tells a 200 record from a table's row for the meter 200.
STREAM_RECORD = re.compile(r'(?im)^[ "]*200[ "]*([,;\t|])([^,;\t|\n]*\1){3}[ "]*[A-Z]\w[ "]*\1')
DAY_RECORD = re.compile(r'(?m)^[ "]*300[ "]*[,;\t|]')
NEM13_RECORD = re.compile(r'(?m)^"?250"?,([^,\n]*,){6}"?[EI]"?,[^,\n]*,"?\d{14}')
HARMLESS_RECORDS = {
    "100": "the header",
    "500": "details of a service order or a manual read",
    "900": "the end",
}
MARKET_TIME = timedelta(hours=10)
STREAM_CELLS = 10
MOST_EXTRA_CELLS = 2
UPDATE_TIME = "update time"


class _BrokenRowError(Exception):
    """A day cannot be used. Its arguments are a quarantine reason and a sentence."""


@dataclass
class _Day:
    """A 300 record. A method is None until a 400 record gives it. `fault` sets the day aside."""

    record: Record
    stream: Stream | None
    start: datetime | None
    updated_at: datetime | None = None
    values: list[float] = field(default_factory=list)
    methods: list[int | None] = field(default_factory=list)
    fault: tuple[str, str] | None = None


def is_nem12(file: InputFile) -> bool:
    """Recognise the 100 record or, without one, the data. NEM13 too, to refuse it by name."""
    if file.format != "text":
        return False
    head = file.head_text.replace("\r", "\n")
    has_data = STREAM_RECORD.search(head) and DAY_RECORD.search(head)
    return bool(HEADER_RECORD.search(head) or has_data or NEM13_RECORD.match(head))


def read_nem12(file: InputFile) -> Delivery:
    """Read the streams of energy in a file, and quarantine each row that is broken."""
    days = _days(file)
    streams = list(dict.fromkeys(day.stream for day in days if day.stream))
    billed = billed_series(file, streams, _zone_name(file))
    days = [day for day in days if day.stream is None or day.stream in billed]
    for day in days:
        if not day.fault and None in day.methods:
            day.fault = "bad_shape", "Its quality is V, but no 400 record covers every interval."
    whole = [day for day in days if not day.fault]
    if not whole:
        _require_valid_length(file, days)
    rejects = [_reject(file, day, billed) for day in days if day.fault]
    all_series = list(dict.fromkeys(billed.values()))
    return series_delivery(
        file,
        all_series,
        _values(whole, billed, all_series),
        pl.DataFrame(rejects, REJECTS, orient="row"),
    )


def _days(file: InputFile) -> list[_Day]:
    """Follow the records. After a line that may have been a 200 record, no meter is known."""
    days: list[_Day] = []
    stream = day = None
    kinds = set()
    for record in read_records(file):
        kind = record[0]
        if (kind == "250" and not stream) or (kind == "100" and record[1].upper() == "NEM13"):
            raise file.error(
                "This is NEM13, which has no intervals and is not read.",
                "Ask for NEM12, or deliver the register reads as a table.",
                record.row,
            )
        kinds.add(kind)
        if kind == "200":
            stream = _stream(file, record)
            day = None
            if stream is None:
                fault = "bad_shape", "This 200 record is cut short, or another has run into it."
                days.append(_Day(record, None, None, fault=fault))
        elif kind == "300":
            day = _day(file, record, stream)
            days.append(day)
        elif kind == "400" and day:
            _apply_event(file, record, day)
        elif kind not in HARMLESS_RECORDS or are_values(record.cells):
            day = _stray(file, record, stream)
            days += [day] if day else []
        if kind in ("100", "900") or (kind != "200" and _may_hide_stream(file, record)):
            stream = None
        if kind in ("100", "900"):
            day = None
    for name in sorted(kinds & HARMLESS_RECORDS.keys()):
        file.harmless(f"record {name}", HARMLESS_RECORDS[name])
    if stream:
        file.notes.append("It does not end with a 900 record, so it may be cut short.")
    return days


def _stream(file: InputFile, record: Record) -> Stream | None:
    """Read a 200 record; None if it is cut short or overlong, when even its NMI is in doubt."""
    excess = record.cells[STREAM_CELLS:]
    if not record[8] or len(excess) > MOST_EXTRA_CELLS:
        return None
    _account_for_excess(file, record, excess)
    return Stream(record[1], record[4].upper(), record[7], interval_minutes(record[8]), record.row)


def _may_hide_stream(file: InputFile, record: Record) -> bool:
    """Return whether a line may be, or may have swallowed, the 200 record of another meter."""
    if record.may_hide_stream or record.names_unit:
        return True
    if record[0] == "300":
        flag = quality_position(record.cells)
        beyond = record.cells[flag + TAIL_CELLS :] if flag else []
        return len(beyond) > MOST_EXTRA_CELLS and not are_values(beyond)
    is_known = record[0] in ("400", "500") or file.ignores(f"record {record[0]}")
    # A day of values may have run into the first digits of a 200 record.
    return not is_known and (record[0].startswith("2") or not are_values(record.cells))


def _stray(file: InputFile, record: Record, stream: Stream | None) -> _Day | None:
    """Account for a line that is no record of its place, or return it as a day to set aside."""
    kind = record[0]
    has_numbers = are_values(record.cells)
    is_other = kind != "400" and not has_numbers
    # The end of a day of values may begin with three digits too.
    is_remnant = record.names_unit or quality_position(record.cells) is not None
    name = f"record {kind}"
    if is_other and re.fullmatch(r"\d{3}", kind) and (file.ignores(name) or not is_remnant):
        file.unknown(name, f"NEM12 has no {name}.", record.row)
        return None
    if is_other and not stream:
        file.harmless("text outside the records", "a title or a remark")
        return None
    fault = "bad_shape", "It is not a record that belongs here."
    return _Day(record, stream if has_numbers else None, _instant(file, record[1]), fault=fault)


def _day(file: InputFile, record: Record, stream: Stream | None) -> _Day:
    """Read a 300 record: a date, its values, a quality, two reason fields and an update time."""
    day = _Day(record, stream, _instant(file, record[1]) if len(record[1]) == 8 else None)
    try:
        count = _value_count(file, record, stream)
        if day.start is None:
            raise _BrokenRowError("bad_time", "Its date is not like 20160131.")
        day.updated_at = _update_time(file, record, record[count + 5])
        _account_for_excess(file, record, record.cells[count + 2 + TAIL_CELLS :])
    except _BrokenRowError as error:
        day.fault = error.args
        return day
    day.values = [_number(cell) for cell in record.cells[2 : count + 2]]
    day.methods = [_method(file, record[count + 2])] * count
    return day


def _value_count(file: InputFile, record: Record, stream: Stream | None) -> int:
    """Return how many values a 300 record has, if that is what its 200 record says."""
    if stream is None:
        raise _BrokenRowError("no_id", "No 200 record before it gives its meter for certain.")
    if stream.minutes is None:
        raise _BrokenRowError("bad_length", f"The 200 record in row {stream.row} is not valid.")
    expected = DAY_MINUTES // stream.minutes
    flag = record[expected + 2]
    position = quality_position(record.cells)
    if position == expected + 2 or (position is None and _method(file, flag) is not None):
        return expected
    if position is None and flag[:1].isalpha():
        raise _BrokenRowError(
            "bad_value", f"Its quality '{flag}' is not known: declare it under qualities."
        )
    fault = "has no quality flag" if position is None else f"holds {position - 2} values"
    raise _BrokenRowError(
        "bad_shape",
        f"The 200 record says {stream.minutes} minutes, which is {expected} values a day, "
        f"and this row {fault}.",
    )


def _update_time(file: InputFile, record: Record, cell: str) -> datetime | None:
    if not cell or file.ignores(UPDATE_TIME):
        return None
    if re.fullmatch(r"\d[.,]\d+E\+?13", cell, re.IGNORECASE):
        file.unknown(
            UPDATE_TIME,
            "A spreadsheet has rounded its update times, which decide between revisions. Deliver "
            "the file as it was received, or let the order of file names decide.",
            record.row,
        )
        return None
    if (updated_at := _instant(file, cell)) is None:
        raise _BrokenRowError("bad_time", "Its update time is not like 20160201083000.")
    return updated_at


def _account_for_excess(file: InputFile, record: Record, excess: list[str]) -> None:
    """Account for cells after the last field. Many of them are another record, run into this."""
    if len(excess) > MOST_EXTRA_CELLS:
        raise _BrokenRowError("bad_shape", "Another record has run into it.")
    if excess:
        file.unknown("extra cells", "A record has cells after its last field.", record.row)


def _method(file: InputFile, flag: str) -> int | None:
    """Return the method of a quality flag; None for V, and for one that is not known."""
    if quality_position([flag]) is None:
        return declared_method(file, flag) if flag[:1].isalpha() else None
    return METHODS.get(flag[0].upper())


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return float("nan")


def _offset(file: InputFile, wall: datetime) -> timedelta:
    """Return the file's offset from UTC. NEM12 is in market time, or else in standard time."""
    local = wall.replace(tzinfo=ZoneInfo(file.timezone))
    offset = (local.utcoffset() or timedelta()) - (local.dst() or timedelta())
    in_market = file.timezone.startswith("Australia/") and offset > timedelta(hours=9)
    return MARKET_TIME if in_market and not file.layout.timezone else offset


def _zone_name(file: InputFile) -> str:
    is_market_time = _offset(file, datetime(2020, 1, 1)) == MARKET_TIME
    return "market time, UTC+10" if is_market_time else f"standard time in {file.timezone}"


def _instant(file: InputFile, text: str) -> datetime | None:
    """Return a date, or a time that may lack its last digits, in UTC; None for other text."""
    if re.fullmatch(r"\d{8,14}", text) and int(text[:4]) in YEARS:
        with suppress(ValueError):
            wall = datetime.strptime(text.ljust(14, "0"), "%Y%m%d%H%M%S")
            return (wall - _offset(file, wall)).replace(tzinfo=UTC)
    return None


def _apply_event(file: InputFile, record: Record, day: _Day) -> None:
    """Give a range of a day's intervals the quality of a 400 record."""
    if day.fault:
        return
    method = _method(file, record[3])
    first, last = (int(record[at]) if re.fullmatch(r"\d{1,9}", record[at]) else 0 for at in (1, 2))
    if method is None or not 1 <= first <= last <= len(day.values) or are_values(record.cells):
        day.fault = "bad_shape", f"Its 400 record in row {record.row} is not valid."
    else:
        day.methods[first - 1 : last] = [method] * (last - first + 1)


def _require_valid_length(file: InputFile, days: list[_Day]) -> None:
    """Refuse a file without a usable day, if its interval length is what is wrong."""
    for day in days:
        if not day.stream or not day.fault:
            continue
        count = (quality_position(day.record.cells) or 0) - 2
        fits_another = count > 0 and interval_minutes(f"{DAY_MINUTES / count:g}")
        if not day.stream.minutes or fits_another not in (None, False, day.stream.minutes):
            raise file.error(day.fault[1], "Ask for a corrected file.", day.record.row)


def _reject(file: InputFile, day: _Day, billed: dict[Stream, Series]) -> tuple[object, ...]:
    """Return a row of `REJECTS` for a day that is set aside."""
    reason, why = day.fault or ("", "")
    start = day.start
    if start:
        # West of market time, the day starts on the eve, which may be in another month.
        noon = (start + timedelta(hours=12)).astimezone(file.settings.zone)
        start = max(start, noon.replace(hour=0, minute=0).astimezone(UTC))
    meter_id = billed[day.stream].meter_id if day.stream else None
    return day.record.row, meter_id, start, reason, f"{why} It holds: {day.record.content}"


def _values(
    days: list[_Day], billed: dict[Stream, Series], all_series: list[Series]
) -> pl.DataFrame:
    """Return a row of `VALUES` for each interval of the days."""
    if not days:
        return pl.DataFrame(schema=VALUES)
    place = {series: index for index, series in enumerate(all_series)}
    heads = pl.DataFrame(
        [
            {
                "series": place[billed[day.stream]],
                "unit": billed[day.stream].unit,
                "minutes": day.stream.minutes,
                "source_row": day.record.row,
                "start": day.start,
                "updated_at": day.updated_at,
            }
            for day in days
            if day.stream
        ],
        schema_overrides={"start": INSTANT, "updated_at": INSTANT},
    )
    counts = [len(day.values) for day in days]
    slot = pl.Series(np.concatenate([np.arange(count) for count in counts]))
    unit = pl.col("unit")
    hours = pl.when(unit.str.ends_with("h")).then(1).otherwise(pl.col("minutes") / 60)
    numbers = pl.Series(np.concatenate([day.values for day in days]))
    frame = heads[np.repeat(np.arange(len(days)), counts)].with_columns(
        interval_start=pl.col("start") + pl.duration(minutes=slot * pl.col("minutes")),
        energy=numbers * unit.replace_strict(TO_KILO) * hours,
        method=pl.Series([method for day in days for method in day.methods]),
    )
    return frame.select(pl.col(name).cast(dtype) for name, dtype in VALUES.items())
