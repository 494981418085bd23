"""Share out one pool of network cost: by energy, or by a method."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from gridsettle.allocation import recovery, residuals
from gridsettle.allocation.methods.postage import MixOptions
from gridsettle.allocation.residuals import Measure, Use
from gridsettle.allocation.shares import total
from gridsettle.allocation.sums import Sums
from gridsettle.billing.charges import LINE, Pot
from gridsettle.billing.costs import total_cost
from gridsettle.data_contracts.components import name_in_pot, names_in
from gridsettle.stages.allocation.assessments import Assessment
from gridsettle.stages.allocation.billed_pools import BilledPool, Lines, Pool
from gridsettle.stages.allocation.peak_billing import at_peaks, peak_charges, too_few_days
from gridsettle.stages.allocation.peak_window import Window
from gridsettle.stages.allocation.portions import Portion, site_sums
from gridsettle.stages.allocation.questions import network_question
from gridsettle.stages.allocation.stretches import Stretch


def by_energy(pool: Pool) -> BilledPool:
    """Share a pot as its rule shares a residual over the month."""
    (component,) = names_in(pool.pot.pot)
    lines = _energy_lines(pool, [pool.window.current], component, pool.pot.cost_cents)
    return BilledPool.of(pool, pool.pot, [lines])


def by_method(pool: Pool, every: int = 1) -> BilledPool:
    """Share a pot by the tariff's method. The month that closes a window shares the year's.

    With `every` above 1 it is an estimate: a method that assesses all intervals gets a sample.
    """
    window = pool.window
    pot = pool.pot
    steps = pool.steps
    required_cents = pot.required_cents
    method = pool.method
    if window.closes and method.at_peak:
        pot, steps, required_cents = _whole_year(window, pot, steps)
    stretches = window.billed if method.at_peak else [window.current]
    on_energy, required = energy_part(pool, stretches, required_cents)
    assessment = _assess(pool, steps, required)
    if method.has_peak:
        return _with_peaks(pool, pot, assessment, required, on_energy, every)

    sums = _all_intervals(assessment, every, method.residual)
    sharing = pool.sharing(window.current.hours_held)
    shares = recovery.with_residual(sums, method, required, sharing)
    lines = Lines(shares, window.current.solved.connections)
    return replace(BilledPool.of(pool, pot, [lines, *on_energy]), assessment=assessment)


def energy_part(
    pool: Pool, stretches: Sequence[Stretch], required_cents: int
) -> tuple[list[Lines], float]:
    """Return the lines that go by energy whatever the method, and the amount that they leave it.

    Those are the refund of a surplus beyond the cost, or else the tariff's `energy_share`.
    """
    if required_cents < 0:
        return [_energy_lines(pool, stretches, "network_refund", required_cents)], 0
    options = pool.rule.options
    energy_share = options.energy_share if isinstance(options, MixOptions) else 0
    energy_cents = round(required_cents * energy_share)
    lines = [_energy_lines(pool, stretches, "network_energy", energy_cents)] if energy_share else []
    return lines, pool.pot.money.to_amount(required_cents - energy_cents)


def _with_peaks(
    pool: Pool,
    pot: Pot,
    assessment: Assessment,
    required: float,
    on_energy: list[Lines],
    every: int,
) -> BilledPool:
    """Bill a method that sets all its charges at peaks, or only its residual."""
    window = pool.window
    rule = pool.rule.peak_rule(pool.tariff.edition)
    assessment = at_peaks(assessment, window, rule)
    lines = []
    billed_before = _billed_before(pool) if window.closes else None
    amount = required
    if not pool.method.at_peak:
        shares = _all_intervals(assessment, every, residuals.by_energy).shares
        lines.append(Lines(shares, window.current.solved.connections))
        amount -= total(shares)
        if billed_before is not None:
            amount += float(billed_before["amount"].sum())
    charges = peak_charges(pool, assessment, amount)
    months = {*assessment.months, *(peak.month for peak in assessment.peaks)}
    return replace(
        BilledPool.of(pool, pot, [*lines, charges.lines, *on_energy]),
        assessment=assessment,
        billed_before=billed_before,
        notes=too_few_days(assessment, rule),
        peak_power=charges.power,
        rests_on=[
            stretch
            for stretch in window.stretches
            if stretch in window.billed or str(stretch.month) in months
        ],
    )


def _whole_year(window: Window, pot: Pot, steps: pl.DataFrame) -> tuple[Pot, pl.DataFrame, int]:
    """Return what is left of the year's pot, the year's costs, and the cents that it requires."""
    earlier = [stretch.settled.network_allocation for stretch in window.earlier]
    earlier_steps = [month.costs.filter(tariff_id=pot.tariff_id, pool=pot.pot) for month in earlier]
    year_steps = pl.concat([*earlier_steps, steps])
    earlier_pots = [month.pot(pot.pot, pot.tariff_id) for month in earlier]
    year_cents = pot.money.to_cents(total_cost(year_steps))
    left = replace(pot, cost_cents=year_cents - sum(billed.cost_cents for billed in earlier_pots))
    required_cents = left.required_cents + sum(billed.required_cents for billed in earlier_pots)
    return left, year_steps, required_cents


def _billed_before(pool: Pool) -> pl.DataFrame:
    """Return the earlier months' lines that a true-up takes back: all, or only the residual."""
    pot = pool.pot
    names = names_in(pot.pot) if pool.method.at_peak else [name_in_pot("network_residual", pot.pot)]
    lines = pl.concat(stretch.settled.charges.scan_lines() for stretch in pool.window.earlier)
    of_pot = lines.filter(pl.col("component").is_in(names), tariff_id=pot.tariff_id)
    return of_pot.select(*LINE, "amount", pot=pl.lit(pot.pot)).collect()


