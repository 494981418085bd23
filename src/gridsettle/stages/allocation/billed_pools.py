"""A pool of network cost, before and after it is shared out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from gridsettle.allocation.method import NetworkMethod
from gridsettle.allocation.peaks import PeakRule
from gridsettle.allocation.registry import network_method
from gridsettle.allocation.residuals import Sharing, Use
from gridsettle.allocation.shares import Share
from gridsettle.billing.charges import Pot, share_rows
from gridsettle.data_contracts.components import name_in_pot
from gridsettle.grid.arrays import Floats
from gridsettle.site.tariff_rules import NetworkRule
from gridsettle.site.tariffs import Tariff
from gridsettle.stages.allocation.assessments import Assessment
from gridsettle.stages.allocation.fallbacks import fallback_notes, sharing_for
from gridsettle.stages.allocation.peak_window import Window
from gridsettle.stages.allocation.stretches import Stretch


@dataclass(frozen=True, eq=False)
class Pool:
    """A pot of network cost under one tariff version, and the cost steps that make it up.

    `owners` has each owner, and the cost of its assets among those.
    """

    tariff: Tariff
    window: Window
    pot: Pot
    steps: pl.DataFrame
    owners: pl.DataFrame

    @property
    def rule(self) -> NetworkRule:
        return self.tariff.rule_of(self.pot.pot)

    @property
    def method(self) -> NetworkMethod[Any]:
        return network_method(self.rule.method, self.tariff.edition)

    @property
    def peak_rule(self) -> PeakRule | None:
        """The peaks that its method bills on, if it has any."""
        return self.rule.peak_rule(self.tariff.edition) if self.method.has_peak else None

    @property
    def section(self) -> str:
        """The heading of its rule in the tariff's file."""
        return self.tariff.section_of(self.pot.pot)

    def sharing(self, hours_held: Floats) -> Sharing:
        """Return the terms of its residual, for payers who held their meters for so long."""
        return sharing_for(self.rule.residual, hours_held, self.pot.money)


@dataclass(frozen=True, eq=False)
class Lines:
    """Shares of a pot, with a value for each row of `payers`: a meter_id and an account_id."""

    shares: Sequence[Share]
    payers: pl.DataFrame


@dataclass(frozen=True, eq=False)
class BilledPool:
    """A pool's rows of `shares`, and how they came about. `pot` is what the month must recover.

    billed_before: the lines that a true-up takes back.
    fallbacks: a sentence for each residual that nobody could bear in the tariff's way.
    peak_power: each billed meter's kW at each of the assessment's peaks.
    rests_on: the stretches whose readings decide the shares. It is empty if none do.
    rate_scale: what published rates were multiplied by, if it was billed on those.
    """

    pool: Pool
    pot: Pot
    shares: list[pl.DataFrame]
    assessment: Assessment | None = None
    billed_before: pl.DataFrame | None = None
    fallbacks: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    peak_power: list[Use] = field(default_factory=list)
    rests_on: list[Stretch] = field(default_factory=list)
    rate_scale: float | None = None

    @classmethod
    def of(cls, pool: Pool, pot: Pot, lines: Sequence[Lines]) -> "BilledPool":
        """Bill a method's shares under the names that their components have in the pot."""
        rows = []
        fallbacks = []
        for some in lines:
            named = [
                replace(share, component=name_in_pot(share.component, pot.pot))
                for share in some.shares
            ]
            if named:
                rows.append(share_rows(named, some.payers, pot))
            fallbacks += fallback_notes(named, pot)
        return cls(pool, pot, rows, fallbacks=fallbacks, rests_on=pool.window.billed)
