"""When each quantity of an MSCONS line was measured."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from gridsettle.readers.coverage import YEARS
from gridsettle.readers.edifact import Segment
from gridsettle.readers.files import InputFile
from gridsettle.readers.meter.mscons_lines import Dates, Line
from gridsettle.site.questions import choices_of

# By format code: a date, a time, a time with seconds, and those with an offset.
DIGITS = {"102": 8, "203": 12, "204": 14, "205": 12, "303": 12, "304": 14}
WITH_OFFSET = {"205", "303", "304"}
DATE_ONLY = "102"
# Two times of format 203, end to end.
RANGES = {"719", "Z13"}
MINUTES_PER = {"806": 1, "805": 60}
# A register's read counts from its time of use, else from when it was read or the meter changed.
READ_TIMES = ("7", "9", "60", "163")
HOUR = timedelta(hours=1)

Span = tuple[datetime | None, datetime | None]


class LineClock:
    """Reads the times of one line. Those without an offset are in `zone`."""

    def __init__(self, file: InputFile, line: Line) -> None:
        self.file = file
        self.line = line
        self.zone = _stated_zone(file, line.dates) or ZoneInfo(file.timezone)
        self.uses_zone = False

    @property
    def zone_name(self) -> str:
        """How the times were read, for a person."""
        return str(self.zone) if self.uses_zone else "the offsets in the file"

    def updated_at(self) -> datetime | None:
        """Return the message's date."""
        uses_zone = self.uses_zone
        instants = self._instants(self.line.dates.get("137"))
        self.uses_zone = uses_zone
        return instants[0] if instants else None

    def read_times(self) -> list[datetime | None]:
        """Return when each quantity was read off a register."""
        times: list[datetime | None] = []
        for quantity in self.line.quantities:
            # The line's own time fits only one read.
            is_alone = len(self.line.quantities) == 1
            dates = quantity.dates or (self.line.dates if is_alone else {})
            if "164" in dates and dates.keys().isdisjoint(READ_TIMES[:-1]):
                # Over a period, it may be the read at either end, or the difference.
                dates = {}
            stamp = next((dates[name] for name in READ_TIMES if name in dates), None)
            previous = times[-1] if times else None
            later = previous + timedelta(seconds=1) if previous else None
            times.append(_first_from(self._instants(stamp), later))
        return times

    def spans(self) -> list[Span]:
        """Return each quantity's start and end. Either is None if it cannot be read."""
        quantities = self.line.quantities
        if not any(quantity.dates.keys() & {"163", "164", "324"} for quantity in quantities):
            return self._counted_spans()
        spans: list[Span] = []
        for quantity in quantities:
            spans.append(self._span(quantity.dates, spans[-1][1] if spans else None))
        return spans

    def _counted_spans(self) -> list[Span]:
        """Return the spans of quantities that follow each other from the line's start.

        If they do not fill its period, any of them may be out of place, so none gets an end.
        """
        count = len(self.line.quantities)
        start, end = self._span(self.line.dates, None)
        length = _length(self.line.dates)
        if start is None or length is None:
            return [(start, end if count == 1 else None)] * count
        has_end = bool(self.line.dates.keys() & {"164", "324"})
        if count * length > timedelta(days=3660) or (has_end and start + count * length != end):
            return [(start, None)] * count
        return [(start + at * length, start + (at + 1) * length) for at in range(count)]

    def _span(self, dates: Dates, previous_end: datetime | None) -> Span:
        """Return the start and end in these dates. Order resolves the hour that clocks repeat."""
        first, last = _edges(dates)
        start = _first_from(self._instants(first), previous_end)
        if start is None:
            return None, None
        if last is None:
            length = _length(dates) or _length(self.line.dates)
            return start, start + length if length else None
        wall = _wall(last)
        if wall is None:
            return start, None
        if last.text(0, 2) == DATE_ONLY and self._includes_end_date(last):
            wall += timedelta(days=1)
        if wall.tzinfo is None:
            # An interval's end may still be written on the clock of its start.
            on_clock = wall - start.astimezone(self.zone).replace(tzinfo=None)
            if timedelta() < on_clock <= HOUR:
                return start, start + on_clock
        return start, _first_from(self._localised(wall), start + timedelta(seconds=1))

    def _includes_end_date(self, segment: Segment) -> bool:
        if self.file.layout.end_date is None:
            self.file.ask(
                "A period ends on a date without a time. Does it cover that day?",
                *choices_of("end_date", "included", "excluded"),
                row=segment.row,
            )
        return self.file.layout.end_date == "included"

    def _instants(self, segment: Segment | None) -> list[datetime]:
        wall = _wall(segment) if segment else None
        return self._localised(wall) if wall else []

    def _localised(self, wall: datetime) -> list[datetime]:
        """Return what a time can mean in UTC: two instants if repeated, and none if skipped."""
        if wall.tzinfo:
            return [wall.astimezone(UTC)]
        self.uses_zone = True
        instants = {wall.replace(tzinfo=self.zone, fold=fold).astimezone(UTC) for fold in (0, 1)}
        return sorted(
            instant
            for instant in instants
            if instant.astimezone(self.zone).replace(tzinfo=None) == wall
        )


