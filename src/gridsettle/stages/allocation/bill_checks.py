"""The checks that a month's shares could be defended to the customers who get them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from gridsettle.allocation.inputs import KWH_PER_MWH
from gridsettle.billing.charges import Pot
from gridsettle.engine.stage import Check
from gridsettle.errors import first_few
from gridsettle.site.settings import Validation
from gridsettle.stages.allocation.billed_pools import BilledPool
from gridsettle.stages.allocation.outputs import LossAllocationOutput
from gridsettle.stages.allocation.stretches import Stretch
from gridsettle.stages.metering.month_checks import overridable_check

THRESHOLDS = {
    "min_peak_demand_percent",
    "meter_share_factor",
    "meter_share_percent",
    "material_cost_percent",
}
# However small the month's costs are, a smaller amount is never material.
SMALLEST_MATERIAL_CENTS = 100
MOST_FINDINGS = 3

RESIDUAL = overridable_check(
    "residual_has_bearers",
    "No network cost had to be shared otherwise than the tariff says, for want of demand.",
    'To have generators bear it too, set residual = "all" in the tariff, and at a peak also '
    'peak = "flow". If meters did withdraw, correct the readings: withdrawal is positive.',
)
PEAK_DEMAND = overridable_check(
    "peak_demand_within_limit",
    "At each peak that is billed on, demand is more than a small part of the month's highest.",
    'Set peak = "demand" or "branch" in the tariff, as edition = 2 does, or else peak = "flow" '
    'with residual = "all". Under a peak_count above 1, lower that.',
)
METER_SHARE = overridable_check(
    "meter_share_within_limit",
    "No meters bear a material share of a pot and many times their share of the energy.",
    'If there is hardly any other demand, set residual = "all" in that rule, so that generators '
    "bear it too. Otherwise choose another peak or method, or edition = 2, or put a branch that "
    "serves nobody in the pool common_service.",
)
CHECKS = (RESIDUAL, PEAK_DEMAND, METER_SHARE)


@dataclass(frozen=True, eq=False)
class SharedPot:
    """A pot's rows of shares, the stretches whose readings decide them, and its rule's heading."""

    pot: Pot
    shares: pl.DataFrame
    rests_on: Sequence[Stretch]
    section: str


def material_amount(
    pools: Sequence[BilledPool], losses: LossAllocationOutput, rules: Validation
) -> float:
    """Return the least amount that matters beside the month's cost of losses and network."""
    pots = [*(billed.pool.pot for billed in pools), *losses.pots]
    cost_cents = sum(abs(pot.cost_cents) for pot in pots if pot.pot != "energy")
    cents = round(cost_cents * rules.material_cost_percent / 100)
    return pots[0].money.to_amount(max(cents, SMALLEST_MATERIAL_CENTS))


def judge_bills(
    pools: Sequence[BilledPool], losses: LossAllocationOutput, rules: Validation
) -> dict[Check, tuple[bool, str]]:
    """Run the checks on the pots of losses and of network cost."""
    pots = _shared_pots(pools, losses)
    material = material_amount(pools, losses, rules)
    findings = {
        RESIDUAL: [
            f"{sentence} Its rule is under {billed.pool.section}."
            for billed in pools
            for sentence in billed.fallbacks
        ],
        PEAK_DEMAND: [found for billed in pools for found in _weak_peaks(billed, rules, material)],
        METER_SHARE: [found for shared in pots for found in _burdened(shared, rules, material)],
    }
    return {check: _verdict(found) for check, found in findings.items()}


def _verdict(findings: list[str]) -> tuple[bool, str]:
    more = len(findings) - MOST_FINDINGS
    listed = [*findings[:MOST_FINDINGS], *([f"There are {more} more."] if more > 0 else [])]
    return not findings, " ".join(listed) or "Nothing material was found."


def _shared_pots(pools: Sequence[BilledPool], losses: LossAllocationOutput) -> list[SharedPot]:
    """Return the pots that are shared. Energy, own assets and set prices are not."""
    stretch_of = {billed.pot.tariff_id: billed.pool.window.current for billed in pools}
    shares = losses.shares
    of_losses = [
        SharedPot(
            pot,
            shares.filter(tariff_id=pot.tariff_id, pot=pot.pot),
            [stretch_of[pot.tariff_id]],
            "[losses]",
        )
        for pot in losses.pots
        if pot.pot != "energy"
    ]
    of_network = [
        SharedPot(billed.pot, pl.concat(billed.shares), billed.rests_on, billed.pool.section)
        for billed in pools
        if billed.rests_on
    ]
    return [*of_network, *of_losses]


