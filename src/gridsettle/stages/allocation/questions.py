"""What a loss or network method is asked in each piece."""

from functools import partial
from typing import Any

from gridsettle.allocation.inputs import cost_of_losses
from gridsettle.allocation.method import LossMethod, NetworkMethod, Options
from gridsettle.allocation.peak_shares import on_mean_energy
from gridsettle.allocation.residuals import Measure, by_energy
from gridsettle.allocation.sums import Sums
from gridsettle.grid.arrays import Floats
from gridsettle.stages.allocation.portions import Given, Portion, Question


def loss_cost(portion: Portion) -> float:
    """Return the cost of the whole site's losses in a portion's intervals."""
    series = portion.holder.series
    return cost_of_losses(
        series.price_per_mwh[portion.intervals],
        series.loss_mw[portion.intervals],
        portion.holder.period.interval_hours,
    )


def loss_question(portion: Portion, method: LossMethod[Any], options: Options) -> Question[Sums]:
    """Ask for a loss method's shares."""
    return Question(portion, partial(_loss_sums, method.allocate, options))


def network_question(
    portion: Portion, method: NetworkMethod[Any], options: Options, measure: Measure = by_energy
) -> Question[Sums]:
    """Ask for a network method's shares, and for each connection's `measure`."""
    return Question(portion, partial(_network_sums, method, options, measure))


def measure_question(portion: Portion, measure: Measure) -> Question[Sums]:
    """Ask only for each connection's `measure`."""
    return Question(portion, partial(_measure_sums, measure))


def own_peaks_question(
    portion: Portion, method: NetworkMethod[Any], options: Options, weight: Floats
) -> Question[Sums]:
    """Ask for the shares at the branches' own peaks, which have these `peak_weights`."""
    return Question(portion, partial(_own_peak_sums, method, options, weight))


def _loss_sums(allocate: Any, options: Options, given: Given) -> Sums:
    return Sums.of(given.period, allocate(given.period, options))


def _network_sums(
    method: NetworkMethod[Any], options: Options, measure: Measure, given: Given
) -> Sums:
    return Sums.of(given.period, method.allocate(given.period, given.branch_cost, options), measure)


def _measure_sums(measure: Measure, given: Given) -> Sums:
    return Sums.of(given.period, [], measure)


def _own_peak_sums(
    method: NetworkMethod[Any], options: Options, weight: Floats, given: Given
) -> Sums:
    shares = method.allocate(given.period, given.branch_cost, options)
    return Sums.of(given.period, on_mean_energy(shares, given.period, weight[given.columns]))
