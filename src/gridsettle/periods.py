"""Calendar months, and their settlement intervals in a site's time zone."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import SupportsInt
from zoneinfo import ZoneInfo

from gridsettle.errors import SettlementError


@dataclass(frozen=True, order=True)
class Month:
    year: int
    number: int

    @classmethod
    def parse(cls, text: str) -> "Month":
        match = re.fullmatch(r"((?:19|20|21)\d\d)-(0[1-9]|1[0-2])", text)
        if not match:
            raise SettlementError(f"'{text}' is not a month.", "Write it as YYYY-MM, like 2016-01.")
        return cls(int(match[1]), int(match[2]))

    @classmethod
    def of(cls, day: date) -> "Month":
        return cls(day.year, day.month)

    @property
    def first_day(self) -> date:
        return date(self.year, self.number, 1)

    def plus(self, months: int) -> "Month":
        year, index = divmod(self.year * 12 + self.number - 1 + months, 12)
        return Month(year, index + 1)

    def through(self, last: "Month") -> list["Month"]:
        count = (last.year - self.year) * 12 + last.number - self.number + 1
        return [self.plus(step) for step in range(count)]

    def __str__(self) -> str:
        return f"{self.year:04d}-{self.number:02d}"


def midnight(day: date, zone: ZoneInfo) -> datetime:
    """The instant, in UTC, at which a local day begins."""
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
        start, end = midnight(month.first_day, zone), midnight(month.plus(1).first_day, zone)
        if (end - start) % timedelta(minutes=minutes):
            raise SettlementError(
                f"{month} in {zone.key} is not a whole number of {minutes}-minute intervals.",
                "Set a shorter interval_minutes in site.toml.",
            )
        return cls(start, end, minutes, zone)

    @property
    def step(self) -> timedelta:
        return timedelta(minutes=self.minutes)

    @property
    def count(self) -> int:
        return (self.end - self.start) // self.step

    @property
    def interval_hours(self) -> float:
        return self.minutes / 60

    @property
    def intervals_in_year(self) -> int:
        year = self.start.astimezone(self.zone).year
        first, following = (midnight(date(y, 1, 1), self.zone) for y in (year, year + 1))
        return (following - first) // self.step

    def instant(self, index: SupportsInt) -> datetime:
        return self.start + int(index) * self.step

    def index(self, instant: datetime) -> int:
        """The first interval that starts at or after an instant, kept within 0..count."""
        return min(max(-((self.start - instant) // self.step), 0), self.count)

    def day_index(self, day: date) -> int:
        return self.index(midnight(day, self.zone))

    def label(self, index: SupportsInt) -> str:
        return self.local(self.instant(index))

    def local(self, instant: datetime) -> str:
        return instant.astimezone(self.zone).isoformat(sep=" ", timespec="minutes")


def month_range(first: str, last: str | None) -> list[Month]:
    months = Month.parse(first).through(Month.parse(last or first))
    if not months:
        raise SettlementError(
            f"The last month, {last}, is before the first, {first}.", "Swap them."
        )
    return months
