"""The settings in planning/study.toml."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from gridsettle.annuity import capital_recovery_factor
from gridsettle.site.documents import Section

STUDY = "planning/study.toml"
PRICE_LIST = "planning/prices.csv"


class StudySettings(Section):
    """A planning study's finance, voltage limits, robustness levels and search."""

    interest_percent: float = Field(ge=0, le=100)
    life_years: float = Field(ge=1, le=200)
    capital_recovery_factor: float | None = Field(default=None, gt=0, le=2)
    nominal_kv: float | None = Field(default=None, gt=0)
    min_vm_pu: float = Field(default=0.9, ge=0.5)
    supply_vm_pu: float = 1.0
    max_vm_pu: float = Field(default=1.1, le=1.5)
    robustness_levels: list[Annotated[float, Field(ge=0, le=1)]] = Field(
        default=[1.0], min_length=1, max_length=20
    )
    seed: int = Field(default=0, ge=0)
    effort: float = Field(default=1.0, gt=0, le=100)

    @property
    def recovery_factor(self) -> float:
        """The yearly share of an investment: as stated, or else from interest and life."""
        return self.capital_recovery_factor or capital_recovery_factor(
            self.interest_percent, self.life_years
        )

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not self.min_vm_pu < self.supply_vm_pu <= self.max_vm_pu:
            raise ValueError("supply_vm_pu must lie above min_vm_pu, and not above max_vm_pu")
        if any(level != round(level, 3) for level in self.robustness_levels):
            raise ValueError("A robustness level has at most three decimals")
        return self
