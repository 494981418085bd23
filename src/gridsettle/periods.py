"""Calendar months, and their settlement intervals in a site's time zone."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import SupportsInt
from zoneinfo import ZoneInfo

from gridsettle.errors import SettlementError

DAY_MINUTES = 1440
MINUTE_US = 60_000_000


@dataclass(frozen=True, order=True)
class Month:
    """A calendar month. `number` runs from 1 to 12."""

    year: int
    number: int

    @classmethod
    def parse(cls, text: str) -> "Month":
        """Read YYYY-MM, and refuse anything else."""
        match = re.fullmatch(r"((?:19|20|21)\d\d)-(0[1-9]|1[0-2])", text)
        if not match:
            raise SettlementError(f"'{text}' is not a month.", "Write it as YYYY-MM, like 2016-01.")
        return cls(int(match[1]), int(match[2]))

    @classmethod
    def of(cls, day: date) -> "Month":
        """Return the month that a day is in."""
        return cls(day.year, day.month)

    @property
    def first_day(self) -> date:
        """The month's first date."""
        return date(self.year, self.number, 1)

    def plus(self, months: int) -> "Month":
        """Return the month so many later, or earlier if `months` is negative."""
        year, index = divmod(self.year * 12 + self.number - 1 + months, 12)
        return Month(year, index + 1)

    def through(self, last: "Month") -> list["Month"]:
        """Return the months from this one to `last`, both included; none if `last` is earlier."""
        count = (last.year - self.year) * 12 + last.number - self.number + 1
        return [self.plus(step) for step in range(count)]

    def year_start(self, year_starts: int) -> "Month":
        """Return the first month of its year, where years begin with the month of that number."""
        return self.plus(-((self.number - year_starts) % 12))

    def __str__(self) -> str:
        return f"{self.year:04d}-{self.number:02d}"


def midnight(day: date, zone: ZoneInfo) -> datetime:
    """Return the instant, in UTC, at which a local day begins."""
    return datetime.combine(day, time(), zone).astimezone(UTC)


@dataclass(frozen=True)
class Period:
    """Consecutive settlement intervals. `start` and `end` are in UTC; `end` is excluded."""

    start: datetime
    end: datetime
    minutes: int
    zone: ZoneInfo

    @classmethod
    def of(cls, month: Month, zone: ZoneInfo, minutes: int) -> "Period":
        """Return a local month's intervals, and refuse a length that does not divide it."""
        start = midnight(month.first_day, zone)
        end = midnight(month.plus(1).first_day, zone)
        if (end - start) % timedelta(minutes=minutes):
            raise SettlementError(
                f"{month} in {zone.key} is not a whole number of {minutes}-minute intervals.",
                "Set a shorter interval_minutes in site.toml.",
            )
        return cls(start, end, minutes, zone)

    @property
    def step(self) -> timedelta:
        """The length of an interval."""
        return timedelta(minutes=self.minutes)

    @property
    def count(self) -> int:
        """The number of intervals."""
        return (self.end - self.start) // self.step

    @property
    def interval_hours(self) -> float:
        """The length of an interval in hours, which turns power into energy."""
        return self.minutes / 60

    def year_from(self, first: Month) -> "Period":
        """Return the intervals, of the same length and zone, of twelve months from `first`."""
        start = midnight(first.first_day, self.zone)
        end = midnight(first.plus(12).first_day, self.zone)
        return Period(start, end, self.minutes, self.zone)

    def day_numbers(self) -> list[int]:
        """Return the local day on which each interval starts, as an ordinal."""
        day = self.start.astimezone(self.zone).date()
        numbers: list[int] = []
        while len(numbers) < self.count:
            following = day + timedelta(days=1)
            numbers += [day.toordinal()] * (self.day_index(following) - len(numbers))
            day = following
        return numbers

    def local_starts(self) -> list[datetime]:
        """Return the start of each interval on the local clock."""
        return [self.instant(index).astimezone(self.zone) for index in range(self.count)]

    def instant(self, index: SupportsInt) -> datetime:
        """Return the start of an interval, in UTC."""
        return self.start + int(index) * self.step

    def index(self, instant: datetime) -> int:
        """Return the first interval that starts at or after an instant, kept within 0..count."""
        rounded_up = -((self.start - instant) // self.step)
        return min(max(rounded_up, 0), self.count)

    def day_index(self, day: date) -> int:
        """Return the first interval of a local day, kept within 0..count."""
        return self.index(midnight(day, self.zone))

    def label(self, index: SupportsInt) -> str:
        """Return an interval's start as local text, for a message."""
        return self.local(self.instant(index))

    def local(self, instant: datetime) -> str:
        """Return an instant as local text, like 2016-01-31 23:00+01:00."""
        return instant.astimezone(self.zone).isoformat(sep=" ", timespec="minutes")


def month_range(first: str, last: str | None) -> list[Month]:
    """Return the months from `first` to `last`, given as YYYY-MM, or only the first."""
    months = Month.parse(first).through(Month.parse(last or first))
    if not months:
        raise SettlementError(
            f"The last month, {last}, is before the first, {first}.", "Swap them."
        )
    return months
