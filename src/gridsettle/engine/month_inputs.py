"""What the site's files say of one month: the first argument of every stage."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar, TypeVarTuple

import polars as pl

from gridsettle.engine.deliveries import Inbox, Selection
from gridsettle.engine.snapshot import Snapshot
from gridsettle.errors import SettlementError
from gridsettle.metering.connections import connections_in
from gridsettle.metering.scada import Tag, tags_in
from gridsettle.periods import Month, Period
from gridsettle.site.bands import MonthBands
from gridsettle.site.settings import Settings
from gridsettle.site.tariffs import TariffPart, parts_of
from gridsettle.warehouse.catalog import RunRecord

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


@dataclass
class MonthInputs:
    """One month of a snapshot of the site. It gives no access to any stage of this month.

    find_run: gives the run that counts for another month, if there is one.
    switched_off: a meter that counts as zero, to see what difference it made.
    uses, consulted: the earlier runs and the delivered files that were looked at, for lineage.
    """

    inbox: Inbox
    month: Month
    find_run: Callable[[Month], RunRecord | None]
    wants_usage: bool = False
    switched_off: str | None = None
    uses: dict[Month, RunRecord] = field(default_factory=dict)
    consulted: set[str] = field(default_factory=set)
    _memo: dict[Hashable, Any] = field(default_factory=dict, init=False)

    @property
    def snapshot(self) -> Snapshot:
        return self.inbox.snapshot

    @property
    def settings(self) -> Settings:
        return self.snapshot.settings

    @cached_property
    def period(self) -> Period:
        """The month's intervals, in the site's time zone."""
        return self.settings.period(self.month)

    @cached_property
    def connections(self) -> pl.DataFrame:
        """The rows of meters.csv that hold in the month, with their `first` and `stop`."""
        connections = connections_in(self.snapshot.meters, self.period)
        if connections.is_empty():
            raise SettlementError(
                f"No meter is registered in {self.month}.", "Add its meters.", "meters.csv"
            )
        return connections

    @cached_property
    def bands(self) -> MonthBands:
        """The time band of each interval."""
        return self.settings.bands_in(self.period)

    @cached_property
    def tags(self) -> list[Tag]:
        """The SCADA tags that hold in the month."""
        records = self.snapshot.scada_tags
        return [] if records is None else tags_in(records, self.period, self.settings.validation)

    @cached_property
    def tariff_parts(self) -> list[TariffPart]:
        """The stretches of the month under each tariff, in order."""
        return parts_of(self.period, self.snapshot.tariffs)

    def of_month(self, month: Month) -> "MonthInputs":
        """Return another month's inputs. Whatever they consult joins this run's lineage."""
        return self if month == self.month else self.once(_of_month, month)

    def deliveries(
        self, inbox: str, months: list[Month] | None = None, kind: str | None = None
    ) -> Selection:
        """Select delivered files, by default this month's, and note them for the lineage."""
        selection = self.inbox.select(inbox, months or [self.month], kind)
        self.consulted.update(part.file for part in selection.parts)
        return selection

    def earlier(self, month: Month) -> RunRecord | None:
        """Return the run that counts for another month. All stages see the same one."""
        if month not in self.uses and (found := self.find_run(month)):
            self.uses[month] = found
        return self.uses.get(month)

    def once(self, function: Callable[["MonthInputs", *Arguments], T], *arguments: *Arguments) -> T:
        """Return `function(self, *arguments)`, computed only on the first call.

        This is for what both a stage's sources and its computation need.
        """
        key = (function, arguments)
        if key not in self._memo:
            self._memo[key] = function(self, *arguments)
        return self._memo[key]

    def forget(self) -> None:
        """Drop everything that `once` has computed."""
        self._memo.clear()


def _of_month(inputs: MonthInputs, month: Month) -> MonthInputs:
    # The copy shares `uses` and `consulted` with the original, and starts with no cached values.
    return replace(inputs, month=month)
