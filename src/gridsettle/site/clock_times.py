"""Times of day as people write them in TOML, and the intervals between two of them."""

import re
from datetime import time
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, WithJsonSchema

from gridsettle.grid.arrays import Flags, Indices
from gridsettle.periods import DAY_MINUTES, Period


def _minute_of_day(written: object) -> int:
    """Read "16:00", "24:00" or TOML's own 16:00:00."""
    text = written.isoformat() if isinstance(written, time) else str(written).strip()
    match = re.fullmatch(r"([0-9]{1,2}):([0-5][0-9])(:00)?", text)
    minute = 60 * int(match[1]) + int(match[2]) if match else None
    if minute is None or minute > DAY_MINUTES:
        raise ValueError('Write a time of day in quotes, from "00:00" to "24:00"')
    return minute


# Minutes after midnight.
ClockTime = Annotated[int, BeforeValidator(_minute_of_day), WithJsonSchema({"type": "string"})]


def as_list(value: Any) -> Any:
    """Let a single value stand for a list of one."""
    return value if isinstance(value, list | tuple) else [value]


def clock_text(minute: int) -> str:
    """Write minutes after midnight like 16:00."""
    return f"{minute // 60:02}:{minute % 60:02}"


def clock_minutes(period: Period) -> Indices:
    """Return the minute of the local day at which each interval starts."""
    return np.array([60 * start.hour + start.minute for start in period.local_starts()])


def between(minute: Indices, first: int, stop: int) -> Flags:
    """Say which minutes of a day are from `first` until `stop`, which may be after midnight."""
    if first < stop:
        return (minute >= first) & (minute < stop)
    return (minute >= first) | (minute < stop)
