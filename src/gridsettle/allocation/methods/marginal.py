"""Marginal and reconciled losses (Vignolo 2007, 3.1)."""

import numpy as np

from gridsettle.allocation.inputs import SolvedPeriod
from gridsettle.allocation.method import LossMethod, Options
from gridsettle.allocation.shares import Share, at_point_rates
from gridsettle.grid.arrays import Floats

# Exact if losses are quadratic in the load, since marginal losses are then twice the losses.
QUADRATIC_FACTOR = 0.5


def reconciliation_factor(
    loss_mw: Floats, no_load_loss_mw: Floats, linearised_mw: Floats
) -> Floats:
    """Return each interval's load-dependent over linearised loss, or a half if outside 0 to 1.

    The thesis divides the whole loss, which explodes at light load once there is iron loss
    or cable charging. Without them this is the thesis's factor.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        factor = (loss_mw - no_load_loss_mw) / linearised_mw
    return np.where((factor >= 0) & (factor <= 1), factor, QUADRATIC_FACTOR)


def _marginal(period: SolvedPeriod, options: Options) -> list[Share]:
    return at_point_rates(period, "loss", period.loss_factors, period.price_per_mwh)


def _reconciled(period: SolvedPeriod, options: Options) -> list[Share]:
    linearised_mw = period.linearised_loss_mw
    factor = reconciliation_factor(period.loss_mw, period.no_load_loss_mw, linearised_mw)
    scale = period.price_per_mwh * factor
    return at_point_rates(period, "loss", period.loss_factors, scale)


MARGINAL = LossMethod(_marginal, Options, yields_surplus=True)
RECONCILED = LossMethod(_reconciled, Options)
