"""Tariff versions, and which of them covers which part of a month."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from typing import Annotated

from pydantic import Field

from gridsettle.errors import SettlementError
from gridsettle.periods import Month, Period
from gridsettle.site.documents import Section
from gridsettle.site.tariff_rules import Edition, EnergyRule, LossRule, NetworkRule, PostageRule

MOST_REVENUE = 1e13
# Any later end is as good as none, and may not fit the calendar's arithmetic.
LATEST_END = date(2200, 1, 1)
END_IS_EXCLUDED = (
    "effective_to is the first day on which a version no longer holds. Make it the next "
    "version's effective_from, or leave it out."
)


class Pools(Section):
    """The rules of the other pools. A connection pool without one follows [network]."""

    line_connection: NetworkRule | None = None
    transformation_connection: NetworkRule | None = None
    common_service: PostageRule = PostageRule()


class Revenue(Section):
    """The yearly revenue that is allowed, and what is carried in from earlier years."""

    allowed: float | None = Field(default=None, ge=0, lt=MOST_REVENUE)
    # By the year in which the tariff year that recovers it begins, so that a version which runs
    # on does not recover it twice.
    carried_in: dict[int, Annotated[float, Field(gt=-MOST_REVENUE, lt=MOST_REVENUE)]] = Field(
        default_factory=dict
    )


class Tariff(Section):
    """One version of the tariff, as its file gives it."""

    id: str = Field(min_length=1)
    edition: Edition = 1
    effective_from: date = Field(ge=date(1900, 1, 1))
    effective_to: date | None = None
    year_starts: int = Field(default=1, ge=1, le=12, strict=True)
    energy: EnergyRule = EnergyRule()
    losses: LossRule
    network: NetworkRule
    pools: Pools = Pools()
    revenue: Revenue = Revenue()

    def rule_of(self, pool: str) -> NetworkRule:
        """Return the rule by which a pool of network cost is shared."""
        return getattr(self.pools, pool, None) or self.network

    def section_of(self, pool: str) -> str:
        """Return the heading in the tariff's file under which a pool's rule stands."""
        return f"[pools.{pool}]" if getattr(self.pools, pool, None) else "[network]"

    @property
    def year_rules(self) -> list[NetworkRule]:
        """The rules of the pools that are billed on the year's peaks."""
        rules = (self.rule_of(pool) for pool in ("network", *Pools.model_fields))
        return [rule for rule in rules if rule.peak_window == "year"]

    def year_start(self, month: Month) -> Month:
        """Return the first month of the tariff year that a month is in."""
        return month.year_start(self.year_starts)

    def carried_into(self, month: Month) -> float | None:
        """Return the amount that is carried into the tariff year that a month is in."""
        return self.revenue.carried_in.get(self.year_start(month).year)

    def in_edition(self, edition: int) -> "Tariff":
        """Return the same dates and rules under another edition."""
        return self.model_copy(update={"edition": edition})


@dataclass(frozen=True)
class TariffFile:
    """A tariff version, with the name and the text of its file."""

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
        """The version."""
        return self.file.tariff

    @property
    def intervals(self) -> slice:
        """The part's intervals within the month."""
        return slice(self.first, self.stop)


def in_order(files: Iterable[TariffFile]) -> list[TariffFile]:
    """Return the versions by date. Refuse a repeated id, an overlap or a gap."""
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
    _require_continuous(versions)
    return versions


def _require_continuous(versions: Sequence[TariffFile]) -> None:
    """Refuse an overlap or a gap between versions that are in order of date."""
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


def parts_of(period: Period, versions: Sequence[TariffFile]) -> list[TariffPart]:
    """Split a month among versions in order of date. Refuse an interval that none covers."""
    last_day = versions[-1].tariff.effective_to
    edges = [period.day_index(file.tariff.effective_from) for file in versions]
    edges.append(period.day_index(min(last_day, LATEST_END)) if last_day else period.count)
    if edges[0] > 0 or edges[-1] < period.count:
        raise SettlementError(
            f"No tariff is in force at {period.label(0 if edges[0] else edges[-1])}.",
            "Add a version, or change effective_from or effective_to.",
            "tariffs",
        )
    spans = zip(versions, pairwise(edges), strict=True)
    return [TariffPart(file, first, stop) for file, (first, stop) in spans if first < stop]
