"""The planning schema: expansion plans and the prices that follow from them."""

from datetime import datetime

from gridsettle.data_contracts.base import Contract, column, instant, optional
from gridsettle.data_contracts.planning_files import ROBUSTNESS

PLAN_ID = "The plan; see planning.plans."


class _OfStudy(Contract):
    study_id: str = column("The run of `gridsettle plan`; see planning.studies.")


class Studies(_OfStudy):
    """One row per published study. Plans, builds and prices are those of the latest."""

    is_latest: bool = column("Whether it is the latest.")
    planned_at: datetime = instant("When it read its files.")
    code_version: str = column("The version of gridsettle, and a hash of the planner's source.")
    settings_text: str = column("Its study.toml.")
    prices_sha256: str = column(
        "The price list that it wrote. A run that billed on it has this hash in "
        "lineage.input_files."
    )

    class Config:
        name = "planning.studies"
        unique = ["study_id"]


class StudyFiles(_OfStudy):
    """One row for each file that a study read."""

    path: str = column("From the site's folder.")
    sha256: str = column("Its hash, which names its copy in store/inputs.")

    class Config:
        name = "planning.input_files"
        unique = ["study_id", "path"]


class Plans(_OfStudy):
    """One row per non-dominated plan."""

    plan_id: str = column("without-N or with-N, where 1 is the cheapest.")
    with_generation: bool = column("Whether it is planned for the generation too.")
    investment: float = column("New facilities, discounted to the first year.", ge=0)
    losses_mwh: float = column("Over all periods, at the centroid injections.", ge=0)
    not_supplied_mwh: float = column(
        "Over all periods: each facility's outage rate x its flow.", ge=0
    )
    robustness: float = column(ROBUSTNESS, ge=0, le=1)

    class Config:
        name = "planning.plans"
        unique = ["plan_id"]


class Builds(_OfStudy):
    """One row for each facility that a plan builds."""

    plan_id: str = column(PLAN_ID)
    period: str = column("The period in which it is built.")
    kind: str = column("branch or substation.", isin=["branch", "substation"])
    facility_id: str = column("Its id.")
    cost: float = column("Its investment, undiscounted.", ge=0)

    class Config:
        name = "planning.builds"
        unique = ["plan_id", "facility_id"]


class ChosenPlans(_OfStudy):
    """The cheapest plan at each robustness level, with an AC power flow at its extremes."""

    robustness: float = column("The level.", ge=0, le=1)
    plan_id: str = column(PLAN_ID)
    max_loading_percent: float = column("The highest current over rating, in any period.")
    min_vm_pu: float = column("The lowest voltage.")
    max_vm_pu: float = column("The highest voltage.")

    class Config:
        name = "planning.chosen_plans"
        unique = ["robustness", "plan_id"]


class LongTermPrices(_OfStudy):
    """One row per robustness level and period."""

    robustness: float = column(ROBUSTNESS, ge=0, le=1)
    period: str = column("The period.")
    first_year: int = column("Its first calendar year.")
    last_year: int = column("Its last, which is included.")
    investment_without_generation: float = column(
        "Up to this period, with existing facilities.", ge=0
    )
    investment_with_generation: float = column("The same in the plan with generation.", ge=0)
    annual_fixed_charge: float = column("The annuity of the investment without generation.")
    annual_fixed_charge_with_generation: float = column("The annuity of the other.")
    annual_avoided_charge: float = column("The first less the second.")
    demand_mwh: float = column("A year's forecast withdrawal.", ge=0)
    generation_mwh: float = column("A year's forecast injection.", ge=0)
    consumer_price_per_mwh: float = optional("The fixed charge over demand. Null without demand.")
    generator_price_per_mwh: float = optional(
        "The avoided charge over generation: received, or paid if negative. Null "
        "without generation."
    )

    class Config:
        name = "planning.long_term_prices"
        unique = ["robustness", "period"]


OF_THE_LATEST = (Plans, Builds, ChosenPlans, LongTermPrices)
