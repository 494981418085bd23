"""How good a month's meter data is."""

import numpy as np
import polars as pl

from gridsettle.data_contracts.metering import Method
from gridsettle.errors import first_few
from gridsettle.metering.energy import METERED, Energy
from gridsettle.metering.findings import Flag
from gridsettle.periods import Period
from gridsettle.site.settings import Validation


def energy_flags(energy: Energy, period: Period, rules: Validation) -> list[Flag]:
    size = np.abs(energy.kwh)
    # The 99th percentile of a month is its eighth highest hour, so a few spikes do not lift it.
    highest = np.sort(size, axis=1)
    rank = np.ceil(energy.active.sum(axis=1) / 100).astype(int)
    usual = highest[np.arange(len(size)), -np.maximum(rank, 2)][:, None]
    spikes = (size > rules.spike_factor * usual) & (size > usual + rules.spike_min_kwh)
    meters = energy.connections["meter_id"]
    flags: list[Flag] = [
        (
            "spike",
            meters[int(connection)],
            period.instant(slot),
            f"{energy.kwh[connection, slot]:g} kWh, where 99% of its intervals are within "
            f"{usual[connection, 0]:g}.",
        )
        for connection, slot in zip(*np.nonzero(spikes), strict=True)
    ]
    withdrawn = energy.kwh.sum(axis=1)
    suspect = (energy.connections["kind"] == "generator").to_numpy() & (energy.kwh.min(axis=1) >= 0)
    return flags + [
        (
            "never_injects",
            meters[int(connection)],
            None,
            f"It withdrew {withdrawn[connection]:g} kWh. Is the sign right?",
        )
        for connection in np.flatnonzero(suspect & (withdrawn > 0))
    ]


def data_quality(energy: Energy, quarantine: pl.DataFrame, flags: pl.DataFrame) -> pl.DataFrame:
    size, estimated = np.abs(energy.kwh), energy.has_quality("estimated")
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
    """Spreading a measured hour over its quarters invents no energy, so it does not count."""
    limit = rules.max_meter_estimated_percent
    invented = energy.method > Method.spread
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
    return bool(
        max(of_intervals, of_energy) <= rules.max_estimated_percent and not worst.height
    ), detail
