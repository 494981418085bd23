"""Time bands, by which loss factors and rates are published."""

import calendar
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from gridsettle.grid.arrays import Indices
from gridsettle.periods import DAY_MINUTES, Period
from gridsettle.site.clock_times import ClockTime, as_list, between, clock_minutes, clock_text
from gridsettle.site.documents import Section

OTHER = "other"
MOST_BANDS = 48
Day = Literal[
    "weekday",
    "weekend",
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
]
_DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
# The days of the week that each name stands for, from 0 for Monday.
WEEKDAYS = {"weekday": range(5), "weekend": range(5, 7)} | {
    name: range(number, number + 1) for number, name in enumerate(_DAY_NAMES)
}
MonthNumber = Annotated[int, Field(ge=1, le=12, strict=True)]


class BandTime(Section):
    """Some months, days and hours on the local clock. What is left out does not restrict it."""

    months: Annotated[tuple[MonthNumber, ...], BeforeValidator(as_list)] | None = Field(
        default=None, min_length=1
    )
    days: Annotated[tuple[Day, ...], BeforeValidator(as_list)] | None = Field(
        default=None, min_length=1
    )
    first_minute: ClockTime = Field(default=0, alias="from")
    stop_minute: ClockTime = Field(default=DAY_MINUTES, alias="to")

    @model_validator(mode="after")
    def _has_some_hours(self) -> Self:
        if self.first_minute in (self.stop_minute, DAY_MINUTES):
            raise ValueError("It has no hours. For whole days, leave out from and to")
        return self

    def __str__(self) -> str:
        months = ", ".join(calendar.month_abbr[month] for month in self.months or ())
        days = ", ".join(self.days or ["every day"])
        hours = f"{clock_text(self.first_minute)} to {clock_text(self.stop_minute)}"
        return "; ".join(filter(None, (months, days, hours)))


# Each band has one such time, or a list of them.
Bands = Mapping[str, Sequence[BandTime]]
BandTimes = Annotated[tuple[BandTime, ...], BeforeValidator(as_list), Field(min_length=1)]


def check_bands(bands: Bands, interval_minutes: int) -> None:
    """Raise ValueError, with the remedy, for bands that could not be told apart or billed."""
    names = [name.lower() for name in (*bands, OTHER)]
    if len(bands) > MOST_BANDS:
        raise ValueError(f"[bands] has {len(bands)} bands. Keep to {MOST_BANDS}")
    if "" in names or len(set(names)) < len(names):
        raise ValueError(f"Give each of [bands] its own name. '{OTHER}' is that of the rest")
    for name, times in bands.items():
        edges = (edge for time in times for edge in (time.first_minute, time.stop_minute))
        if inside := [edge for edge in edges if edge % interval_minutes]:
            raise ValueError(
                f"The band {name} begins or ends at {clock_text(inside[0])}, within a settlement "
                f"interval of {interval_minutes} minutes. Move that, or shorten interval_minutes"
            )


@dataclass(frozen=True, eq=False)
class MonthBands:
    """The bands' names, which end with `OTHER`, and each interval's place among them."""

    names: list[str]
    index: Indices

    @classmethod
    def of(
        cls, bands: Bands, period: Period, holidays_in: Callable[[int], Container[date]]
    ) -> "MonthBands":
        """Give each interval the first band that it starts in. A holiday counts as a Sunday."""
        days = [start.date() for start in period.local_starts()]
        holidays = holidays_in(days[0].year) if bands else ()
        weekday = np.array([calendar.SUNDAY if day in holidays else day.weekday() for day in days])
        month = np.array([day.month for day in days])
        minute = clock_minutes(period)
        index = np.full(period.count, len(bands))
        for place, times in enumerate(bands.values()):
            for time in times:
                matches = between(minute, time.first_minute, time.stop_minute)
                if time.months:
                    matches &= np.isin(month, time.months)
                if time.days:
                    matches &= np.isin(
                        weekday, [day for name in time.days for day in WEEKDAYS[name]]
                    )
                index[matches & (index > place)] = place
        return cls([*bands, OTHER], index)
