"""What the grid stages give to later ones."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import TypeVar

import polars as pl

from gridsettle.engine.pieces import InProcess
from gridsettle.engine.stage import StageOutput, Stored
from gridsettle.grid.arrays import Flags, Floats, Indices
from gridsettle.grid.model.rows import AnyNetwork
from gridsettle.stages.grid.cutting import SECTION, with_sections
from gridsettle.stages.grid.piece_energy import IntervalFiles
from gridsettle.stages.grid.piece_flows import branch_summary, whole_month
from gridsettle.stages.grid.recent import Recent
from gridsettle.stages.grid.sections import GridPiece, Section, SectionFiles
from gridsettle.stages.grid.stored_voltages import SectionWithVoltages
from gridsettle.stages.metering.outputs import IntervalsOutput
from gridsettle.warehouse.store import Store

PieceT = TypeVar("PieceT")
ResultT = TypeVar("ResultT")
FIRST_SECTION = pl.lit(0, pl.UInt32).alias("section")


class PowerFlowOutput(StageOutput):
    """The month's sections, whose pieces are solved again from the energy of `intervals`."""

    stage_name = "power_flow"

    def __init__(
        self, stored: Stored, intervals: IntervalsOutput, recent: Recent | None = None
    ) -> None:
        super().__init__(stored)
        self._intervals = intervals
        self._recent = recent or Recent()

    @property
    def is_in_pieces(self) -> bool:
        """False for a run of an older version, which stored the voltages of the whole site."""
        return "sections" in self._stored.facts

    @cached_property
    def sections(self) -> list[Section]:
        """The month's sections, by their numbers."""
        if not self.is_in_pieces:
            return [self._with_voltages()]
        files = [SectionFiles(**facts) for facts in self._stored.facts["sections"]]
        source = None if all(own.energy for own in files) else self._interval_files()
        return [
            Section(
                number, self.month, self.period, own, None if own.energy else source, self._recent
            )
            for number, own in enumerate(files)
        ]

    def pieces(self, sections: Iterable[int] | None = None) -> list[GridPiece]:
        """Return the pieces of some sections, by default all."""
        numbers = range(len(self.sections)) if sections is None else sorted(set(sections))
        return [piece for number in numbers for piece in self.sections[number].pieces]

    def map(
        self, work: Callable[[Store, PieceT], ResultT], pieces: Iterable[PieceT]
    ) -> Iterator[ResultT]:
        """Yield `work(store, piece)` for each piece, from wherever this run does its work."""
        return (self._stored.executor or InProcess(self._stored.store)).map(work, pieces)

    def networks(self, section: int) -> list[AnyNetwork]:
        """Return a section's part of the models that hold in the month, in order of time."""
        return list(self.sections[section].grid(self._stored.store).networks)

    def sections_of(self, connections: pl.DataFrame) -> list[int]:
        """Return the sections that hold some of the month's connections."""
        buses = self.buses.filter(pl.col("bus_id").is_in(connections["bus_id"].implode()))
        placed = with_sections(connections.select("bus_id"), buses)
        return placed.select(SECTION.unique().sort())["section"].to_list()

    @cached_property
    def buses(self) -> pl.DataFrame:
        """Each bus_id and its section, in order."""
        if self.is_in_pieces:
            return self._stored.table("buses")
        bus_ids = self.sections[0].grid(self._stored.store).rows.bus_ids
        return pl.DataFrame({"bus_id": bus_ids}).with_columns(FIRST_SECTION)

    @cached_property
    def branches(self) -> pl.DataFrame:
        """Each branch_id in order, its section, mean_flow_mw, highest_use and highest_current_a."""
        if self.is_in_pieces:
            return self._stored.table("branches")
        solved = self.sections[0].whole.solve(self._stored.store)
        summary = branch_summary(solved, solved.grid.branch_flows())
        return whole_month([summary], self.period.count).with_columns(FIRST_SECTION)

    @property
    def terminal_count(self) -> int:
        """The number of nodes of an unbalanced network. A balanced one has none."""
        if self.is_in_pieces:
            return self._stored.facts["terminals"]
        return len(self.sections[0].grid(self._stored.store).rows.bus_terminals)

    @property
    def supply_buses(self) -> list[list[str]]:
        """The sorted ids of the supply buses, for each of the month's models."""
        return self._stored.facts["supply_buses"]

    @cached_property
    def system(self) -> pl.DataFrame:
        """A row for each interval, with the power flow's columns of grid.system_intervals."""
        return self._stored.table("system")

    @property
    def network_index(self) -> Indices:
        """Which of the month's models holds in each interval."""
        return self.system["network"].to_numpy()

    @property
    def demand_kwh(self) -> Floats:
        """The sum over the meters that withdraw, in each interval."""
        return self.system["demand_kwh"].to_numpy()

    @property
    def net_kwh(self) -> Floats:
        """The sum over all meters, in each interval."""
        return self.system["net_kwh"].to_numpy()

    @property
    def supply_mw(self) -> Floats:
        return self.system["supply_mw"].to_numpy()

    @property
    def loss_mw(self) -> Floats:
        return self.system["loss_mw"].to_numpy()

    @property
    def no_load_loss_mw(self) -> Floats:
        """NaN in an interval whose network has no solution without its load."""
        return self.system["no_load_loss_mw"].to_numpy()

    @property
    def bus_count(self) -> int:
        return self._stored.facts["buses"]

    @property
    def supply_mwh(self) -> float:
        return self._stored.facts["supply_mwh"]

    @property
    def loss_mwh(self) -> float:
        return self._stored.facts["loss_mwh"]

    @property
    def peak_mw(self) -> float:
        return self._stored.facts["peak_mw"]

    @property
    def peak_at(self) -> str:
        """The start of the interval of highest import, as local text."""
        return self._stored.facts["peak_at"]

    def _interval_files(self) -> IntervalFiles:
        intervals = self._intervals
        return IntervalFiles.of(self._stored.store, intervals.interval_files, intervals.connections)

    def _with_voltages(self) -> Section:
        stored = self._stored
        files = SectionFiles({}, "", stored.facts.get("devices", []), [0, self.period.count], [])
        return SectionWithVoltages(
            0,
            self.month,
            self.period,
            files,
            self._interval_files(),
            self._recent,
            stored.result,
            self._intervals.connections,
        )


