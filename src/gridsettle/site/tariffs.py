"""Tariff versions, and which of them covers which part of a month."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from gridsettle.allocation.registry import LOSS_METHODS, NETWORK_METHODS
from gridsettle.errors import SettlementError, suggest
from gridsettle.periods import Period
from gridsettle.site.documents import Section

END_IS_EXCLUDED = (
    "effective_to is the first day on which a version no longer holds. Make it the next "
    "version's effective_from, or leave it out."
)


def _named_in(known: Iterable[str]) -> AfterValidator:
    def check(name: str) -> str:
        if name not in known:
            raise ValueError(suggest(name, known))
        return name

    return AfterValidator(check)


class EnergyRule(Section):
    enabled: bool = True


class LossRule(Section):
    method: Annotated[str, _named_in(LOSS_METHODS)]
    offset_surplus: bool = True


class NetworkRule(Section):
    method: Annotated[str, _named_in(NETWORK_METHODS)]
    peak_window: Literal["month", "year"] = "month"

    @model_validator(mode="after")
    def _options_fit_the_method(self) -> Self:
        if self.peak_window == "year" and not NETWORK_METHODS[self.method].at_peak:
            raise ValueError(
                f'peak_window = "year" needs a method that bills at the peak, not {self.method}'
            )
        return self


class Tariff(Section):
    id: str = Field(min_length=1)
    effective_from: date = Field(ge=date(1900, 1, 1))
    effective_to: date | None = None
    energy: EnergyRule = EnergyRule()
    losses: LossRule
    network: NetworkRule


@dataclass(frozen=True)
class TariffFile:
    name: str
    text: str
    tariff: Tariff


@dataclass(frozen=True)
class TariffPart:
    """The intervals of a month that one version covers."""

    file: TariffFile
    first: int
    stop: int

    @property
    def tariff(self) -> Tariff:
        return self.file.tariff

    @property
    def intervals(self) -> slice:
        return slice(self.first, self.stop)


def in_order(files: Iterable[TariffFile]) -> list[TariffFile]:
    """Versions by date, without overlap or gap."""
    versions = sorted(files, key=lambda file: file.tariff.effective_from)
    if not versions:
        raise SettlementError("There is no tariff.", "Add a .toml file to this folder.", "tariffs")
    owner: dict[str, str] = {}
    for file in versions:
        tariff = file.tariff
        if owner.setdefault(tariff.id, file.name) != file.name:
            raise SettlementError(
                f"The id '{tariff.id}' is also that of {owner[tariff.id]}.",
                "Give each version its own id.",
                file.name,
            )
        if tariff.effective_to and tariff.effective_to <= tariff.effective_from:
            raise SettlementError("It ends before it starts.", END_IS_EXCLUDED, file.name)
    for earlier, later in pairwise(versions):
        start = later.tariff.effective_from
        end = earlier.tariff.effective_to or start
        if start == earlier.tariff.effective_from or end > start:
            raise SettlementError(
                f"It overlaps {earlier.name} from {start}.",
                f"One version holds at a time. {END_IS_EXCLUDED}",
                later.name,
            )
        if end < start:
            raise SettlementError(
                f"There is a gap from {end} until {later.name} starts on {start}.",
                END_IS_EXCLUDED,
                earlier.name,
            )
    return versions


def parts_of(period: Period, versions: Sequence[TariffFile]) -> list[TariffPart]:
    last_day = versions[-1].tariff.effective_to
    edges = [period.day_index(file.tariff.effective_from) for file in versions]
    edges.append(period.day_index(min(last_day, date(2200, 1, 1))) if last_day else period.count)
    if edges[0] > 0 or edges[-1] < period.count:
        raise SettlementError(
            f"No tariff is in force at {period.label(0 if edges[0] else edges[-1])}.",
            "Add a version, or change effective_from or effective_to.",
            "tariffs",
        )
    spans = zip(versions, pairwise(edges), strict=True)
    return [TariffPart(file, first, stop) for file, (first, stop) in spans if first < stop]
