"""The residual load: measured supply, less all other meters, less losses."""

from collections.abc import Callable

import numpy as np

from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Flags, Floats
from gridsettle.metering.findings import Flag
from gridsettle.metering.shapes import RESIDUAL
from gridsettle.periods import Period

MAX_ROUNDS = 15
# Both are shares of the highest measured supply. A regulator that steps to and fro between
# rounds keeps the first out of reach, and then the second will do.
TOLERANCE = 1e-8
LAST_TOLERANCE = 1e-3
# A share of the highest residual load.
ROUNDING = 1e-4


def residual_load(
    kwh: Floats,
    kvarh: Floats,
    residual: Flags,
    supply_kwh: Floats,
    computed_kwh: Callable[[Floats, Floats], Floats],
) -> Floats:
    """Return the kWh in each interval that the residual meters must use to explain the supply.

    kwh, kvarh: connections by intervals. Where `residual` is set they are a first guess, which
        says how large the meters are beside each other.
    supply_kwh: as measured in each interval, or NaN, which gives NaN.
    computed_kwh: the supply that a power flow finds for such energies.

    The result is negative where the other meters and the losses alone exceed the supply.
    """
    rows = np.flatnonzero(residual.any(axis=1))
    is_residual = residual[rows]
    size = np.where(is_residual, np.abs(kwh[rows]), 0)
    total = size.sum(axis=0)
    share = size / np.where(total > 0, total, 1)
    reactive = np.divide(
        kvarh[rows], kwh[rows], np.zeros(is_residual.shape), where=is_residual & (kwh[rows] != 0)
    )
    kwh = kwh.copy()
    kvarh = kvarh.copy()
    known = ~np.isnan(supply_kwh)
    scale = max(np.abs(supply_kwh[known]).max(initial=0), 1)

    placed = total
    for _ in range(MAX_ROUNDS):
        kwh[rows] = np.where(is_residual, share * placed, kwh[rows])
        kvarh[rows] = np.where(is_residual, share * placed * reactive, kvarh[rows])
        load = placed + supply_kwh - computed_kwh(kwh, kvarh)
        following = np.where(known & (total > 0), load.clip(0), placed)
        change = np.abs(following - placed).max()
        placed = following
        if change <= TOLERANCE * scale:
            break
    if change > LAST_TOLERANCE * scale:
        raise SettlementError(
            "The residual load and the losses that it causes do not settle on one value.",
            "Check the unit and the sign of the measured supply.",
            "meters.csv",
        )
    return load.round(6)


def negative_residual(load_kwh: Floats | None, period: Period) -> list[Flag]:
    """Return one flag if a month's residual load is ever below zero, beyond rounding."""
    if load_kwh is None:
        return []
    known = np.nan_to_num(load_kwh)
    below = np.flatnonzero(known < -ROUNDING * np.abs(known).max())
    if not below.size:
        return []
    detail = (
        f"The residual load is below zero in {below.size:,} intervals, first at "
        f"{period.label(below[0])} and by up to {-known.min():,.3f} kWh. It counts as zero there."
    )
    return [("negative_residual", RESIDUAL, period.instant(below[0]), detail)]