class EnergyBalanceOutput(StageOutput):
    """Measured supply beside computed supply."""

    stage_name = "energy_balance"

    @cached_property
    def balance(self) -> pl.DataFrame:
        """A row for each interval, with measured_supply_mw and unaccounted_mw."""
        return self._stored.table("balance")

    @property
    def unaccounted_mw(self) -> Floats:
        """NaN in an interval in which the supply is not measured."""
        return self.balance["unaccounted_mw"].to_numpy()

    @property
    def by_long_period(self) -> Flags:
        """The intervals whose `unaccounted_mw` is a share of a longer period's."""
        shared = (
            self.balance["measured_supply_mw"].is_null()
            & self.balance["unaccounted_mw"].is_not_null()
        )
        return shared.to_numpy()

    @property
    def measured_mwh(self) -> float | None:
        """The supply in the intervals in which it is measured; None if there are none."""
        return self._stored.facts.get("measured_mwh")

    @property
    def unaccounted_mwh(self) -> float | None:
        return self._stored.facts["unaccounted_mwh"]

    @property
    def measured_intervals(self) -> int:
        return self.balance["unaccounted_mw"].count()


class SensitivitiesOutput(StageOutput):
    """The system's totals in each interval. A piece finds its own loss factors again."""

    stage_name = "sensitivities"

    @property
    def linearised_loss_mw(self) -> Floats:
        """The loss that marginal factors would charge for, in each interval."""
        return self._stored.table("linearised")["loss_mw"].to_numpy()

    @property
    def system_intervals(self) -> pl.DataFrame:
        return self._stored.table("grid.system_intervals")
