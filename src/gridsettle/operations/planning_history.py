"""Derive the planning study's loads and generation from the site's settled months."""

import polars as pl

from gridsettle.data_contracts.base import describe
from gridsettle.data_contracts.planning_files import Injections
from gridsettle.errors import SettlementError
from gridsettle.operations.planning import begin_study
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.planning.study import HOURS_IN_YEAR
from gridsettle.stages.planning.inputs import CORNERS
from gridsettle.stages.settled_month import SettledMonth
from gridsettle.warehouse.catalog import read_run
from gridsettle.warehouse.store import move_into_place

QUANTILES = (0.0, 0.25, 0.75, 1.0)
MONTHS = 12
DECIMALS = 6
TARGET = "planning/injections.csv"


def derive_injections(
    workspace: Workspace, load_growth_percent: float, generation_growth_percent: float
) -> list[str]:
    """Write planning/injections.csv, and return the months that it rests on.

    Each bus's range and quartiles grow to a period's last year, which its limits must carry, and
    its energy to the period's middle.
    """
    inputs = begin_study(workspace).inputs
    store = workspace.store
    if name := inputs.snapshot.table_name("injections", "planning"):
        raise SettlementError("It is already there.", "Move it away to derive it anew.", name)
    if not (latest := sorted(workspace.catalog.latest.items())[-MONTHS:]):
        raise SettlementError("No month has been settled.", "Settle some with `gridsettle run`.")
    runs = [read_run(store, run_id) for _, run_id in latest]
    hours = inputs.snapshot.settings.interval_minutes / 60
    if any(run.interval_minutes / 60 != hours for run in runs):
        raise SettlementError(
            "The months were settled at another interval.", "Run `gridsettle backfill` first."
        )
    rows = pl.concat(SettledMonth(store, run).intervals.scan_intervals() for run in runs)
    history = _trapezoids(rows, hours, load_growth_percent, generation_growth_percent)
    base_year = Month.parse(latest[-1][0]).year
    years_to_end = pl.col("last_year") - base_year
    years_to_middle = years_to_end - (pl.col("last_year") - pl.col("first_year")) / 2
    growth = pl.col("growth")
    grown = inputs.periods.join(history, how="cross").with_columns(
        pl.col(CORNERS) * growth**years_to_end, pl.col("annual_mwh") * growth**years_to_middle
    )
    table = grown.sort("first_year", "bus_id", "kind").select(*describe(Injections).dtypes)
    path = store.temporary()
    table.with_columns(pl.col(pl.Float64).round(DECIMALS)).write_csv(path, float_scientific=False)
    move_into_place(path, workspace.site.root / TARGET)
    return [month for month, _ in latest]


def _trapezoids(
    rows: pl.LazyFrame, hours: float, load_growth_percent: float, generation_growth_percent: float
) -> pl.DataFrame:
    """Sum up rows of metering.intervals, each `hours` long, by bus and kind.

    The result has the corners in MW, power_factor, annual_mwh, and the yearly factor `growth`.
    """
    at_buses = pl.concat(
        rows.group_by("bus_id", "interval_start")
        .agg(
            mw=(sign * pl.col("kwh")).clip(0).sum() / (1000 * hours),
            mvar=(sign * pl.col("kvarh")).filter(sign * pl.col("kwh") > 0).sum() / (1000 * hours),
        )
        .with_columns(kind=pl.lit(kind), growth=1 + percent / 100)
        for kind, sign, percent in (
            ("load", 1, load_growth_percent),
            ("generation", -1, generation_growth_percent),
        )
    )
    mw = pl.col("mw")
    tangent = pl.col("mvar").sum() / pl.col("mw").sum()
    return (
        at_buses.group_by("bus_id", "kind", "growth")
        .agg(
            *(
                mw.quantile(share, "linear").alias(corner)
                for corner, share in zip(CORNERS, QUANTILES, strict=True)
            ),
            power_factor=pl.when(tangent < 0).then(-1).otherwise(1) * tangent.arctan().cos(),
            annual_mwh=mw.mean() * HOURS_IN_YEAR,
        )
        .filter(pl.col("max_mw") > 0)
        .collect()
    )
