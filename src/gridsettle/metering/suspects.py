"""Meters whose month looks misread, and which of them are material enough to stop its issue."""

from dataclasses import dataclass
from functools import cached_property

import polars as pl

from gridsettle.data_contracts.deliveries import Schema
from gridsettle.grid.arrays import Floats
from gridsettle.metering.totals import levels
from gridsettle.periods import Period
from gridsettle.site.settings import Validation

HOURS_IN_YEAR = 8766
# stake_kwh: by how much the month's energy is wrong, if the suspicion is right.
# excused: it has an ordinary explanation, unless much of its file is like it.
# idle_kwh: if not null, it is also excused if so much in a month is as little as standby.
SUSPECTS: Schema = {
    "meter_id": pl.String,
    "source_file": pl.String,
    "stake_kwh": pl.Float64,
    "excused": pl.Boolean,
    "idle_kwh": pl.Float64,
    "detail": pl.String,
}
NO_SUSPECTS = pl.DataFrame(schema=SUSPECTS)
# The suspects of a file count as one if they are this many, and this much of its meters.
MIN_FILE_SUSPECTS = 5
MIN_FILE_SHARE = 1 / 3


@dataclass(frozen=True, eq=False)
class MonthEvidence:
    """What some of a month's meters are judged by. They are all billed by readings.

    meters: for each, its kind, annual_kwh, held_hours in the month, and `changed_hands`, which is
        true if it began, ended or went to another account in this month or the one before.
    totals, totals_before: `TOTALS` of the month and of the one before.
    long_readings: those of kWh in all months, after revisions, each with its source_file.
    """

    period: Period
    rules: Validation
    meters: pl.DataFrame
    totals: pl.DataFrame
    totals_before: pl.DataFrame
    long_readings: pl.DataFrame

    @cached_property
    def compared(self) -> pl.DataFrame:
        """`meters` with their `levels`, and those of the month before as hours_before and so on."""
        before = levels(self.totals_before).rename(
            lambda name: name if name == "meter_id" else f"{name}_before"
        )
        with_levels = self.meters.join(levels(self.totals), on="meter_id", how="left")
        return with_levels.join(before, on="meter_id", how="left").sort("meter_id")

    @property
    def expected_kwh(self) -> Floats:
        """About what each meter withdraws and injects in the month, read yet or not."""
        kw = pl.coalesce("kw", "kw_before", pl.col("annual_kwh").abs() / HOURS_IN_YEAR)
        return self.compared.select((kw * pl.col("held_hours")).fill_null(0)).to_series().to_numpy()

    @property
    def file_sizes(self) -> pl.DataFrame:
        """How many of the `meters` each source_file gives."""
        return self.totals.group_by("source_file").agg(meters=pl.col("meter_id").n_unique())


@dataclass(frozen=True, eq=False)
class MonthScale:
    """What a suspect is held against: the `expected_kwh` and `file_sizes` of all meters."""

    kwh: float
    file_sizes: pl.DataFrame


def as_suspects(frame: pl.DataFrame, **columns: pl.Expr | str | bool) -> pl.DataFrame:
    """Return `SUSPECTS` from a frame, given the columns that it lacks. idle_kwh may be left out."""
    rows = frame.with_columns(idle_kwh=None).with_columns(**columns)
    return rows.select(pl.col(name).cast(dtype) for name, dtype in SUSPECTS.items())


def about(number: pl.Expr) -> pl.Expr:
    """Return a number as text of three digits, so that a small correction does not change it."""
    return number.round_sig_figs(3).map_elements("{:,.12g}".format, pl.String)


def with_materiality(suspects: pl.DataFrame, scale: MonthScale, rules: Validation) -> pl.DataFrame:
    """Add `blocks` to one check's suspects, and put those first, from the highest stake down.

    A suspect is material alone, with the many others of its file, or with all the others.
    """
    if suspects.is_empty():
        return suspects.with_columns(blocks=False)
    material_kwh = max(scale.kwh * rules.material_percent / 100, rules.material_kwh)
    material_total_kwh = scale.kwh * rules.material_total_percent / 100
    stake = pl.col("stake_kwh")
    is_standby = pl.col("idle_kwh") <= scale.kwh * rules.standby_percent / 100
    counts = ~(pl.col("excused") | is_standby.fill_null(False))

    in_file = pl.col("meter_id").n_unique().over("source_file")
    is_much_of_file = in_file >= (MIN_FILE_SHARE * pl.col("meters")).clip(MIN_FILE_SUSPECTS)

    alone = counts & (stake >= material_kwh)
    with_file = is_much_of_file & (stake.sum().over("source_file") >= material_kwh)
    # One large fault must not make every small suspect beside it an alarm.
    rest_kwh = stake.filter(counts, ~pl.col("blocks")).sum()
    return (
        suspects.filter(stake > 0)
        .sort(pl.all())  # so that the sums do not depend on how the meters were cut
        .join(scale.file_sizes, on="source_file", how="left", maintain_order="left")
        .with_columns(blocks=alone | with_file)
        .with_columns(blocks=pl.col("blocks") | (counts & (rest_kwh >= material_total_kwh)))
        .drop("meters")
        .sort("blocks", "stake_kwh", "meter_id", "detail", descending=[True, True, False, False])
    )