def _first_from(instants: list[datetime], earliest: datetime | None) -> datetime | None:
    """Return the first instant that is not before `earliest`, or failing that the first."""
    in_order = [instant for instant in instants if earliest and instant >= earliest]
    return next(iter(in_order or instants), None)


def _edges(dates: Dates) -> tuple[Segment | None, Segment | None]:
    """Return the DTM of the start and that of the end, also where one DTM holds both."""
    period = dates.get("324")
    if period is None or period.text(0, 2) not in RANGES:
        return dates.get("163"), dates.get("164")
    digits = period.text(0, 1).replace("-", "")
    start = Segment(period.row, "DTM", [["163", digits[:12], "203"]])
    end = Segment(period.row, "DTM", [["164", digits[12:], "203"]])
    return start, end


def _wall(segment: Segment) -> datetime | None:
    """Return a DTM's time, with its offset if it has one; None if it cannot be read."""
    form = segment.text(0, 2)
    found = re.fullmatch(r"([0-9]+)(?:([+-]\d\d):?(\d\d)?|(UTC|GMT|Z))?", segment.text(0, 1))
    if not found or len(found[1]) != DIGITS.get(form) or int(found[1][:4]) not in YEARS:
        return None
    has_offset = bool(found[2] or found[4])
    if form in WITH_OFFSET and not has_offset:
        return None
    digits = found[1].ljust(14, "0")
    is_end_of_day = digits[8:] == "240000"
    clock = "000000" if is_end_of_day else digits[8:]
    offset = f"{found[2] or '+00'}:{found[3] or '00'}" if has_offset else ""
    with suppress(ValueError):
        return datetime.fromisoformat(f"{digits[:8]}T{clock}{offset}") + timedelta(is_end_of_day)
    return None


def _length(dates: Dates) -> timedelta | None:
    """Return the length of an interval that DTM 672 gives."""
    segment = dates.get("672")
    if segment is None or not re.fullmatch(r"0*[1-9]\d{0,3}", segment.text(0, 1)[:20]):
        return None
    minutes = MINUTES_PER.get(segment.text(0, 2))
    return timedelta(minutes=minutes * int(segment.text(0, 1))) if minutes else None


def _stated_zone(file: InputFile, dates: Dates) -> tzinfo | None:
    """Return the offset that the Nordic guides state once for a whole message."""
    segment = dates.get("735") or dates.get("ZZZ")
    if segment is None:
        return None
    pattern = r"([+-]?)(\d\d)([0-5]\d)" if segment.text(0, 2) == "406" else r"([+-]?)(\d\d?)()"
    found = re.fullmatch(pattern, segment.text(0, 1))
    if not found or int(found[2]) > 14:
        raise file.error("Its offset from UTC is not valid.", "Ask for it again.", segment.row)
    offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
    return timezone(-offset if found[1] == "-" else offset)