def _assess(pool: Pool, steps: pl.DataFrame, required: float) -> Assessment:
    """Return what the method is given, but for any peaks: the costs, scaled to `required`."""
    whole = total_cost(steps)
    current = pool.window.current
    scaled = steps.with_columns(
        pl.col("cost") * (required / whole if whole else 0),
        assessed_month=pl.lit(str(current.month)),
        loading_percent=pl.lit(None, pl.Float64),
    )
    return Assessment(
        pool.pot.tariff_id,
        pool.pot.pot,
        pool.rule.method,
        pool.tariff.edition,
        pool.rule.options,
        current,
        scaled,
        pool.window.solved_month,
    )


def _all_intervals(assessment: Assessment, every: int, measure: Measure) -> Sums:
    """Return the method's sums in the stretch's intervals, or in a sample that bears all cost."""
    stretch = assessment.stretch
    portion = Portion(stretch.solved, stretch.intervals, assessment.steps)
    if every > 1:
        sample = portion.numbers[::every]
        scaled = portion.steps.with_columns(pl.col("cost") * (portion.numbers.size / sample.size))
        portion = Portion(stretch.solved, sample, scaled)
    method = (assessment.method, assessment.options)
    (sums,) = site_sums([network_question(portion, *method, measure)], method)
    return sums


def _energy_lines(pool: Pool, stretches: Sequence[Stretch], component: str, cents: int) -> Lines:
    """Share some cents by the energy in some stretches."""
    use = Use(
        np.concatenate([stretch.active_use.demand for stretch in stretches]),
        np.concatenate([stretch.active_use.absolute for stretch in stretches]),
        "kWh",
    )
    sharing = pool.sharing(np.concatenate([stretch.hours_held for stretch in stretches]))
    share = sharing.share(component, pool.pot.money.to_amount(cents), use)
    payers = pl.concat(
        stretch.solved.connections.select("meter_id", "account_id") for stretch in stretches
    )
    return Lines([share], payers)
