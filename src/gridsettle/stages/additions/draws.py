"""Settle one case through its months, and for wind through as many draws as it takes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from gridsettle.data_contracts.components import BillGroup, names_in_group
from gridsettle.grid.arrays import Floats
from gridsettle.periods import Month
from gridsettle.planning import wind
from gridsettle.site.additions import MOST_DRAWS
from gridsettle.stages.additions.cases import Case
from gridsettle.stages.additions.figures import GridFigures
from gridsettle.stages.additions.newcomers import Newcomers
from gridsettle.stages.additions.trial_grid import TrialGrid, solve_draws
from gridsettle.stages.additions.trial_month import TrialMonth, bill_trial
from gridsettle.stages.grid import cutting
from gridsettle.stages.settled_month import SettledMonth
from gridsettle.warehouse.catalog import RunRecord
from gridsettle.warehouse.trial_store import TrialStore

# Draws are added until the losses' sampling error is below this part of them.
LOSS_ERROR = 0.0005
# With so many speeds, a turbine's energy is right to about a ten-thousandth of itself.
WANTED_SPEEDS = 40_000
# A large grid starts with the fewest draws: each is dear, and its losses hardly feel one turbine.
LARGE_GRID_ROWS = 200
FEWEST_IN_GROUP = 2
GROUPS = [group.value for group in BillGroup]
FindRun = Callable[[Month], RunRecord | None]


def bills_by_meter(lines: pl.DataFrame) -> pl.DataFrame:
    """Return account_id, meter_id and each of `GROUPS`.

    Amounts stay decimals. A mean of draws can fall on half a cent, where the order of a sum of
    floats would decide which way it is rounded.
    """
    amount = pl.col("amount")
    return lines.group_by("account_id", "meter_id").agg(
        amount.filter(pl.col("component").is_in(names_in_group(group))).sum().alias(group.value)
        for group in BillGroup
    )


def bill_of(bills: pl.DataFrame, meter_ids: Sequence[str]) -> Floats:
    """Return what some meters owe in each of `GROUPS`."""
    owed = bills.filter(pl.col("meter_id").is_in(meter_ids)).select(GROUPS).sum()
    return owed.cast(pl.Float64).to_numpy()[0]


def added_bills(frames: list[pl.DataFrame]) -> pl.DataFrame:
    """Add up several `bills_by_meter`."""
    return pl.concat(frames).group_by("account_id", "meter_id").sum()


@dataclass(eq=False)
class Draws:
    """What the draws of a case come to, over all months.

    loss_mwh, own: for each draw. `own` has a row of kWh and `GROUPS` for each new meter, and a last
        one for the rooftop panels, with the whole bills of the meters that get them.
    bills, figures: the sums, and the extremes, of all draws so far.
    """

    in_group: int
    loss_mwh: list[float] = field(default_factory=list)
    own: list[Floats] = field(default_factory=list)
    bills: pl.DataFrame | None = None
    figures: GridFigures | None = None

    def add(self, draw: int, grid: TrialGrid, trial: TrialMonth, payers: list[list[str]]) -> None:
        """Add a month of one draw. `payers` has the meters behind each row of `own`."""
        bills = bills_by_meter(trial.lines)
        owed = [bill_of(bills, meter_ids) for meter_ids in payers]
        self.own[draw] += np.column_stack([grid.added_kwh, owed])
        self.loss_mwh[draw] += trial.figures.loss_mwh
        self.bills = bills if self.bills is None else added_bills([self.bills, bills])
        self.figures = GridFigures.joined(filter(None, [self.figures, trial.figures]))

    @property
    def count(self) -> int:
        return len(self.loss_mwh)

    def error(self, by_draw: Floats) -> float | None:
        """Return the sampling error of the mean of a figure, if there is more than one draw."""
        return wind.sampling_error(by_draw, self.in_group) if self.count > 1 else None

    @property
    def is_precise(self) -> bool:
        losses = np.array(self.loss_mwh)
        return bool((self.error(losses) or 0) <= LOSS_ERROR * abs(losses.mean()))


def settle_case(newcomers: Newcomers, case: Case, find_run: FindRun) -> Draws:
    """Settle a case. `find_run` gives the months before the first, for a year's peaks."""
    asked = newcomers.additions.draws
    draws = Draws(math.ceil(asked / wind.GROUPS) if asked else _usual_in_group(newcomers))
    _add_batch(draws, newcomers, case, find_run)
    while not (asked or draws.is_precise) and draws.count < MOST_DRAWS:
        _add_batch(draws, newcomers, case, find_run)
    return draws


