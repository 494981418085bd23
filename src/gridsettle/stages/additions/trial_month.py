"""Bill a month whose grid was solved with additions, by the code that bills any month."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any

import polars as pl

from gridsettle.engine.deliveries import Inbox
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Stored
from gridsettle.engine.table_parts import table_name
from gridsettle.periods import Month
from gridsettle.stages.additions.figures import GridFigures
from gridsettle.stages.additions.trial_grid import TrialGrid
from gridsettle.stages.allocation.loss_allocation import compute_loss_allocation
from gridsettle.stages.allocation.network_allocation import allocate_network
from gridsettle.stages.allocation.outputs import LossAllocationOutput, NetworkAllocationOutput
from gridsettle.stages.billing.charges import rounded_lines
from gridsettle.stages.billing.outputs import ChargesOutput
from gridsettle.stages.grid.outputs import PowerFlowOutput, SensitivitiesOutput
from gridsettle.stages.grid.solved_month import SolvedMonth
from gridsettle.stages.metering.outputs import IntervalsOutput
from gridsettle.stages.settled_month import SettledMonth
from gridsettle.warehouse.catalog import RunRecord


@dataclass(frozen=True, eq=False)
class TrialMonth:
    """One draw of a month with additions. Its `record` names tables of the trial's store."""

    record: RunRecord
    lines: pl.DataFrame
    figures: GridFigures


def bill_trial(
    inbox: Inbox,
    base: SettledMonth,
    new_connections: pl.DataFrame,
    grid: TrialGrid,
    find_run: Callable[[Month], RunRecord | None],
) -> TrialMonth:
    """Share out the costs, and round the lines. `find_run` gives a year's earlier months.

    SCADA saw the grid as it was, so unaccounted energy stays what it was.
    """
    store = grid.store
    results = dict(base.run.stages)

    def stored(stage: str, tables: Mapping[Any, Any], facts: Mapping[str, Any]) -> Stored:
        """Give one of the month's stages other tables and facts."""
        result = results[stage]
        names = {table_name(key): [store.put(table)] for key, table in tables.items()}
        changed = {"tables": result.tables | names, "facts": result.facts | dict(facts)}
        results[stage] = result.model_copy(update=changed)
        return Stored(store, base.month, base.period, results[stage])

    users = pl.concat([base.intervals.connections, new_connections])
    intervals = IntervalsOutput(stored(IntervalsOutput.stage_name, {"users": users}, {}))
    of_grid = grid.tables(base)
    flows = stored(PowerFlowOutput.stage_name, of_grid, grid.facts)
    power_flow = PowerFlowOutput(flows, intervals, grid.recent)
    sensitivities = SensitivitiesOutput(stored(SensitivitiesOutput.stage_name, of_grid, {}))

    inbox = copy(inbox)
    inbox.snapshot = copy(inbox.snapshot)
    inbox.snapshot.store = store
    inputs = MonthInputs(inbox, base.month, find_run)
    solved = SolvedMonth(intervals, base.prices, power_flow, sensitivities)
    losses = compute_loss_allocation(
        inputs, intervals, base.prices, power_flow, base.energy_balance, sensitivities
    )
    of_losses = LossAllocationOutput(stored(LossAllocationOutput.stage_name, losses.tables, {}))
    tables, facts = allocate_network(inputs, solved, of_losses)
    of_network = NetworkAllocationOutput(stored(NetworkAllocationOutput.stage_name, tables, facts))
    lines = pl.concat(rounded_lines(of_losses, of_network)).collect()
    stored(ChargesOutput.stage_name, {"billing.charges": lines}, {})
    record = base.run.model_copy(update={"stages": results})
    return TrialMonth(record, lines, GridFigures.of(power_flow))
