"""Irregular SCADA samples as one value for each settlement interval."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Floats
from gridsettle.metering.connections import valid_in
from gridsettle.metering.findings import Flag, interval_starts
from gridsettle.periods import Period
from gridsettle.site.settings import Validation

POWER = {"w": ("MW", 1e-6), "kw": ("MW", 1e-3), "mw": ("MW", 1.0)}
VOLTAGE = {"v": ("kV", 1e-3), "kv": ("kV", 1.0), "pu": ("pu", 1.0)}
# For each kind of point, the units that it may come in: the stored unit, and the factor to it.
UNITS: dict[str, dict[str, tuple[str | None, float]]] = {
    "supply_power": {**POWER},
    "meter_power": {**POWER},
    "branch_power": {**POWER},
    "branch_reactive_power": {"var": ("Mvar", 1e-6), "kvar": ("Mvar", 1e-3), "mvar": ("Mvar", 1.0)},
    "branch_current": {"a": ("A", 1.0), "ka": ("A", 1e3)},
    "supply_voltage": {**VOLTAGE},
    "bus_voltage": {**VOLTAGE},
    "switch_state": {"": (None, 1.0), "double_point": (None, 1.0)},
    "tap_position": {"": (None, 1.0)},
}
KNOWN_UNITS = {unit for units in UNITS.values() for unit in units} - {""}
STATES = ("switch_state", "tap_position")


@dataclass(frozen=True)
class Tag:
    """A row of scada_tags.csv, which holds in a month's intervals from `first` to `stop`."""

    tag: str
    measures: str
    element_id: str
    unit: str
    scale: float
    stale_after_s: float
    first: int
    stop: int

    @property
    def is_state(self) -> bool:
        """Whether the point is a switch or a tap, which reports only when it changes."""
        return self.measures in STATES


def tags_in(records: pl.DataFrame, period: Period, rules: Validation) -> list[Tag]:
    """Return the points that hold in a period, by tag. Refuse a wrong unit or a repeat."""
    tags = []
    seen: dict[object, int] = {}
    for row in valid_in(records, period).iter_rows(named=True):
        where = f"scada_tags.csv, row {row['source_row']}"
        unit = _unit_word(row["unit"])
        if unit not in UNITS[row["measures"]]:
            choices = ", ".join(choice or "blank" for choice in UNITS[row["measures"]])
            raise SettlementError(
                f"A {row['measures']} point cannot have the unit '{row['unit'] or ''}'.",
                f"Use one of: {choices}.",
                where,
            )
        for key in (row["tag"], (row["measures"], row["element_id"])):
            if seen.setdefault(key, row["source_row"]) != row["source_row"]:
                raise SettlementError(
                    f"It repeats the tag, or the measurement, of row {seen[key]}.",
                    "Keep one for any one month.",
                    where,
                )
        usual = np.inf if row["measures"] in STATES else rules.scada_stale_after_minutes
        stale_s = 60 * (row["stale_after_minutes"] or usual)
        tags.append(
            Tag(
                tag=row["tag"],
                measures=row["measures"],
                element_id=row["element_id"],
                unit=unit,
                scale=row["scale"] or 1,
                stale_after_s=stale_s,
                first=row["first"],
                stop=row["stop"],
            )
        )
    return sorted(tags, key=lambda tag: tag.tag)


def refuse_other_units(samples: pl.DataFrame, tags: Sequence[Tag], names: Sequence[str]) -> None:
    """Refuse samples in another unit than scada_tags.csv gives, with or without its scale."""
    by_name = {tag.tag: tag for tag in tags}
    stated = samples.drop_nulls("unit").unique(["tag", "unit"], keep="first", maintain_order=True)
    for row in stated.iter_rows(named=True):
        tag = by_name[row["tag"]]
        word = _unit_word(row["unit"])
        if tag.is_state or word == tag.unit or word not in KNOWN_UNITS:
            continue
        stored, factor = UNITS[tag.measures][tag.unit]
        own_stored, own_factor = UNITS[tag.measures].get(word, (None, 0.0))
        if own_stored != stored or not np.isclose(own_factor, abs(tag.scale) * factor, atol=0):
            raise SettlementError(
                f"It gives {tag.tag} in {row['unit']}, and scada_tags.csv gives it in {tag.unit}.",
                "Correct the one that is wrong, or list the file's column of units under `ignore`.",
                f"{names[row['file_rank']]}, row {row['source_row']}",
            )


def _unit_word(unit: str | None) -> str:
    return (unit or "").lower().replace(".", "").strip("-")


