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
from gridsettle.planning.ac_check import extremes
from gridsettle.planning.prices import long_term_prices
from gridsettle.planning.study import ExpansionStudy, Plan
from gridsettle.site.study import PRICE_LIST
from gridsettle.stages.planning.inputs import StudyInputs

CASES = {False: "without", True: "with"}


@dataclass
class StudyRun:
    inputs: StudyInputs
    progress: Progress
    _plans: dict[bool, list[Plan]] = field(default_factory=dict)

    @cached_property
    def files(self) -> dict[str, str]:
        snapshot = self.inputs.snapshot
        return {
            name: snapshot.files[name].sha256
            for name in snapshot.under("planning")
            if name != PRICE_LIST
        }

    @property
    def code_version(self) -> str:
        return f"{version('gridsettle')}+{code_digest(__name__)[:12]}"

    @property
    def levels(self) -> list[float]:
        return sorted(set(self.inputs.settings.robustness_levels), reverse=True)

    def study(self, with_generation: bool) -> ExpansionStudy:
        return self.inputs.study if with_generation else self.inputs.study.without_generation()

    def plans(self, with_generation: bool) -> list[Plan]:
        """None are searched for if the investments are given. A search is remembered."""
        if self.inputs.investments:
            return []
        if with_generation not in self._plans:
            from gridsettle.planning.search import search  # importing numba takes a second

            study, settings, store = (
                self.study(with_generation),
                self.inputs.settings,
                self.inputs.snapshot.store,
            )
            case, asked = (
                f"{CASES[with_generation]} generation",
                (self.levels, settings.seed, settings.effort),
            )
            memo = f"memos/{digest(repr(study), asked, self.code_version)}.json"
            if not (found := store.read_json(memo)):
                self.progress(f"planning {case}")
                try:
                    found = [
                        vars(plan)
                        for plan in search(
                            study, *asked, lambda text: self.progress(f"{case}, {text}")
                        )
                    ]
                except SettlementError as error:
                    raise error.within(f"planning {case}") from None
                store.write_json(memo, found)
            self._plans[with_generation] = [Plan(**plan) for plan in found]
        return self._plans[with_generation]

    @cached_property
    def tables(self) -> dict[type[Contract], pl.DataFrame]:
        """The planning schema, with `study_id` a hash of the files and the code."""
        rows: dict[type[Contract], list[Any]] = {
            contract: [] for contract in planning.OF_THE_LATEST
        }
        inputs = self.inputs
        factor = inputs.settings.recovery_factor
        investments: dict[float, Any] = inputs.investments or {level: [] for level in self.levels}
        for with_generation in () if inputs.investments else CASES:
            self._list_plans(with_generation, rows)
            for level in self.levels:
                investments[level].append(self._choose(with_generation, level, rows))
        for level, (without, with_) in investments.items():
            prices = long_term_prices(
                without, with_, factor, inputs.annual_mwh("load"), inputs.annual_mwh("generation")
            )
            rows[planning.LongTermPrices] += (
                inputs.periods.with_columns(robustness=level, **prices).fill_nan(None).to_dicts()
            )
        tables = {}
        for contract, found in rows.items():
            frame = pl.DataFrame(
                [row | {"study_id": self.study_id} for row in found], infer_schema_length=None
            )
            tables[contract] = conform(contract, frame)
            require_valid(contract, tables[contract])
        return tables

    @cached_property
    def study_id(self) -> str:
        return digest(self.files, self.code_version)[:16]

    def _list_plans(self, with_generation: bool, rows: dict[type[Contract], list[Any]]) -> None:
        study, periods = self.study(with_generation), self.inputs.periods["period"].to_list()
        for at, plan in enumerate(self.plans(with_generation)):
            name = {"plan_id": f"{CASES[with_generation]}-{at + 1}"}
            rows[planning.Plans].append(
                vars(plan) | name | {"with_generation": with_generation, "in_use": None}
            )
            for position, period in sorted(
                plan.builds(study).items(), key=lambda build: build[::-1]
            ):
                one = study.facilities[position]
                kind = "branch" if one.from_bus else "substation"
                rows[planning.Builds].append(
                    name
                    | {
                        "period": periods[period],
                        "kind": kind,
                        "facility_id": one.facility_id,
                        "cost": one.cost,
                    }
                )

    def _choose(
        self, with_generation: bool, level: float, rows: dict[type[Contract], list[Any]]
    ) -> Any:
        """The chosen plan's cumulative investment, once the AC power flow has confirmed it."""
        from gridsettle.planning.search import chosen

        study, plans = self.study(with_generation), self.plans(with_generation)
        at = chosen(plans, level)
        plan_id, found = f"{CASES[with_generation]}-{at + 1}", extremes(study, plans[at], level)
        if not found.within(study):
            raise SettlementError(
                f"The AC power flow does not confirm plan {plan_id} at robustness "
                f"{level:g}: {found}.",
                "Check the study's impedances and nominal_kv. If they are right, please "
                "report this.",
            )
        rows[planning.ChosenPlans].append(vars(found) | {"robustness": level, "plan_id": plan_id})
        return plans[at].cumulative_investment(study)
