"""Stage: who used which branch, and whose energy. Billing never needs it."""

import numpy as np
import polars as pl
from scipy import sparse

from gridsettle.allocation.methods.tracing import generation_to_load
from gridsettle.data_contracts.usage import BranchShares, GenerationToLoad
from gridsettle.engine.code_version import BILLING
from gridsettle.engine.runner import MonthRun, Output, Stage
from gridsettle.periods import Month
from gridsettle.stages.allocation.assessments import assessments
from gridsettle.stages.results import Results

# Branches x meters x intervals x a method's effort: about a second or two of work.
UNASKED_WORK = 50_000_000
SMALLEST_SHARE = 1e-6
SMALLEST_KWH = 1e-3


def _supplied(results: Results) -> pl.DataFrame:
    study, meters = results.study, results.connections["meter_id"]
    traced = sparse.coo_array(generation_to_load(study))
    load, generator = traced.coords
    rows = [
        pl.DataFrame(
            {
                "generator_id": meters.gather(generator),
                "load_id": meters.gather(load),
                "kwh": traced.data,
            }
        ),
        pl.DataFrame({"load_id": meters, "kwh": study.demand_kwh - traced.sum(axis=1)}),
    ]
    summed = (
        pl.concat(rows, how="diagonal")
        .group_by("generator_id", "load_id")
        .agg(pl.col("kwh").sort().sum())
    )
    return summed.filter(pl.col("kwh") >= SMALLEST_KWH).sort("generator_id", "load_id")


def _compute(run: MonthRun) -> Output:
    def results_of(month: Month) -> Results:
        return (
            run.results if month == run.month else Results.of(run.snapshot.store, run.uses[month])
        )

    results, found = run.results, list(assessments(run.results, results_of))
    efforts = ((one.intervals.stop - one.intervals.start) * one.method.effort for one in found)
    work = (
        len(results.branch_ids) * results.connections.height * max(sum(efforts), run.period.count)
    )
    if work > UNASKED_WORK and not run.wants_usage:
        return Output({}, {"computed": False})
    shares = [one.branch_shares(np.arange(one.results.connections.height)) for one in found]
    listed = [
        frame.filter(pl.col("share").abs() >= SMALLEST_SHARE) for frame in shares if frame.height
    ]
    return Output(
        {
            BranchShares: pl.concat(listed) if listed else pl.DataFrame(),
            GenerationToLoad: _supplied(results),
        },
        {"computed": True},
    )


STAGE = Stage(
    "usage",
    "Each meter's share of each branch, and which generator supplied which load. On a large "
    "grid it waits for the run tag gridsettle/usage = true.",
    _compute,
    BILLING,
    upstream=("intervals", "power_flow", "sensitivities", "network_allocation"),
    contracts=(BranchShares, GenerationToLoad),
    can_reuse=lambda run, facts: facts["computed"] or not run.wants_usage,
)