def _weak_peaks(billed: BilledPool, rules: Validation, material: float) -> Iterator[str]:
    """Describe each peak at which what shares the cost is a small part of its highest."""
    assessment = billed.assessment
    if not assessment or not assessment.peaks:
        return
    if sum(rows["amount"].abs().to_numpy().sum() for rows in billed.shares) < material:
        return
    columns = ("demand_mw", "generation_mw")
    system = pl.concat(stretch.system.select(columns) for stretch in billed.pool.window.billed)
    demand_kw, generation_kw = system.to_numpy().T * KWH_PER_MWH
    counts_injection = (billed.pool.rule.residual or assessment.method.residual.basis) == "all"
    least = rules.min_peak_demand_percent / 100
    for peak, power in zip(assessment.peaks, billed.peak_power, strict=True):
        what = "demand"
        meter_kw = power.demand
        highest_kw = demand_kw.max()
        if highest_kw and meter_kw.sum() >= least * highest_kw:
            continue
        if counts_injection:
            what = "demand plus generation"
            meter_kw = power.absolute
            highest_kw = (demand_kw + generation_kw).max()
        if meter_kw.sum() >= least * highest_kw:
            continue
        largest = int(meter_kw.argmax())
        meter_id = assessment.tenancy.meters["meter_id"][largest]
        bearer = f", and meter {meter_id} has {_kw(meter_kw[largest])} of it"
        yield (
            f"Tariff {assessment.tariff_id} bills {assessment.pool} on {peak.interval_start}, "
            f"when {what} is {_kw(meter_kw.sum())} against a highest of {_kw(highest_kw)}"
            f"{bearer if meter_kw.any() else ''}. Its rule is under {billed.pool.section}."
        )


def _kw(power_kw: float) -> str:
    return f"{power_kw:,.3f} kW" if power_kw < 1 else f"{power_kw:,.1f} kW"


def _meter_shares(shares: pl.DataFrame, stretches: Sequence[Stretch]) -> pl.DataFrame:
    """Return each meter's `amount`, and its shares `of_pot` and `of_energy`, the largest first.

    Charges and credits count alike, so a pot of mixed sign is as large as both together. Energy
    is apparent, so a meter that pays for its reactive power has some.
    """
    energy = pl.concat(
        stretch.solved.connections.select(
            "meter_id", kvah=np.hypot(stretch.active_use.absolute, stretch.energy.absolute_kvarh)
        )
        for stretch in stretches
    )
    size = pl.col("amount").abs()
    return (
        shares.group_by("meter_id")
        .agg(pl.col("amount").sum())
        .join(energy.group_by("meter_id").sum(), on="meter_id")
        .with_columns(of_pot=size / size.sum(), of_energy=pl.col("kvah") / pl.col("kvah").sum())
        .filter(size > 0, pl.col("of_energy").is_not_nan())
        .sort(size, "meter_id", descending=[True, False])
    )


def _burdened(shared: SharedPot, rules: Validation, material: float) -> Iterator[str]:
    """Describe the meters whose shares of a pot are out of all proportion, if that is material.

    They count together, since a hundred lamps can pay for a network as well as one.
    """
    suspects = _meter_shares(shared.shares, shared.rests_on).filter(
        pl.col("of_pot") >= rules.meter_share_factor * pl.col("of_energy")
    )
    amounts = suspects["amount"].to_numpy()
    of_pot = suspects["of_pot"].to_numpy().sum()
    if np.abs(amounts).sum() < material or 100 * of_pot < rules.meter_share_percent:
        return
    pot = shared.pot
    names = first_few(suspects["meter_id"], MOST_FINDINGS)
    who = f"meter {names} bears" if suspects.height == 1 else f"meters {names} bear"
    of_energy = suspects["of_energy"].to_numpy().sum()
    percent = np.format_float_positional(100 * of_energy, precision=2, fractional=False, trim="-")
    yield (
        f"Under tariff {pot.tariff_id}, {who} {amounts.sum():,.{pot.decimals}f} of the pot "
        f"{pot.pot}: {of_pot:.0%} of it, with {percent}% of the energy. The pot's rule is under "
        f"{shared.section}."
    )