def revised_samples(samples: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return one sample for each tag and time, in order, and the conflicts to quarantine.

    The later file wins. Rows of one file that disagree make a bad sample.
    """
    moment = ("tag", "interval_start")
    content = pl.struct("value", "state")
    repeated = pl.struct(moment).is_duplicated()
    rivals = (
        samples.filter(repeated)
        .filter(pl.col("file_rank") == pl.col("file_rank").max().over(moment))
        .with_columns(clash=content.n_unique().over(moment) > 1)
    )
    rows = pl.col("source_row").sort().cast(pl.String).str.join(" and ").over(moment)
    conflicts = rivals.filter("clash").with_columns(
        meter_id="tag",
        reason=pl.lit("conflict"),
        detail=pl.format("Rows {} disagree. Neither is used.", rows),
    )
    settled = rivals.unique(moment, keep="first", maintain_order=True).with_columns(
        pl.when(~pl.col("clash")).then(pl.col("value", "state"))
    )
    return pl.concat([samples.filter(~repeated), settled.drop("clash")]).sort(moment), conflicts


def interval_values(
    tag: Tag, samples: pl.DataFrame, period: Period, rules: Validation
) -> tuple[pl.DataFrame, list[Flag]]:
    """Return a point's rows of metering.scada_intervals, and a flag if any lacks samples.

    `samples` are in order of time. One holds until the next, or until it is stale. A state also
    outlasts bad samples. A tap takes the position that it held longest, and all else its mean.
    """
    seconds = samples["interval_start"].dt.epoch("us").to_numpy() / 1e6 - period.start.timestamp()
    values = _values(tag, samples)
    good = ~np.isnan(values)

    def share(weights: Any, keep: Any = slice(None)) -> Floats:
        """Return each interval's time-weighted mean of `weights`, over the samples in `keep`."""
        return _time_share(
            seconds[keep], np.asarray(weights, float)[keep], tag.stale_after_s, period
        )

    coverage = share(good)
    held = share(good, good) if tag.is_state else coverage
    with np.errstate(invalid="ignore", divide="ignore"):
        if tag.measures == "tap_position" and good.any():
            positions = np.unique(values[good])
            time_held = [share(values == position, good) for position in positions]
            mean = positions[np.argmax(time_held, axis=0)]
        else:
            mean = share(np.nan_to_num(values), good if tag.is_state else slice(None)) / held
    least = rules.scada_min_coverage_percent / 100 - 1e-9
    valid = np.zeros(period.count, bool)
    valid[tag.first : tag.stop] = True
    frame = pl.DataFrame({"interval_start": interval_starts(period)}).with_columns(
        tag=pl.lit(tag.tag),
        measures=pl.lit(tag.measures),
        element_id=pl.lit(tag.element_id),
        value=pl.Series(np.where(valid & (held >= least), mean, np.nan).round(9)).fill_nan(None),
        unit=pl.lit(UNITS[tag.measures][tag.unit][0], pl.String),
        coverage_percent=(100 * coverage).round(6),
    )
    lacking = np.flatnonzero(valid & (coverage < least))
    if not lacking.size:
        return frame, []
    detail = f"{lacking.size:,} of {period.count:,} intervals have too few good, fresh samples."
    return frame, [("scada_missing", tag.tag, period.instant(lacking[0]), detail)]


def _values(tag: Tag, samples: pl.DataFrame) -> Floats:
    """Return each sample in the stored unit; NaN if it is bad. A closed switch is 1."""
    values: Floats = samples["value"].to_numpy() * tag.scale * UNITS[tag.measures][tag.unit][1]
    if tag.measures == "tap_position":
        return values.round()
    if tag.measures != "switch_state":
        return values
    if tag.unit == "double_point":  # 0 is in transit and 3 is faulty
        values = np.select([values == 1, values == 2], [0.0, 1.0], np.nan)
    elif (odd := values[~np.isnan(values) & (values != 0) & (values != 1)]).size:
        raise SettlementError(
            f"The switch point {tag.tag} has the value {odd[0]:g}, which is neither 0 nor 1.",
            "If 1 is open and 2 is closed, give it the unit double_point.",
            "scada_tags.csv",
        )
    return np.where(np.isnan(values), samples["state"].cast(pl.Float64).to_numpy(), values)


def _time_share(seconds: Floats, weights: Floats, stale_after_s: float, period: Period) -> Floats:
    """Return the mean over each interval of a step function that is 0 where no sample holds.

    Each sample starts at `seconds` after the period's start, and has its weight.
    """
    step = period.minutes * 60
    edges = np.arange(period.count + 1) * float(step)
    if not seconds.size:
        return np.zeros(period.count)
    expiry = seconds + stale_after_s
    cuts = np.unique(np.clip(np.concatenate([edges, seconds, expiry]), 0, edges[-1]))
    sample = np.searchsorted(seconds, cuts[:-1], side="right") - 1
    holding = (sample >= 0) & (cuts[:-1] < expiry[sample])
    area = np.where(holding, weights[sample], 0) * np.diff(cuts)
    return np.bincount((cuts[:-1] // step).astype(int), area, period.count) / step
