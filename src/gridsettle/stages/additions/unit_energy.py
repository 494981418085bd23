"""What each kind of new unit withdraws in each interval of a month."""

import math
from datetime import timedelta

import numpy as np

from gridsettle.grid.arrays import Floats, Indices
from gridsettle.periods import DAY_MINUTES, Period
from gridsettle.planning import wind
from gridsettle.planning.daily_shapes import Span, battery_day, solar_day
from gridsettle.site.additions import Addition, Hours, Sunshine, minutes_in
from gridsettle.site.clock_times import clock_minutes


def kwh_per_kw(entry: Addition, kw: float, period: Period, uniform: Floats) -> Floats:
    """Return what each kW of a unit withdraws in each interval. Wind has a row for each draw."""
    if entry.kind == "solar":
        return solar_kwh_per_kw(entry, period)
    if entry.kind == "battery":
        return _battery_kwh_per_kw(entry, kw, period)
    if entry.kind == "wind":
        assert entry.mean_speed
        speed = wind.rayleigh_speed(uniform, entry.mean_speed)
        output = wind.turbine_output(speed, entry.cut_in, entry.rated, entry.cut_out)
        return -output * period.interval_hours
    sign = 1 if entry.direction == "withdrawal" else -1
    return np.full(period.count, sign * period.interval_hours)


def solar_kwh_per_kw(sun: Sunshine, period: Period) -> Floats:
    """Return the same for solar panels."""
    # The sun keeps standard time.
    summer = [
        (start.dst() or timedelta()) // timedelta(minutes=1) for start in period.local_starts()
    ]
    day = solar_day(_span(sun.daylight), sun.daily_kwh_per_kw)
    return _in_intervals(day, clock_minutes(period) - summer, period)


def _battery_kwh_per_kw(entry: Addition, kw: float, period: Period) -> Floats:
    most_hours = entry.kwh / kw if entry.kwh and kw else math.inf
    day = battery_day(_span(entry.charge), _span(entry.discharge), entry.efficiency, most_hours)
    return _in_intervals(day, clock_minutes(period), period)


def _span(hours: Hours) -> Span:
    return hours[0], minutes_in(hours)


def _in_intervals(day_kw: Floats, start_minute: Indices, period: Period) -> Floats:
    """Turn the kW in each minute of a day into the kWh of intervals that start at some minutes."""
    minutes = (start_minute[:, None] + np.arange(period.minutes)) % DAY_MINUTES
    return day_kw[minutes].sum(axis=1) / 60
