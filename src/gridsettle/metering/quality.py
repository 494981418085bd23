"""How good a month's meter data is."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gridsettle.data_contracts.metering import Method
from gridsettle.errors import first_few
from gridsettle.grid.arrays import Flags, Floats
from gridsettle.metering.energy import DEFAULT, METERED, NO_PROFILE, Energy
from gridsettle.metering.findings import Flag
from gridsettle.periods import Period
from gridsettle.site.settings import Validation

# Fewer meters than this without a reading are late readings, and no missing file.
MIN_OVERDUE_METERS = 10


def spikes(energy: Energy, period: Period, rules: Validation) -> list[Flag]:
    """Flag each interval that is far above its connection's 99th percentile."""
    # A peak of a shape is no spike of a meter.
    unshaped = energy.active & (energy.profile == NO_PROFILE)
    size = np.abs(energy.kwh)
    rows = np.flatnonzero(unshaped.any(axis=1) & (size.max(axis=1) > rules.spike_min_kwh))
    size = size[rows]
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


def meter_sums(energy: Energy) -> pl.DataFrame:
    """Return each meter's intervals and kWh of every kind that the month's figures need.

    invented: estimated in a series of intervals. Spreading a measured hour over its quarters
        invents no energy. Nor does a shape, which is the usual state between two readings.
    awaited: estimated by a shape, until a reading arrives.
    at_default: its connections with any kvarh from the default power factor.
    """
    size = np.abs(energy.kwh)

    def count(cells: Flags) -> NDArray[np.int32]:
        return np.asarray(cells.sum(axis=1, dtype=np.int32))

    def kwh(cells: Flags) -> Floats:
        return np.asarray(size.sum(axis=1, where=cells)) if cells.any() else np.zeros(len(size))

    estimated = energy.has_quality("estimated")
    profiled = energy.has_quality("profiled")
    shaped = energy.profile != NO_PROFILE
    invented = (energy.method > Method.spread.value) & ~shaped
    awaited = estimated & shaped
    return (
        energy.connections.select("meter_id")
        .with_columns(
            intervals=count(energy.active),
            measured_intervals=count(energy.has_quality("measured")),
            substituted_intervals=count(energy.has_quality("substituted")),
            estimated_intervals=count(estimated),
            derived_reactive_intervals=count(energy.reactive_method != METERED),
            profiled_intervals=count(profiled),
            invented_intervals=count(invented),
            awaited_intervals=count(awaited),
            at_default=(energy.reactive_method == DEFAULT).any(axis=1).astype(np.int32),
            throughput_kwh=size.sum(axis=1),
            demand_kwh=energy.kwh.clip(0).sum(axis=1),
            generation_kwh=np.abs(energy.kwh.clip(None, 0).sum(axis=1)),
            estimated_kwh=kwh(estimated),
            profiled_kwh=kwh(profiled),
            invented_kwh=kwh(invented),
            awaited_kwh=kwh(awaited),
        )
        .group_by("meter_id", maintain_order=True)
        .sum()
    )


def total(sums: pl.DataFrame, column: str) -> float:
    """Add up a column of `meter_sums`, in an order that does not follow from how they were cut."""
    return float(sums[column].to_numpy().sum())


def data_quality(sums: pl.DataFrame, quarantine: pl.DataFrame, flags: pl.DataFrame) -> pl.DataFrame:
    """Return the rows of metering.data_quality, from those of `meter_sums`."""
    open_rows = quarantine.filter(~pl.col("resolved")).group_by("meter_id").len("quarantined_rows")
    flagged = flags.group_by(meter_id="element_id").len("flags")
    return (
        sums.join(open_rows, on="meter_id", how="left", maintain_order="left")
        .join(flagged, on="meter_id", how="left", maintain_order="left")
        .fill_null(0)
    )


def estimation_verdict(sums: pl.DataFrame, rules: Validation) -> tuple[bool, str]:
    """Return whether what `meter_sums` calls invented is within its limits, and the figures."""
    limit = rules.max_meter_estimated_percent
    of_intervals = 100 * total(sums, "invented_intervals") / total(sums, "intervals")
    of_energy = 100 * total(sums, "invented_kwh") / (total(sums, "throughput_kwh") or 1)
    worst = (
        sums.select("meter_id", percent=100 * pl.col("invented_intervals") / pl.col("intervals"))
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
