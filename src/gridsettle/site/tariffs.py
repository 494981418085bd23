"""Tariff versions, and which of them covers which part of a month."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from datetime import date
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from gridsettle.allocation.inputs import Options
from gridsettle.allocation.registry import LOSS_METHODS, NETWORK_METHODS
from gridsettle.errors import SettlementError, suggest
from gridsettle.periods import Period
from gridsettle.site.documents import Section

# It bills at prices that were set in advance, so it is no way of sharing a cost.
LONG_TERM = "long_term"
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


class _Rule(Section):
    method: str
    generator_share: float | None = Field(default=None, ge=0, le=1)

    def _given(self, heeded: Sequence[str]) -> dict[str, float]:
        given = {
            one.name: value
            for one in fields(Options)
            if (value := getattr(self, one.name, None)) is not None
        }
        if unheeded := sorted(set(given) - set(heeded)):
            raise ValueError(f"The method {self.method} has no {unheeded[0]}. Remove it")
        return given


class LossRule(_Rule):
    method: Annotated[str, _named_in(LOSS_METHODS)]
    offset_surplus: bool = True

    @property
    def options(self) -> Options:
        return Options(**self._given(LOSS_METHODS[self.method].options))

    @model_validator(mode="after")
    def _fits_the_method(self) -> Self:
        self._given(LOSS_METHODS[self.method].options)
        return self


class NetworkRule(_Rule):
    method: Annotated[str, _named_in([*NETWORK_METHODS, LONG_TERM])]
    robustness: float | None = Field(default=None, ge=0, le=1)
    peak_window: Literal["month", "year"] = "month"
    top_hours_percent: float | None = Field(default=None, gt=0, le=100)

    @property
    def options(self) -> Options:
        method = NETWORK_METHODS[self.method]
        return replace(method.defaults, **self._given(method.options))

    @model_validator(mode="after")
    def _fits_the_method(self) -> Self:
        method = NETWORK_METHODS.get(self.method)
        self._given(method.options if method else ())
        if (self.method == LONG_TERM) != (self.robustness is not None):
            raise ValueError("The method long_term needs a robustness, and no other has one")
        if self.peak_window == "year" and not (method and method.at_peak):
            raise ValueError(
                f'peak_window = "year" needs a method that bills at the peak, not {self.method}'
            )
        return self


class PostageRule(NetworkRule):
    method: Literal["postage_energy", "postage_peak"] = "postage_energy"


class Pools(Section):
    """A connection pool without a rule of its own follows [network]."""

    line_connection: NetworkRule | None = None
    transformation_connection: NetworkRule | None = None
    common_service: PostageRule = PostageRule()


class Revenue(Section):
    allowed: float | None = Field(default=None, ge=0, lt=1e13)
    # By the year that recovers it, so that a version which runs on does not recover it twice.
    carried_in: dict[int, Annotated[float, Field(gt=-1e13, lt=1e13)]] = Field(default_factory=dict)


class Tariff(Section):
    id: str = Field(min_length=1)
    effective_from: date = Field(ge=date(1900, 1, 1))
    effective_to: date | None = None
    energy: EnergyRule = EnergyRule()
    losses: LossRule
    network: NetworkRule
    pools: Pools = Pools()
    revenue: Revenue = Revenue()

    def rule_of(self, pool: str) -> NetworkRule:
        return getattr(self.pools, pool, None) or self.network

    @property
    def bills_on_the_year(self) -> bool:
        return any(
            self.rule_of(pool).peak_window == "year" for pool in ("network", *Pools.model_fields)
        )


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
