"""Why a meter or an account owes what it does."""

import json
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl

from gridsettle.analysis.calculation import Calculation
from gridsettle.billing.charges import MONEY
from gridsettle.data_contracts.components import locational_names
from gridsettle.errors import SettlementError
from gridsettle.stages.allocation.assessments import Assessment

# About ten seconds of work. Beyond it an account's meters are taken apart by branch together.
MOST_SOLVES = 100_000_000
BRANCHES: dict[str, Any] = {
    "tariff_id": pl.String,
    "pool": pl.String,
    "meter_id": pl.String,
    "part": pl.String,
    "branch_id": pl.String,
    "share": pl.Float64,
    "amount": MONEY,
}


@dataclass(frozen=True)
class Explanation:
    """`lines` add up to `total`, and `branches` to the locational network lines among them.

    `branches` has a null meter_id where an account has too many meters to take one at a time.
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

    def to_json(self) -> str:
        """Money is text, so that no reader turns it into a float unasked."""
        plain = {
            name: value.to_dicts() if isinstance(value, pl.DataFrame) else value
            for name, value in vars(self).items()
        }
        return json.dumps(plain, indent=2, default=str)


def explain(
    calculation: Calculation, meter: str | None = None, account: str | None = None
) -> Explanation:
    if meter is None and account is None:
        raise SettlementError("There is nothing to explain.", "Name a meter or an account.")
    named = {
        key: value
        for key, value in (("meter_id", meter), ("account_id", account))
        if value is not None
    }
    run, lines = calculation.run, calculation.lines.filter(**named)
    if lines.is_empty() and calculation.settled.intervals.connections.filter(**named).is_empty():
        subject = " in ".join(
            f"{key.removesuffix('_id')} '{value}'" for key, value in named.items()
        )
        raise SettlementError(f"{run.month} has no {subject}.", "Check the id in meters.csv.")

    intervals = calculation.settled.intervals.scan_intervals().filter(**named).collect()
    size = pl.col("kwh").abs()
    quality = (
        intervals.group_by("meter_id", "quality", "method", "profile")
        .agg(intervals=pl.len(), kwh=size.sum())
        .with_columns(
            percent=(100 * pl.col("kwh") / pl.col("kwh").sum().over("meter_id")).fill_nan(0)
        )
        .sort("meter_id", "intervals", "method", "profile", descending=[False, True, False, False])
        .select(pl.exclude("profile"), "profile")
    )
    delivered = set(intervals["source_file"].drop_nulls())
    files = [
        (name, file.sha256)
        for name, file in run.files.items()
        if not name.startswith("inbox/meter/")
        or any(f"{source}/".startswith(f"{name}/") for source in delivered)
    ]
    assessed = calculation.assessments()
    peaks = [
        (
            one.tariff_id,
            one.pool,
            one.holder.period.label(one.intervals.start + one.arrays.peak),
            one.arrays.supply_mw.max(),
        )
        for one in assessed
        if one.method.at_peak or "kVA" in lines["unit"]
    ]
    rate = pl.when(pl.col("quantity") != 0).then(
        pl.col("amount").cast(pl.Float64) / pl.col("quantity").cast(pl.Float64)
    )
    return Explanation(
        month=run.month,
        status=calculation.status,
        run_id=run.run_id,
        currency=run.currency,
        total=Decimal(lines["amount"].sum()),
        lines=lines.select(
            "account_id",
            "meter_id",
            "tariff_id",
            "component",
            "quantity",
            "unit",
            rate.alias("rate"),
            "amount",
        ),
        tariffs=pl.DataFrame([tariff.model_dump() for tariff in run.tariffs]),
        peaks=pl.DataFrame(
            peaks, ["tariff_id", "pool", "interval_start", "supply_mw"], orient="row"
        ),
        branches=pl.concat(
            [
                pl.DataFrame(schema=BRANCHES),
                *(_branches(calculation, one, named) for one in assessed),
            ]
        ),
        quality=quality,
        source_files=pl.DataFrame(files, ["path", "sha256"], orient="row"),
    )


def _branches(
    calculation: Calculation, assessed: Assessment, named: dict[str, Any]
) -> pl.DataFrame:
    """Each branch to the cent, then what makes them add up to the billed lines."""
    connections = (
        assessed.holder.connections.filter(**named)["user_index"].to_numpy().astype(np.int64)
    )
    own = pl.col("component").is_in(locational_names(assessed.pool))
    own &= pl.col("tariff_id") == assessed.tariff_id
    parts = [pl.DataFrame(schema=BRANCHES)]
    jointly = connections.size > 1 and assessed.solves_for(connections.size) > MOST_SOLVES
    find_shares = assessed.joint_branch_shares if jointly else assessed.branch_shares
    meter_id = pl.lit(None, pl.String).alias("meter_id") if jointly else pl.col("meter_id")
    if connections.size and (shares := find_shares(connections)).height:
        parts.append(
            shares.group_by("meter_id", "branch_id")
            .agg(pl.col("share", "amount").sum())
            .with_columns(pl.col("amount").round(2).cast(MONEY), part=pl.lit("branch"))
            .filter(pl.col("amount") != 0)
            .sort(pl.col("amount").abs(), "meter_id", "branch_id", descending=[True, False, False])
        )
    billed_before = calculation.settled.network_allocation.billed_before
    if billed_before is not None:
        before = billed_before.filter(own, **named)
        parts.append(
            before.with_columns(meter_id)
            .group_by("meter_id")
            .agg(-pl.col("amount").sum())
            .with_columns(part=pl.lit("billed in earlier months"))
        )
    listed = pl.concat(parts, how="diagonal_relaxed")
    rest = (
        pl.concat(
            [
                calculation.lines.filter(own, **named).select("meter_id", "amount"),
                listed.select("meter_id", -pl.col("amount")),
            ],
            how="vertical_relaxed",
        )
        .with_columns(meter_id)
        .group_by("meter_id", maintain_order=True)
        .sum()
        .filter(pl.col("amount") != 0)
        .with_columns(part=pl.lit("rounding, and branches under half a cent"))
    )
    return (
        pl.concat([listed, rest], how="diagonal_relaxed")
        .with_columns(tariff_id=pl.lit(assessed.tariff_id), pool=pl.lit(assessed.pool))
        .select(pl.col(name).cast(dtype) for name, dtype in BRANCHES.items())
    )
