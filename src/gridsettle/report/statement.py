"""One account's bill, arranged for the customer to read."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from gridsettle.analysis.calculation import Calculation
from gridsettle.analysis.explain import RATE, Explanation, explain
from gridsettle.data_contracts.components import COMPONENTS
from gridsettle.report.peak_notes import peak_notes

# An account with more meters has its charges added up, and then one row for each meter.
MOST_METERS_IN_FULL = 5
MOST_BRANCHES = 15


@dataclass(frozen=True)
class Statement:
    """The tables of the page. `by_meter` is empty unless the others add the meters up."""

    bill: Explanation
    meter_ids: list[str]
    lines: list[dict[str, Any]]
    branches: pl.DataFrame
    bands: pl.DataFrame
    readings: pl.DataFrame
    by_meter: pl.DataFrame
    peak_notes: list[str]
    has_derived_reactive: bool

    @property
    def names_meters(self) -> bool:
        """Whether the tables need a column for the meter."""
        return len(self.meter_ids) > 1 and self.by_meter.is_empty()


def statement_of(calculation: Calculation, account: str) -> Statement:
    """Arrange an account's bill. One with many meters has them added up."""
    bill = explain(calculation, account=account)
    meter_ids = sorted({*bill.lines["meter_id"], *bill.quality["meter_id"]})
    quality = calculation.settled.intervals.data_quality.filter(pl.col("meter_id").is_in(meter_ids))
    charges_reactive = bill.lines["unit"].is_in(["kvarh", "kvar"]).any()
    added_up = len(meter_ids) > MOST_METERS_IN_FULL
    lines = _summed_lines(bill.lines) if added_up else bill.lines
    branches = _summed_branches(bill.branches) if added_up else bill.branches
    return Statement(
        bill=bill,
        meter_ids=meter_ids,
        lines=[line | _words(line["component"]) for line in lines.to_dicts()],
        branches=_with_own_peaks(branches, bill.peaks),
        bands=_summed_bands(bill.bands) if added_up else bill.bands,
        readings=_summed_readings(bill.quality) if added_up else bill.quality,
        by_meter=_by_meter(bill) if added_up else pl.DataFrame(),
        peak_notes=peak_notes(calculation, bill.lines, account),
        has_derived_reactive=charges_reactive and quality["derived_reactive_intervals"].sum() > 0,
    )


def _words(component: str) -> dict[str, str]:
    """Return the customer's words for a component."""
    declared = COMPONENTS[component]
    return {"title": declared.title, "meaning": declared.explanation}


def _with_own_peaks(branches: pl.DataFrame, peaks: pl.DataFrame) -> pl.DataFrame:
    """Add `peaks`: the starts of a branch's own peaks in order, or null if it has none."""
    key = ["tariff_id", "pool", "branch_id"]
    own = peaks.group_by(key).agg(peaks=pl.col("interval_start").sort())
    return branches.join(own, on=key, how="left", maintain_order="left")


def _summed_lines(lines: pl.DataFrame) -> pl.DataFrame:
    """Add up the meters' lines by component."""
    key = ["component", "tariff_id", "unit"]
    return lines.group_by(key).agg(pl.col("quantity", "amount").sum()).with_columns(RATE).sort(key)


def _summed_branches(branches: pl.DataFrame) -> pl.DataFrame:
    """Add up the meters' amounts by branch, the largest first and the other parts last."""
    share = pl.when(pl.col("share").count() > 0).then(pl.col("share").sum())
    return (
        branches.group_by("tariff_id", "pool", "part", "branch_id", maintain_order=True)
        .agg(share, pl.col("amount").sum())
        .sort(
            pl.col("branch_id").is_null(),
            pl.col("amount").abs(),
            descending=[False, True],
            maintain_order=True,
        )
    )


def _summed_bands(bands: pl.DataFrame) -> pl.DataFrame:
    """Add up the energy of the meters that have the same figure."""
    key = pl.exclude("meter_id", "quantity")
    return bands.group_by(key, maintain_order=True).agg(pl.col("quantity").sum())


def _summed_readings(quality: pl.DataFrame) -> pl.DataFrame:
    """Add up the meters' intervals by how they were obtained."""
    key = ["quality", "method", "profile"]
    percent = (100 * pl.col("kwh") / pl.col("kwh").sum()).fill_nan(0)
    summed = quality.group_by(key).agg(pl.col("intervals", "kwh").sum())
    return summed.with_columns(percent=percent).sort("kwh", *key, descending=True)


def _by_meter(bill: Explanation) -> pl.DataFrame:
    """Return each meter's amount and unsigned kWh."""
    energy = bill.quality.group_by("meter_id").agg(pl.col("kwh").sum())
    amounts = bill.lines.group_by("meter_id").agg(pl.col("amount").sum())
    return amounts.join(energy, on="meter_id", how="left").sort("meter_id")