def _rows(settled: SettledMonth) -> int:
    """Return the rows of a month's largest matrix."""
    flow = settled.power_flow
    return max(settled.intervals.connections.height, flow.bus_count, flow.terminal_count)


def _usual_in_group(newcomers: Newcomers) -> int:
    if _rows(newcomers.months[0]) > LARGE_GRID_ROWS:
        return FEWEST_IN_GROUP
    intervals = sum(settled.period.count for settled in newcomers.months)
    return max(math.ceil(WANTED_SPEEDS / intervals / wind.GROUPS), FEWEST_IN_GROUP)


@dataclass(eq=False)
class _Series:
    """One draw on its way through the months. Only a year's peaks need the earlier ones kept."""

    store: TrialStore
    find_other: FindRun
    records: dict[Month, RunRecord] = field(default_factory=dict)

    def find_run(self, month: Month) -> RunRecord | None:
        return self.records.get(month) or self.find_other(month)


def _add_batch(draws: Draws, newcomers: Newcomers, case: Case, find_run: FindRun) -> None:
    """Settle the months for `wind.GROUPS` more groups of draws, or once if nothing is drawn."""
    first = draws.count
    count = wind.GROUPS * draws.in_group if case.has_wind else 1
    draws.loss_mwh += [0.0] * count
    draws.own += [np.zeros((len(case.units) + 1, 1 + len(GROUPS))) for _ in range(count)]
    snapshot = newcomers.inbox.snapshot
    keeps_months = any(file.tariff.year_rules for file in snapshot.tariffs)
    payers = [[unit.entry.meter_id] for unit in case.units]
    payers.append(newcomers.panels(case)["meter_id"].to_list())
    series: list[_Series] = []
    for settled in newcomers.months:
        if not (series and keeps_months):
            series = [_Series(TrialStore.over(snapshot.store), find_run) for _ in range(count)]
        # Every case meets the same wind, so that a sweep's curve is smooth.
        month = settled.month
        rng = np.random.default_rng([newcomers.additions.seed, first, month.year, month.number])
        uniform = wind.uniform_draws(rng, draws.in_group, settled.period.count)[:count]
        for draw, grid, trial in _settle_month(newcomers, case, settled, uniform, series):
            draws.add(first + draw, grid, trial, payers)
            if keeps_months:
                series[draw].records[month] = trial.record
            else:
                series[draw].store = TrialStore.over(snapshot.store)


def _settle_month(
    newcomers: Newcomers, case: Case, settled: SettledMonth, uniform: Floats, series: list[_Series]
) -> Iterator[tuple[int, TrialGrid, TrialMonth]]:
    """Yield each draw of a month. As many are solved in one batch as a piece has room for."""
    # A fresh view of the month, whose arrays are let go before the next is read.
    base = replace(settled)
    change = newcomers.change(case, base, uniform)
    at_once = max(cutting.PIECE_VALUES // (_rows(base) * base.period.count), 1)
    inbox = newcomers.inbox
    for first in range(0, len(series), at_once):
        batch = range(first, min(first + at_once, len(series)))
        of_draws = f", draws from {first + 1}" if len(series) > at_once else ""
        inbox.progress(f"{base.month} {case.label}{of_draws}")
        grids = solve_draws(base, change, batch, [series[draw].store for draw in batch])
        for draw in batch:
            grid = grids.pop(0)
            yield (
                draw,
                grid,
                bill_trial(inbox, base, change.connections, grid, series[draw].find_run),
            )
