"""What a network method was given, kept so that its result can be taken apart by branch."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from gridsettle.allocation.method import NetworkMethod, Options
from gridsettle.allocation.peaks import PeakKind, PeakRule
from gridsettle.allocation.registry import network_method
from gridsettle.periods import Month
from gridsettle.stages.allocation.branch_shares import OWNER, joint_shares, separate_shares
from gridsettle.stages.allocation.peak_search import Peak, system_peaks
from gridsettle.stages.allocation.portions import Portion
from gridsettle.stages.allocation.stretches import Stretch
from gridsettle.stages.allocation.tenancy import Tenancy
from gridsettle.stages.grid.solved_month import SolvedMonth

# Opens the month that is billed, or an earlier one of its window.
MonthOpener = Callable[[Month], SolvedMonth]


@dataclass(frozen=True, eq=False)
class Assessment:
    """What a method is given for one pool under one tariff version.

    stretch: the part of the month that the version covers.
    steps: each branch's cost as billed, after any surplus offset; see `AssessedCosts`.
    peak_kind, peaks: the rule and the network's peaks, if the method has any.
    tenancy_stretches: those over which a charge at a peak is split among a meter's accounts.
        A run of an older version has none, and billed whoever held the meter at the peak.
    """

    tariff_id: str
    pool: str
    method_name: str
    edition: int
    options: Options
    stretch: Stretch
    steps: pl.DataFrame
    solved_month: MonthOpener
    peak_kind: PeakKind | None = None
    peaks: tuple[Peak, ...] = ()
    tenancy_stretches: tuple[Stretch, ...] = ()

    @property
    def method(self) -> NetworkMethod[Any]:
        """The method that `method_name` names in the tariff's edition."""
        return network_method(self.method_name, self.edition)

    @classmethod
    def from_facts(
        cls, facts: dict[str, Any], steps: pl.DataFrame, solved_month: MonthOpener
    ) -> "Assessment":
        """Rebuild an assessment from its `facts`. `steps` may hold those of others too."""

        def stretch(month: str, first: int, stop: int) -> Stretch:
            return Stretch(solved_month(Month.parse(month)), slice(first, stop))

        edition = facts.get("edition", 1)
        method = network_method(facts["method"], edition)
        # Format 1 stored every method's options, also those that this one does not have.
        options = {
            key: value
            for key, value in facts["options"].items()
            if key in method.options.model_fields
        }
        assessment = cls(
            facts["tariff_id"],
            facts["pool"],
            facts["method"],
            edition,
            method.options.model_validate(options),
            stretch(facts["month"], *facts["intervals"]),
            steps.filter(tariff_id=facts["tariff_id"], pool=facts["pool"]),
            solved_month,
            facts.get("peak_kind"),
            tuple(Peak(**peak) for peak in facts.get("peaks", ())),
            tuple(stretch(*span) for span in facts.get("tenancy", ())),
        )
        return assessment if "peaks" in facts else assessment._completed()

    def _completed(self) -> "Assessment":
        """Add what an older version did not store. Its peak was the stretch's highest import."""
        steps = self.steps.with_columns(assessed_month=pl.lit(str(self.stretch.month)))
        if not self.method.has_peak:
            return replace(self, steps=steps)
        peaks = system_peaks([self.stretch], PeakRule("net_import"))
        return replace(self, steps=steps, peak_kind="net_import", peaks=tuple(peaks))

    def facts(self) -> dict[str, Any]:
        """Return all but the steps, as plain values to store."""
        return {
            "tariff_id": self.tariff_id,
            "pool": self.pool,
            "method": self.method_name,
            "edition": self.edition,
            "options": self.options.model_dump(mode="json"),
            "month": str(self.stretch.month),
            "intervals": [self.stretch.intervals.start, self.stretch.intervals.stop],
            "peak_kind": self.peak_kind,
            "peaks": [asdict(peak) for peak in self.peaks],
            "tenancy": [
                [str(stretch.month), stretch.intervals.start, stretch.intervals.stop]
                for stretch in self.tenancy_stretches
            ],
        }

    @cached_property
    def tenancy(self) -> Tenancy:
        """Who held each meter in `tenancy_stretches`."""
        return Tenancy.of(self.tenancy_stretches)

    @property
    def months(self) -> list[str]:
        """The months in which cost is assessed, in order."""
        return self.steps["assessed_month"].unique().sort().to_list()

    @property
    def interval_count(self) -> int:
        """The number of intervals in which cost is assessed."""
        if self.method.at_peak:
            return self.steps.n_unique(["assessed_month", "first"])
        return int(self.stretch.intervals.stop - self.stretch.intervals.start)

    def portions(self) -> Iterator[Portion]:
        """Yield what the method is given, opening one month at a time."""
        for month in self.months:
            steps = self.steps.filter(assessed_month=month)
            peaks = np.unique(steps["first"].to_numpy())
            intervals = peaks if self.method.at_peak else self.stretch.intervals
            yield Portion(self.solved_month(Month.parse(month)), intervals, steps)

    def branch_peaks(self) -> pl.DataFrame:
        """Return branch_id, interval_start, supply_mw, demand_mw and loading_percent.

        There is a row for each peak of each branch. It needs the `peak_kind` "branch".
        """
        frames = []
        for portion in self.portions():
            first = portion.steps["first"]
            period = portion.holder.period
            labels = {interval: period.label(interval) for interval in first.unique()}
            system = portion.holder.sensitivities.system_intervals[first]
            frames.append(
                portion.steps.select(
                    branch_id="element_id",
                    interval_start=first.replace_strict(labels, return_dtype=pl.String),
                    supply_mw=system["supply_mw"],
                    demand_mw=system["demand_mw"],
                    loading_percent="loading_percent",
                )
            )
        return pl.concat(frames) if frames else pl.DataFrame()

    def solves_for(self, **subject: str) -> int:
        """Count the node voltages that taking a bill, or all, apart by branch would solve for.

        It is zero for a method that does all connections at once, and on a balanced network.
        """
        if not self.method.together:
            return 0
        solved = self.stretch.solved
        connections = self._owners(solved, subject)["user_index"].n_unique()
        return connections * solved.power_flow.terminal_count * self.interval_count

    def branch_shares(self, jointly: bool = False, **subject: str) -> pl.DataFrame:
        """Return branch_id, meter_id, account_id, share and amount, for every share but zero.

        `subject` selects a meter_id, an account_id or both. With `jointly`, its connections are
        taken together, which spares a solve for each, and the meter and the account are null.
        """
        if not self.method.by_branch:
            return pl.DataFrame()
        find = joint_shares if jointly else separate_shares
        shares = [
            find(self.method, self.options, portion, owners)
            for portion in replace(self, steps=_with_unit_cost(self.steps)).portions()
            if (owners := self._owners(portion.holder, subject)).height
        ]
        if not shares:
            return pl.DataFrame()
        cost = pl.col("cost") * (pl.col("stop") - pl.col("first"))
        costs = self.steps.group_by(branch_id="element_id").agg(cost.sort().sum())
        return (
            pl.concat(shares)
            .group_by("branch_id", *OWNER)
            .agg(pl.col("share").sort().sum())
            .filter(pl.col("share") != 0)
            .join(costs, on="branch_id")
            .select(*OWNER, "branch_id", "share", amount=pl.col("share") * pl.col("cost"))
            .with_columns(tariff_id=pl.lit(self.tariff_id), pool=pl.lit(self.pool))
            .sort("branch_id", *OWNER)
        )

    def _owners(self, holder: SolvedMonth, subject: dict[str, str]) -> pl.DataFrame:
        """Return the subject's `part` of each of a month's connections, by their user_index."""
        connections = holder.connections
        if self.method.at_peak and self.tenancy_stretches:
            owners = connections.select("user_index", "meter_id").join(
                self.tenancy.holdings, on="meter_id", maintain_order="left_right"
            )
        else:
            owners = connections.with_columns(part=1.0)
        chosen = owners.filter(**subject) if subject else owners
        return chosen.select(pl.col("user_index").cast(pl.Int64), *OWNER, "part")


def _with_unit_cost(steps: pl.DataFrame) -> pl.DataFrame:
    """Scale each branch's cost so that it comes to 1, also where that branch costs nothing."""
    length = pl.col("stop") - pl.col("first")
    whole = (pl.col("cost") * length).sum().over("element_id")
    evenly = 1 / length.sum().over("element_id")
    return steps.with_columns(
        cost=pl.when(whole > 0).then(pl.col("cost") / whole).otherwise(evenly)
    )
