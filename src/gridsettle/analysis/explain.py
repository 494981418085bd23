"""Why a meter or an account owes what it does."""

import json
from dataclasses import asdict, dataclass, field
from decimal import Decimal
from typing import Any

import polars as pl

from gridsettle.allocation.peaks import PeakRule
from gridsettle.analysis.calculation import Calculation
from gridsettle.analysis.published_figures import published_figures
from gridsettle.billing.money import Money, total_of
from gridsettle.data_contracts.components import locational_names
from gridsettle.errors import SettlementError
from gridsettle.stages.allocation.assessments import Assessment
from gridsettle.stages.grid.piece_energy import FIRST_ROW, IntervalFiles

# About ten seconds of work. Beyond it an account's meters are taken apart by branch together.
MOST_SOLVES = 100_000_000
# A line's mean rate per unit, which is null if it has no quantity.
RATE = (
    pl.when(pl.col("quantity") != 0)
    .then(pl.col("amount").cast(pl.Float64) / pl.col("quantity").cast(pl.Float64))
    .alias("rate")
)
PEAKS: dict[str, Any] = {
    "tariff_id": pl.String,
    "pool": pl.String,
    "interval_start": pl.String,
    "supply_mw": pl.Float64,
    "demand_mw": pl.Float64,
    "peak": pl.String,
    "branch_id": pl.String,
    "loading_percent": pl.Float64,
}
BRANCHES: dict[str, Any] = {
    "tariff_id": pl.String,
    "pool": pl.String,
    "meter_id": pl.String,
    "part": pl.String,
    "branch_id": pl.String,
    "share": pl.Float64,
}


@dataclass(frozen=True)
class Explanation:
    """A bill, taken apart.

    `lines` add up to `total`, and `branches` to the locational network lines among them. `branches`
    has a null meter_id where an account has too many meters to take one at a time. `peaks` has
    the network's, with a null branch_id, and any own peaks of those branches. `bands` has the
    published factors and rates that were billed, each with its energy.
    """

    month: str
    status: str
    run_id: str
    currency: str
    total: Decimal
    lines: pl.DataFrame
    tariffs: pl.DataFrame
    peaks: pl.DataFrame
    branches: pl.DataFrame
    quality: pl.DataFrame
    source_files: pl.DataFrame
    bands: pl.DataFrame = field(default_factory=pl.DataFrame)

    def to_json(self) -> str:
        """Return it as JSON. Money is text, so that no reader turns it into a float unasked."""
        plain = {
            name: value.to_dicts() if isinstance(value, pl.DataFrame) else value
            for name, value in vars(self).items()
        }
        return json.dumps(plain, indent=2, default=str)


def explain(
    calculation: Calculation, meter: str | None = None, account: str | None = None
) -> Explanation:
    """Take apart the bill of a meter, of an account, or of a meter within an account."""
    subject = _subject(meter, account)
    run = calculation.run
    lines = calculation.scan_lines().filter(**subject).collect()
    intervals = _intervals(calculation, subject)
    if lines.is_empty() and intervals.is_empty():
        named = " in ".join(
            f"{key.removesuffix('_id')} '{value}'" for key, value in subject.items()
        )
        raise SettlementError(f"{run.month} has no {named}.", "Check the id in meters.csv.")
    assessments = calculation.assessments()
    branches = [_branches(calculation, assessment, subject, lines) for assessment in assessments]
    return Explanation(
        month=run.month,
        status=calculation.status,
        run_id=run.run_id,
        currency=run.currency,
        total=total_of(lines["amount"]),
        lines=lines.select(
            "account_id", "meter_id", "tariff_id", "component", "quantity", "unit", RATE, "amount"
        ),
        tariffs=pl.DataFrame([tariff.model_dump() for tariff in run.tariffs]),
        peaks=pl.concat([pl.DataFrame(schema=PEAKS), *map(_peaks, assessments, branches)]),
        branches=pl.concat([_no_branches(calculation.money), *branches]),
        quality=_quality(intervals),
        source_files=_source_files(calculation, intervals),
        bands=published_figures(calculation, intervals),
    )


def _subject(meter: str | None, account: str | None) -> dict[str, Any]:
    """Return the columns and ids that select a bill."""
    given = {"meter_id": meter, "account_id": account}
    subject: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    if not subject:
        raise SettlementError("There is nothing to explain.", "Name a meter or an account.")
    return subject


def _intervals(calculation: Calculation, subject: dict[str, Any]) -> pl.DataFrame:
    """Return the subject's rows of metering.intervals, from only the files that hold them."""
    intervals = calculation.settled.intervals
    connections = intervals.connections
    files = IntervalFiles.of(calculation.workspace.store, intervals.interval_files, connections)
    places = set(files.file_of(connections.with_columns(FIRST_ROW).filter(**subject)))
    # Where there are none, any file gives the columns.
    hashes = [files.hashes[place] for place in sorted(places or {0})]
    return intervals.scan_intervals(hashes).filter(**subject).collect()


