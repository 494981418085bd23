"""Long-term prices from the investments of two plans of equal robustness (equations 12 to 17)."""

import numpy as np

from gridsettle.grid.arrays import Floats


def long_term_prices(
    without_generation: Floats,
    with_generation: Floats,
    recovery_factor: float,
    demand_mwh: Floats,
    generation_mwh: Floats,
) -> dict[str, Floats]:
    """Return the columns of planning's long-term prices, each with a value for each period.

    Investments are cumulative, and energy is a year's. A price without energy is NaN.
    """
    fixed = recovery_factor * without_generation
    remaining = recovery_factor * with_generation
    return {
        "investment_without_generation": without_generation,
        "investment_with_generation": with_generation,
        "annual_fixed_charge": fixed,
        "annual_fixed_charge_with_generation": remaining,
        "annual_avoided_charge": fixed - remaining,
        "demand_mwh": demand_mwh,
        "generation_mwh": generation_mwh,
        "consumer_price_per_mwh": fixed / np.where(demand_mwh > 0, demand_mwh, np.nan),
        "generator_price_per_mwh": (fixed - remaining)
        / np.where(generation_mwh > 0, generation_mwh, np.nan),
    }
