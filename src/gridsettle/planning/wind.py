"""Wind as Vignolo (2007, 4.3) simulates it: Rayleigh speeds, drawn anew for every interval."""

import numpy as np

from gridsettle.grid.arrays import Floats

# Draws come in so many groups, whose means give the sampling error.
GROUPS = 8


def uniform_draws(rng: np.random.Generator, draws_in_group: int, intervals: int) -> Floats:
    """Return numbers above 0 and up to 1, as `GROUPS` x `draws_in_group` draws by intervals.

    Each draw alone is a series of independent numbers. Together they cover each interval's range
    evenly, and so does each group: a sliced Latin hypercube (Qian 2012). A mean then needs about a
    hundredth of the draws that plain sampling would.
    """
    shape = (GROUPS, draws_in_group, intervals)
    group, stratum, _ = np.indices(shape)
    within_stratum = (rng.permuted(group, axis=0) + rng.random(shape)) / GROUPS
    in_order = (stratum + within_stratum) / draws_in_group
    return 1 - rng.permuted(in_order, axis=1).reshape(-1, intervals)


def rayleigh_speed(uniform: Floats, mean_speed: float) -> Floats:
    """Turn `uniform_draws` into wind speeds with a mean."""
    return mean_speed * np.sqrt(-4 * np.log(uniform) / np.pi)


def turbine_output(speed: Floats, cut_in: float, rated: float, cut_out: float) -> Floats:
    """Return the part of its rating that a turbine gives. It rises evenly up to `rated`."""
    rising = np.clip((speed - cut_in) / (rated - cut_in), 0, 1)
    return np.where(speed < cut_out, rising, 0)


def sampling_error(by_draw: Floats, draws_in_group: int) -> float:
    """Return the standard error of the mean of some draws' results, from their groups' means.

    It errs on the high side, since the groups complete one another.
    """
    means = by_draw.reshape(-1, draws_in_group).mean(axis=1)
    return float(means.std(ddof=1) / np.sqrt(means.size))