def _quality(intervals: pl.DataFrame) -> pl.DataFrame:
    """Return how many of each meter's intervals and unsigned kWh were obtained in each way."""
    percent = 100 * pl.col("kwh") / pl.col("kwh").sum().over("meter_id")
    return (
        intervals.group_by("meter_id", "quality", "method", "profile")
        .agg(intervals=pl.len(), kwh=pl.col("kwh").abs().sum())
        .with_columns(percent=percent.fill_nan(0))
        .sort("meter_id", "intervals", "method", "profile", descending=[False, True, False, False])
        .select(pl.exclude("profile"), "profile")
    )


def _source_files(calculation: Calculation, intervals: pl.DataFrame) -> pl.DataFrame:
    """Return the run's files, but of the meter deliveries only those that gave these intervals."""
    delivered = set(intervals["source_file"].drop_nulls())
    files = [
        (name, file.sha256)
        for name, file in calculation.run.files.items()
        if not name.startswith("inbox/meter/")
        or any(f"{source}/".startswith(f"{name}/") for source in delivered)
    ]
    return pl.DataFrame(files, ["path", "sha256"], orient="row")


def _peaks(assessment: Assessment, branches: pl.DataFrame) -> pl.DataFrame:
    """Return the network's peaks in a pool, and then any own peaks of the bill's `branches`."""
    frames = [pl.DataFrame(schema=PEAKS)]
    if assessment.peak_kind:
        kind = PeakRule(assessment.peak_kind).system_kind
        peaks = pl.DataFrame([asdict(peak) for peak in assessment.peaks])
        frames.append(peaks.with_columns(peak=pl.lit(kind)))
    used = branches.select("branch_id").drop_nulls().unique(maintain_order=True)
    if assessment.peak_kind == "branch" and used.height:
        own = used.join(assessment.branch_peaks(), on="branch_id", maintain_order="left_right")
        frames.append(own.with_columns(peak=pl.lit("branch")))
    return (
        pl.concat(frames, how="diagonal_relaxed")
        .with_columns(tariff_id=pl.lit(assessment.tariff_id), pool=pl.lit(assessment.pool))
        .select(*PEAKS)
    )


def _branches(
    calculation: Calculation, assessment: Assessment, subject: dict[str, Any], lines: pl.DataFrame
) -> pl.DataFrame:
    """Return each branch to the cent, and then what makes them add up to the billed lines."""
    is_locational = pl.col("component").is_in(locational_names(assessment.pool))
    is_assessed = is_locational & (pl.col("tariff_id") == assessment.tariff_id)
    meter_count = lines["meter_id"].n_unique()
    jointly = meter_count > 1 and assessment.solves_for(**subject) > MOST_SOLVES
    meter_id = pl.lit(None, pl.String).alias("meter_id") if jointly else pl.col("meter_id")

    no_branches = _no_branches(calculation.money)
    parts = [no_branches]
    if (shares := assessment.branch_shares(jointly, **subject)).height:
        parts.append(_in_cents(shares, calculation.money))
    billed_before = calculation.settled.network_allocation.billed_before
    if billed_before is not None:
        parts.append(
            billed_before.filter(is_assessed, **subject)
            .with_columns(meter_id)
            .group_by("meter_id")
            .agg(-pl.col("amount").sum())
            .with_columns(part=pl.lit("billed in earlier months"))
        )
    listed = pl.concat(parts, how="diagonal_relaxed")
    balancing = _balancing_rows(lines.filter(is_assessed), listed, meter_id)
    return (
        pl.concat([listed, balancing], how="diagonal_relaxed")
        .with_columns(tariff_id=pl.lit(assessment.tariff_id), pool=pl.lit(assessment.pool))
        .select(pl.col(name).cast(dtype) for name, dtype in no_branches.schema.items())
    )


def _no_branches(money: Money) -> pl.DataFrame:
    return pl.DataFrame(schema=BRANCHES | {"amount": money.dtype})


def _in_cents(shares: pl.DataFrame, money: Money) -> pl.DataFrame:
    """Return each meter's rounded amount for each branch, the largest first."""
    return (
        shares.group_by("meter_id", "branch_id")
        .agg(pl.col("share", "amount").sum())
        .with_columns(
            pl.col("amount").round(money.decimals).cast(money.dtype), part=pl.lit("branch")
        )
        .filter(pl.col("amount") != 0)
        .sort(pl.col("amount").abs(), "meter_id", "branch_id", descending=[True, False, False])
    )


def _balancing_rows(billed: pl.DataFrame, listed: pl.DataFrame, meter_id: pl.Expr) -> pl.DataFrame:
    """Return what was billed and is not listed, for each value of `meter_id`."""
    signed = [billed.select("meter_id", "amount"), listed.select("meter_id", -pl.col("amount"))]
    return (
        pl.concat(signed, how="vertical_relaxed")
        .with_columns(meter_id)
        .group_by("meter_id", maintain_order=True)
        .sum()
        .filter(pl.col("amount") != 0)
        .with_columns(part=pl.lit("rounding, and branches under half a cent"))
    )
