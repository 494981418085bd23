"""MSCONS, the EDIFACT report of metered consumption."""

import re
from collections import Counter, defaultdict
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NoReturn

import polars as pl

from gridsettle.data_contracts.deliveries import MAX_READING_MINUTES, Delivery
from gridsettle.data_contracts.metering import Method
from gridsettle.readers.edifact import Message, read_messages
from gridsettle.readers.files import InputFile
from gridsettle.readers.meter.energy import TO_KILO
from gridsettle.readers.meter.mscons_lines import Line, read_lines
from gridsettle.readers.meter.mscons_series import line_series
from gridsettle.readers.meter.mscons_times import LineClock
from gridsettle.readers.meter.series import (
    NO_DATA,
    VALUES,
    Series,
    leave_out,
    method_of_unknown,
    refuse_series,
)
from gridsettle.readers.meter.series_delivery import series_delivery
from gridsettle.readers.other_formats import misplaced

# By the qualifier of a QTY.
METHODS = {
    # A true value, a delivered quantity, and the quantity of a period.
    **dict.fromkeys(["220", "46", "136"], Method.metered.value),
    "67": Method.provider_substitute.value,
    # An estimate, a forecast, a proposal, and a provisional value.
    **dict.fromkeys(["99", "187", "201", "Z18"], Method.provider_estimate.value),
    "20": NO_DATA,
}
ANNUAL_FORECAST = "31"
NUMBER = re.compile(r"-?([0-9]+[.,]?[0-9]*|[.,][0-9]+)")
MAY_BE_GROUPED = re.compile(r"-?[1-9]\d{0,2}([.,])\d{3}")


def read_mscons(file: InputFile) -> Delivery:
    """Read the electric energy in each message, and account for all its other lines."""
    places: dict[Series, int] = {}
    devices: dict[Series, str] = {}
    rows: list[tuple[object, ...]] = []
    for message in read_messages(file, "MSCONS"):
        lines = read_lines(file, message)
        lines_at = Counter(line.location for line in lines)
        for line in lines:
            for series, values in _read_line(file, message, line, lines_at[line.location] == 1):
                if series.is_register and devices.setdefault(series, line.device) != line.device:
                    why = "its reads are of two devices, and the step between those is no energy"
                    refuse_series(file, series, why, line.segment.row)
                place = places.setdefault(series, len(places))
                rows += [(place, *value) for value in values]
    return series_delivery(file, list(places), pl.DataFrame(rows, VALUES, orient="row"))


def refuse_edifact(file: InputFile) -> NoReturn:
    """Refuse EDIFACT in an inbox that reads none, by the type of its first message."""
    next(read_messages(file, "MSCONS"), None)
    raise misplaced(file, "MSCONS", "meter")


def _read_line(
    file: InputFile, message: Message, line: Line, is_alone: bool
) -> list[tuple[Series, list[tuple[object, ...]]]]:
    """Return the series of a line, one for each unit, each with its rows of `VALUES` less place."""
    if all(quantity.segment.text(0) == ANNUAL_FORECAST for quantity in line.quantities):
        forecast = Series(line.location, line.code or f"line {line.segment.text(0)}")
        leave_out(file, forecast, "it is a forecast for a year")
        return []
    by_unit = defaultdict(list)
    for place, quantity in enumerate(line.quantities):
        by_unit[(quantity.segment.text(0, 2) or line.unit).upper()].append(place)
    clock = LineClock(file, line)
    updated_at = clock.updated_at()
    found = []
    for unit_code, places in by_unit.items():
        series = line_series(file, line, unit_code, is_alone)
        if series is None:
            continue
        times = _times(clock, series)
        values: list[tuple[object, ...]] = []
        for place in places:
            segment = line.quantities[place].segment
            start, minutes = times[place]
            energy = _number(segment.text(0, 1), file.layout.decimal or message.decimal_mark)
            if energy is not None:
                energy *= TO_KILO[series.unit] * ((minutes or 0) / 60 if series.is_power else 1)
            method = METHODS.get(segment.text(0))
            if method is None:
                method = method_of_unknown(file, segment.text(0), segment.row)
            values.append((start, minutes, energy, method, updated_at, segment.row))
        found.append((replace(series, zone=clock.zone_name), values))
    return found


def _times(clock: LineClock, series: Series) -> list[tuple[datetime | None, int | None]]:
    """Return each quantity's start and minutes. A length of 0 has it quarantined."""
    if series.is_register:
        return [(read_at, None) for read_at in clock.read_times()]
    times: list[tuple[datetime | None, int | None]] = []
    for start, end in clock.spans():
        minutes = (end - start) / timedelta(minutes=1) if start and end else 0.0
        is_valid = minutes.is_integer() and 0 < minutes <= MAX_READING_MINUTES
        times.append((start, int(minutes) if is_valid else 0))
    return times


def _number(text: str, decimal_mark: str | None) -> float | None:
    """Return a quantity; None for a blank, and NaN for other text.

    EDIFACT does not group thousands. A sender who ignores its own UNA may, so that is not read.
    """
    if not text:
        return None
    grouped = MAY_BE_GROUPED.fullmatch(text)
    if not NUMBER.fullmatch(text) or (grouped and decimal_mark not in (None, grouped[1])):
        return float("nan")
    return float(text.replace(",", "."))
