"""The planning folder, read and checked."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import polars as pl

from gridsettle.data_contracts import planning_files as files
from gridsettle.data_contracts.base import Contract
from gridsettle.engine.snapshot import Snapshot
from gridsettle.errors import SettlementError, first_few
from gridsettle.grid.arrays import Floats
from gridsettle.planning.study import HOURS_IN_YEAR, ExpansionStudy, Facility, Injection, centroid
from gridsettle.readers.tabular.records import read_records
from gridsettle.readers.tabular.tables import ROW
from gridsettle.site.documents import parse_document
from gridsettle.site.study import STUDY, StudySettings

CORNERS = ("min_mw", "core_low_mw", "core_high_mw", "max_mw")
MOST_FACILITIES = 2000
MOST_PERIODS = 20


@dataclass
class StudyInputs:
    """A snapshot's planning files, each read and checked when it is first asked for."""

    snapshot: Snapshot

    def _name(self, stem: str) -> str | None:
        return self.snapshot.table_name(stem, "planning")

    def _read(self, stem: str, contract: type[Contract], *key: str) -> pl.DataFrame:
        """Read a table. Refuse a repeated key, or a period that periods.csv lacks."""
        if not (name := self._name(stem)):
            raise SettlementError(
                f"There is no planning/{stem}.csv.", "Add it; the demo site has an example."
            )
        rows = read_records(self.snapshot.open(name), contract)
        self._refuse(
            stem,
            rows,
            ~pl.struct(key).is_first_distinct(),
            f"An earlier row has the same {' and '.join(key)}.",
            "Keep one.",
        )
        if stem != "periods" and "period" in key:
            known = self.periods["period"].to_list()
            self._refuse(
                stem,
                rows,
                ~pl.col("period").is_in(known),
                "Its period is not in periods.csv.",
                f"Use one of: {first_few(known)}.",
            )
        return rows

    def _refuse(
        self, stem: str, rows: pl.DataFrame, wrong: pl.Expr, problem: str, remedy: str
    ) -> None:
        """Refuse the first row for which `wrong` is true, if there is one."""
        if (wrong_rows := rows.filter(wrong)).height:
            raise self.snapshot.open(str(self._name(stem))).error(
                problem, remedy, wrong_rows[ROW][0]
            )

    @cached_property
    def settings_text(self) -> str:
        """The study's settings as they were written."""
        if STUDY not in self.snapshot.files:
            raise SettlementError(
                f"There is no {STUDY}.", "Add a study; the demo site has an example."
            )
        return self.snapshot.open(STUDY).text()

    @cached_property
    def settings(self) -> StudySettings:
        """The study's settings, parsed."""
        return parse_document(StudySettings, self.settings_text, STUDY)

    @cached_property
    def periods(self) -> pl.DataFrame:
        """The columns period, first_year and last_year, in order and without a gap."""
        rows = self._read("periods", files.Periods, "period").sort("first_year")
        first = pl.col("first_year")
        last = pl.col("last_year")
        if not 1 <= rows.height <= MOST_PERIODS:
            raise SettlementError(
                f"It has {rows.height} periods.",
                f"Give 1 to {MOST_PERIODS}.",
                str(self._name("periods")),
            )
        self._refuse(
            "periods",
            rows,
            (first % 1 != 0) | (last % 1 != 0) | (last < first),
            "Its years are not whole, or not in order.",
            "Correct them.",
        )
        self._refuse(
            "periods",
            rows,
            first != last.shift() + 1,
            "It does not start in the year after the period before it.",
            "Leave no gap and no overlap; last_year is included.",
        )
        return rows.select("period", first.cast(pl.Int64), last.cast(pl.Int64))

    @cached_property
    def injections(self) -> pl.DataFrame:
        """The rows of injections.csv. A blank annual_mwh is a year at the trapezoid's centroid."""
        rows = self._read("injections", files.Injections, "period", "bus_id", "kind")
        falls = pl.any_horizontal(
            pl.col(lower) > pl.col(upper) for lower, upper in pairwise(CORNERS)
        )
        self._refuse(
            "injections",
            rows,
            falls,
            "The trapezoid's corners are out of order.",
            f"Make {' <= '.join(CORNERS)}.",
        )
        if empty := self.periods.join(rows, on="period", how="anti")["period"].to_list():
            raise SettlementError(
                f"Period {first_few(empty)} has no rows.",
                "Give its loads.",
                str(self._name("injections")),
            )
        usual = pl.Series(HOURS_IN_YEAR * centroid(rows.select(CORNERS).to_numpy()))
        return rows.with_columns(pl.col("annual_mwh").fill_null(usual)).sort(
            "period", "bus_id", "kind"
        )

    def annual_mwh(self, kind: str) -> Floats:
        """Return each period's yearly energy of "load" or "generation"."""
        rows = self.injections.filter(kind=kind)
        return pl.Series(
            [rows.filter(period=period)["annual_mwh"].sum() for period in self.periods["period"]],
            dtype=pl.Float64,
        ).to_numpy()

    @cached_property
    def investments(self) -> dict[float, tuple[Floats, Floats]] | None:
        """The investments that the planner supplied, or None if plans are to be searched for.

        For each robustness they are the totals up to each period, without and with generation.
        """
        if not (name := self._name("investments")):
            return None
        rows = self._read("investments", files.Investments, "robustness", "period")
        by_level = {}
        if rows.is_empty():
            raise SettlementError(
                "It has no rows.", "Fill it in, or remove it to search for plans.", name
            )
        columns = pl.col("without_generation", "with_generation")
        for level in rows["robustness"].unique().sort(descending=True):
            of_level = self.periods.join(
                rows.filter(robustness=level), on="period", how="left", maintain_order="left"
            )
            if missing := of_level.filter(pl.col(ROW).is_null())["period"].to_list():
                raise SettlementError(
                    f"Robustness {level:g} has no row for period {first_few(missing)}.",
                    "Add it.",
                    name,
                )
            self._refuse(
                "investments",
                of_level,
                pl.any_horizontal(columns.diff() < 0),
                "The investment is less than in the period before.",
                "Give the total up to each period.",
            )
            by_level[level] = (
                of_level["without_generation"].to_numpy(),
                of_level["with_generation"].to_numpy(),
            )
        return by_level

    @cached_property
    def study(self) -> ExpansionStudy:
        """The study as the search takes it."""
        settings = self.settings
        if settings.nominal_kv is None:
            raise SettlementError("The search needs nominal_kv.", "Add it.", STUDY)
        facilities = self._facilities()
        position = {period: index for index, period in enumerate(self.periods["period"])}
        return ExpansionStudy(
            facilities,
            tuple(
                Injection(position[period], bus_id, kind == "generation", tuple(mw), power_factor)
                for period, bus_id, kind, power_factor, *mw in self.injections.select(
                    "period", "bus_id", "kind", "power_factor", *CORNERS
                ).rows()
            ),
            tuple(self.periods.select("first_year", "last_year").rows()),
            settings.nominal_kv,
            settings.interest_percent,
            settings.min_vm_pu,
            settings.max_vm_pu,
            settings.supply_vm_pu,
        )

    def _facilities(self) -> tuple[Facility, ...]:
        """Return the branches and then the substations, each by id. Every load must be reached."""
        branches = self._read("branches", files.Branches, "branch_id")
        stations = self._read("substations", files.Substations, "substation_id")
        self._refuse(
            "branches",
            branches,
            pl.col("from_bus") == pl.col("to_bus"),
            "Both ends are at one bus.",
            "Correct one.",
        )
        self._refuse(
            "substations",
            stations,
            pl.col("substation_id").is_in(branches["branch_id"].implode()),
            "A branch has the same id.",
            "Rename one.",
        )
        if stations.is_empty() or branches.height + stations.height > MOST_FACILITIES:
            raise SettlementError(
                f"The study has {stations.height:,} substations and {branches.height:,} branches.",
                f"Give at least one substation, and at most {MOST_FACILITIES:,} facilities.",
            )
        buses = pl.concat([branches["from_bus"], branches["to_bus"], stations["bus_id"]])
        self._refuse(
            "injections",
            self.injections,
            ~pl.col("bus_id").is_in(buses.implode()),
            "No branch or substation reaches its bus.",
            "Correct bus_id, or add a candidate.",
        )
        shared_columns = (
            pl.col("status") == "existing",
            "cost",
            "rating_mva",
            "r_ohm",
            "x_ohm",
            "outage_rate",
        )
        rows = [
            *branches.select("branch_id", "from_bus", "to_bus", *shared_columns)
            .sort("branch_id")
            .rows(),
            *stations.select("substation_id", pl.lit(None), "bus_id", *shared_columns)
            .sort("substation_id")
            .rows(),
        ]
        return tuple(Facility(*row) for row in rows)
