"""Stage: who used which branch, and whose energy. Billing never needs it."""

import polars as pl
import scipy

from gridsettle.allocation.methods.tracing import generation_to_load
from gridsettle.data_contracts.usage import BranchShares, GenerationToLoad
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Computed, Stage
from gridsettle.errors import SettlementError
from gridsettle.periods import Month
from gridsettle.stages.allocation.outputs import (
    NetworkAllocationOutput,
    UsageOutput,
)
from gridsettle.stages.allocation.portions import Given, Portion, Question, answers
from gridsettle.stages.grid.outputs import (
    PowerFlowOutput,
    SensitivitiesOutput,
)
from gridsettle.stages.grid.solved_month import SolvedMonth
from gridsettle.stages.metering.outputs import (
    IntervalsOutput,
    PricesOutput,
)
from gridsettle.stages.settled_month import SettledMonth

# Branches x meters x intervals x a method's effort: about a second or two of work.
UNASKED_WORK = 50_000_000
# About an hour of work.
MOST_SOLVES = 30_000_000_000
SMALLEST_SHARE = 1e-6
SMALLEST_KWH = 1e-3


def _supplied(solved: SolvedMonth) -> pl.DataFrame:
    """Trace the kWh that each generator, or else the supply, delivered to each load."""
    question = Question(Portion(solved, slice(0, solved.period.count)), _supplied_in_piece)
    summed = (
        pl.concat(answer.value for answer in answers([question]))
        .group_by("generator_id", "load_id")
        .agg(pl.col("kwh").sort().sum())
    )
    return summed.filter(pl.col("kwh") >= SMALLEST_KWH).sort("generator_id", "load_id")


def _supplied_in_piece(given: Given) -> pl.DataFrame:
    meters = given.piece.meters.energy.connections["meter_id"]
    traced = scipy.sparse.coo_array(generation_to_load(given.period))
    load, generator = traced.coords
    rows = [
        pl.DataFrame(
            {
                "generator_id": meters.gather(generator),
                "load_id": meters.gather(load),
                "kwh": traced.data,
            }
        ),
        pl.DataFrame({"load_id": meters, "kwh": given.period.demand_kwh - traced.sum(axis=1)}),
    ]
    return pl.concat(rows, how="diagonal")


def compute_usage(
    inputs: MonthInputs,
    intervals: IntervalsOutput,
    prices: PricesOutput,
    power_flow: PowerFlowOutput,
    sensitivities: SensitivitiesOutput,
    network_allocation: NetworkAllocationOutput,
) -> Computed[UsageOutput]:
    """Take the network charges apart by branch, and trace energy from generators to loads."""
    solved = SolvedMonth(intervals, prices, power_flow, sensitivities)

    def solved_month(month: Month) -> SolvedMonth:
        """Open this month, or an earlier one of the year's window."""
        if month == inputs.month:
            return solved
        return SettledMonth(inputs.snapshot.store, inputs.uses[month]).solved

    assessments = network_allocation.assessments(solved_month)
    effort = sum(assessment.interval_count * assessment.method.effort for assessment in assessments)
    work = power_flow.branches.height * solved.connections.height * max(effort, inputs.period.count)
    if work > UNASKED_WORK and not inputs.wants_usage:
        return Computed({}, {"computed": False})
    for assessment in assessments:
        if assessment.solves_for() > MOST_SOLVES:
            raise SettlementError(
                f"The usage tables of {assessment.method_name} take a month of sensitivities for "
                "each meter, which on this network would be hours of work.",
                "Run without --usage. `gridsettle explain` lists the branches of any one bill.",
            )
    shares = [assessment.branch_shares() for assessment in assessments]
    listed = [
        frame.filter(pl.col("share").abs() >= SMALLEST_SHARE) for frame in shares if frame.height
    ]
    return Computed(
        {
            BranchShares: pl.concat(listed) if listed else pl.DataFrame(),
            GenerationToLoad: _supplied(solved),
        },
        {"computed": True},
    )


STAGE = Stage(
    UsageOutput,
    "Each meter's share of each branch, and which generator supplied which load. On a large "
    "grid it waits for the run tag gridsettle/usage = true.",
    compute_usage,
    contracts=(BranchShares, GenerationToLoad),
    can_reuse=lambda inputs, usage: usage.computed or not inputs.wants_usage,
    needed_for_bills=False,
)
