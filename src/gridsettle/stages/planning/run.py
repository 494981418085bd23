"""Search twice, choose the plans of equal robustness, and price the difference."""

from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import version
from typing import Any

import polars as pl

from gridsettle.data_contracts import planning
from gridsettle.data_contracts.base import Contract, conform, require_valid
from gridsettle.digests import digest
from gridsettle.engine.code_version import code_digest
from gridsettle.engine.deliveries import Progress
from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Floats
from gridsettle.planning.ac_check import extremes
from gridsettle.planning.prices import long_term_prices
from gridsettle.planning.study import ExpansionStudy, Plan
from gridsettle.site.study import PRICE_LIST
from gridsettle.stages.planning.inputs import StudyInputs

CASES = {False: "without", True: "with"}
Rows = dict[type[Contract], list[dict[str, Any]]]


@dataclass
class StudyRun:
    """A study on its way to its tables. Each part is computed when it is first asked for."""

    inputs: StudyInputs
    progress: Progress
    _plans: dict[bool, list[Plan]] = field(default_factory=dict)

    @cached_property
    def files(self) -> dict[str, str]:
        """The hash of each planning file, but for the price list that the study writes."""
        snapshot = self.inputs.snapshot
        return {
            name: snapshot.files[name].sha256
            for name in snapshot.under("planning")
            if name != PRICE_LIST
        }

    @property
    def code_version(self) -> str:
        """The release, and a hash of the code that plans."""
        return f"{version('gridsettle')}+{code_digest(__name__)[:12]}"

    @property
    def levels(self) -> list[float]:
        """The levels of robustness that are asked for, highest first."""
        return sorted(set(self.inputs.settings.robustness_levels), reverse=True)

    def study(self, with_generation: bool) -> ExpansionStudy:
        """Return the study with or without its generation."""
        return self.inputs.study if with_generation else self.inputs.study.without_generation()

    def plans(self, with_generation: bool) -> list[Plan]:
        """Return the non-dominated plans, cheapest first, or none if investments are given."""
        if self.inputs.investments:
            return []
        if with_generation not in self._plans:
            self._plans[with_generation] = self._search(with_generation)
        return self._plans[with_generation]

    def _search(self, with_generation: bool) -> list[Plan]:
        """Search for plans, unless the store remembers the same search."""
        from gridsettle.planning.search import search  # importing numba takes a second

        study = self.study(with_generation)
        settings = self.inputs.settings
        store = self.inputs.snapshot.store
        case = f"{CASES[with_generation]} generation"
        options = (self.levels, settings.seed, settings.effort)
        memo = f"memos/{digest(repr(study), options, self.code_version)}.json"
        if not (stored := store.recall(memo)):
            self.progress(f"planning {case}")
            try:
                plans = search(study, *options, lambda text: self.progress(f"{case}, {text}"))
            except SettlementError as error:
                raise error.within(f"planning {case}") from None
            stored = [vars(plan) for plan in plans]
            store.remember(memo, stored)
        return [Plan(**plan) for plan in stored]

    @cached_property
    def tables(self) -> dict[type[Contract], pl.DataFrame]:
        """The tables of the planning schema, by contract."""
        rows: Rows = {contract: [] for contract in planning.OF_THE_LATEST}
        inputs = self.inputs
        factor = inputs.settings.recovery_factor
        investments = inputs.investments or self._searched_investments(rows)
        for level, (without, with_) in investments.items():
            prices = long_term_prices(
                without, with_, factor, inputs.annual_mwh("load"), inputs.annual_mwh("generation")
            )
            rows[planning.LongTermPrices] += (
                inputs.periods.with_columns(robustness=level, **prices).fill_nan(None).to_dicts()
            )
        tables = {}
        for contract, table_rows in rows.items():
            frame = pl.DataFrame(
                [row | {"study_id": self.study_id} for row in table_rows], infer_schema_length=None
            )
            tables[contract] = conform(contract, frame)
            require_valid(contract, tables[contract])
        return tables

    @cached_property
    def study_id(self) -> str:
        """A hash of the files and the code."""
        return digest(self.files, self.code_version)[:16]

    def _searched_investments(self, rows: Rows) -> dict[float, tuple[Floats, Floats]]:
        """Return the chosen plans' investments by robustness, without and with generation."""
        by_case = {}
        for with_generation in CASES:
            self._list_plans(with_generation, rows)
            by_case[with_generation] = {
                level: self._choose(with_generation, level, rows) for level in self.levels
            }
        return {level: (by_case[False][level], by_case[True][level]) for level in self.levels}

    def _list_plans(self, with_generation: bool, rows: Rows) -> None:
        """Add every plan, and what it builds, to `rows`."""
        study = self.study(with_generation)
        periods = self.inputs.periods["period"].to_list()
        for rank, plan in enumerate(self.plans(with_generation)):
            name = {"plan_id": _plan_id(with_generation, rank)}
            rows[planning.Plans].append(
                vars(plan) | name | {"with_generation": with_generation, "in_use": None}
            )
            for position, period in sorted(
                plan.builds(study).items(), key=lambda build: build[::-1]
            ):
                facility = study.facilities[position]
                kind = "branch" if facility.from_bus else "substation"
                rows[planning.Builds].append(
                    name
                    | {
                        "period": periods[period],
                        "kind": kind,
                        "facility_id": facility.facility_id,
                        "cost": facility.cost,
                    }
                )

    def _choose(self, with_generation: bool, level: float, rows: Rows) -> Floats:
        """Add a robustness's plan to `rows`, and return its cumulative investment.

        It is refused unless the AC power flow confirms it.
        """
        from gridsettle.planning.search import chosen

        study = self.study(with_generation)
        plans = self.plans(with_generation)
        rank = chosen(plans, level)
        plan_id = _plan_id(with_generation, rank)
        ac_extremes = extremes(study, plans[rank], level)
        if not ac_extremes.within(study):
            raise SettlementError(
                f"The AC power flow does not confirm plan {plan_id} rank robustness "
                f"{level:g}: {ac_extremes}.",
                "Check the study's impedances and nominal_kv. If they are right, please "
                "report this.",
            )
        rows[planning.ChosenPlans].append(
            vars(ac_extremes) | {"robustness": level, "plan_id": plan_id}
        )
        return plans[rank].cumulative_investment(study)


def _plan_id(with_generation: bool, position: int) -> str:
    return f"{CASES[with_generation]}-{position + 1}"
