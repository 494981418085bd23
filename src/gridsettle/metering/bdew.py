"""The German standard load profiles of the BDEW, from demandlib."""

import warnings
from datetime import date
from functools import lru_cache
from typing import Any

import numpy as np

from gridsettle.grid.arrays import Floats

PREFIX = "bdew:"
OF_2025 = ("h25", "g25", "l25", "p25", "s25")
OLDER = ("h0", "g0", "g1", "g2", "g3", "g4", "g5", "g6", "l0", "l1", "l2")
NAMES = tuple(PREFIX + name for name in (*OF_2025, *OLDER))
QUARTER_HOURS = 96


@lru_cache(maxsize=64)
def quarter_hours(name: str, year: int, holidays: frozenset[date]) -> Floats:
    """Return a profile's weights, days of the year by quarter hours of the local clock.

    demandlib knows no clock change, so every day has 96 of them.
    """
    import pandas as pd
    from demandlib import bdew

    name = name.removeprefix(PREFIX)
    days_off = sorted(holidays) or None
    clock = pd.date_range(f"{year}-01-01", f"{year}-12-31 23:45", freq="15min")
    if name in OF_2025:
        # H25, P25 and S25 come with their dynamisation.
        weights = getattr(bdew, name.upper())(clock, holidays=days_off).to_numpy()
    else:
        weights = _older(year, holidays)[name].to_numpy()
        if name == "h0":
            # The BDEW's polynomial, by whole days. demandlib's own h0_dyn alters a coefficient.
            weights = weights * bdew.H25.dynamisation_function(clock).to_numpy()
    return np.asarray(weights, float).reshape(-1, QUARTER_HOURS)


@lru_cache(maxsize=4)
def _older(year: int, holidays: frozenset[date]) -> Any:
    """Return a pandas frame of the profiles from before 2025, quarter hours by names."""
    from demandlib import bdew

    # ElecSlp turns every warning of the process into an error, and leaves it so.
    with warnings.catch_warnings():
        return bdew.ElecSlp(year, holidays=sorted(holidays) or None).get_profiles()
