"""A day of a solar plant and of a battery, as kW in each minute for each kW of rating."""

import numpy as np

from gridsettle.grid.arrays import Floats
from gridsettle.periods import DAY_MINUTES

# The minute of the day at which something starts, and for how many it lasts.
Span = tuple[int, int]


def _during(span: Span, values: Floats | float) -> Floats:
    """Return a day that has some values in a span, which may pass midnight, and else zeros."""
    first, length = span
    day = np.zeros(DAY_MINUTES)
    day[:length] = values
    return np.roll(day, first)


def solar_day(daylight: Span, daily_kwh_per_kw: float) -> Floats:
    """Return half a sine wave of injection, which is negative, with a day's energy."""
    length = daylight[1]
    sine = np.sin(np.pi * (np.arange(length) + 0.5) / length)
    return _during(daylight, -sine * daily_kwh_per_kw * 60 / sine.sum())


def battery_day(charge: Span, discharge: Span, efficiency: float, most_hours: float) -> Floats:
    """Return even charging and even discharging, of as much as the two spans allow.

    `efficiency` is that of the round trip. `most_hours` is what it can give, over its rating.
    """
    charge_hours = charge[1] / 60
    discharge_hours = discharge[1] / 60
    given = min(charge_hours * efficiency, discharge_hours, most_hours)
    taken = given / efficiency
    return _during(charge, taken / charge_hours) - _during(discharge, given / discharge_hours)


def rooftop_kwh(daily_kwh: Floats, wanted_kwh: float) -> Floats:
    """Return each consumer's solar kWh a day (Etchebehere and Lima 2021, IV.C).

    The largest go first, each up to its own use, until `wanted_kwh` is reached or all have panels.
    """
    order = np.argsort(-daily_kwh, kind="stable")
    before = np.cumsum(daily_kwh[order]) - daily_kwh[order]
    solar_kwh = np.empty_like(daily_kwh)
    solar_kwh[order] = np.clip(wanted_kwh - before, 0, daily_kwh[order])
    return solar_kwh
