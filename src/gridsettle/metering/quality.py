"""How good a month's meter data is."""

import numpy as np
import polars as pl

from gridsettle.data_contracts.metering import Method
from gridsettle.errors import first_few
from gridsettle.metering.energy import METERED, NO_PROFILE, Energy
from gridsettle.metering.findings import Flag
from gridsettle.periods import Period
from gridsettle.site.settings import Validation

# Fewer meters than this without a reading are late readings, and no missing file.
MIN_OVERDUE_METERS = 10


def spikes(energy: Energy, period: Period, rules: Validation) -> list[Flag]:
    """Flag each interval that is far above its connection's 99th percentile."""
    # A peak of a shape is no spike of a meter.
    unshaped = energy.active & (energy.profile == NO_PROFILE)
    rows = np.flatnonzero(unshaped.any(axis=1))
    size = np.abs(energy.kwh[rows])
    # The 99th percentile of a month is its eighth highest hour, so a few spikes do not lift it.
    highest = np.sort(size, axis=1)
    rank = np.ceil(energy.active[rows].sum(axis=1) / 100).astype(int)
    usual = highest[np.arange(len(size)), -np.maximum(rank, 2)][:, None]
    spikes = (size > rules.spike_factor * usual) & (size > usual + rules.spike_min_kwh)
    meters = energy.connections["meter_id"]
    return [
        (
            "spike",
            meters[int(rows[row])],
            period.instant(slot),
            f"{energy.kwh[rows[row], slot]:g} kWh, where 99% of its intervals are within "
            f"{usual[row, 0]:g}.",
        )
        for row, slot in zip(*np.nonzero(spikes & unshaped[rows]), strict=True)
    ]


def data_quality(energy: Energy, quarantine: pl.DataFrame, flags: pl.DataFrame) -> pl.DataFrame:
    """Return the rows of metering.data_quality: each meter's intervals and kWh by quality."""
    size = np.abs(energy.kwh)
    estimated = energy.has_quality("estimated")
    profiled = energy.has_quality("profiled")
    per_meter = (
        energy.connections.select("meter_id")
        .with_columns(
            intervals=energy.active.sum(axis=1),
            measured_intervals=energy.has_quality("measured").sum(axis=1),
            substituted_intervals=energy.has_quality("substituted").sum(axis=1),
            estimated_intervals=estimated.sum(axis=1),
            derived_reactive_intervals=(energy.reactive_method != METERED).sum(axis=1),
            throughput_kwh=size.sum(axis=1),
            estimated_kwh=size.sum(axis=1, where=estimated),
            profiled_intervals=profiled.sum(axis=1),
            profiled_kwh=size.sum(axis=1, where=profiled),
        )
        .group_by("meter_id", maintain_order=True)
        .sum()
    )
    open_rows = quarantine.filter(~pl.col("resolved")).group_by("meter_id").len("quarantined_rows")
    flagged = flags.group_by(meter_id="element_id").len("flags")
    return (
        per_meter.join(open_rows, on="meter_id", how="left", maintain_order="left")
        .join(flagged, on="meter_id", how="left", maintain_order="left")
        .fill_null(0)
    )


def estimation_verdict(energy: Energy, rules: Validation) -> tuple[bool, str]:
    """Return whether the estimates in interval series are within their limits, and the figures.

    Spreading a measured hour over its quarters invents no energy, so it does not count. Nor does
    an estimate by a shape, which is the usual state of a meter between two readings.
    """
    limit = rules.max_meter_estimated_percent
    invented = (energy.method > Method.spread) & (energy.profile == NO_PROFILE)
    size = np.abs(energy.kwh)
    of_intervals = 100 * invented.sum() / energy.active.sum()
    of_energy = 100 * size.sum(where=invented) / (size.sum() or 1)
    worst = (
        energy.connections.select("meter_id")
        .with_columns(invented=invented.sum(axis=1), held=energy.active.sum(axis=1))
        .group_by("meter_id")
        .agg(percent=100 * pl.col("invented").sum() / pl.col("held").sum())
        .filter(pl.col("percent") > limit)
        .sort("percent", "meter_id", descending=[True, False])
    )
    detail = (
        f"{of_intervals:.2f}% of intervals and {of_energy:.2f}% of energy are estimated; "
        f"max_estimated_percent is {rules.max_estimated_percent:g}."
    )
    if worst.height:
        listed = first_few(f"{meter} ({percent:.0f}%)" for meter, percent in worst.iter_rows())
        detail += f" Above max_meter_estimated_percent of {limit:g}: {listed}."
    month_is_within = max(of_intervals, of_energy) <= rules.max_estimated_percent
    return bool(month_is_within and worst.is_empty()), detail


def overdue_verdict(
    overdue: pl.DataFrame, connections: pl.DataFrame, period: Period, rules: Validation
) -> tuple[bool, str]:
    """Return whether the spans with an overdue reading are within their limit, and the figures."""
    if overdue.is_empty():
        return True, "No long reading is overdue."
    profiled = connections.filter(pl.col("profile").is_not_null(), pl.col("kind") != "unmetered")
    held_minutes = int((profiled["stop"] - profiled["first"]).sum()) * period.minutes
    percent = 100 * int((overdue["stop"] - overdue["start"]).sum()) / max(held_minutes, 1)
    meters = overdue["meter_id"].unique(maintain_order=True)
    detail = (
        f"The reading of {first_few(meters, 3)} is overdue, which leaves {percent:.1f}% of the "
        f"profiled meters' time to estimates; max_overdue_percent is {rules.max_overdue_percent:g}."
    )
    return percent <= rules.max_overdue_percent or meters.len() < MIN_OVERDUE_METERS, detail
