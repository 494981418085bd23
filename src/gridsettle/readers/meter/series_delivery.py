"""Turn the series of a market format into readings, registers and rejects."""

from collections import defaultdict

import polars as pl

from gridsettle.data_contracts.deliveries import Delivery
from gridsettle.readers.contradictions import selection
from gridsettle.readers.coverage import YEARS
from gridsettle.readers.files import InputFile
from gridsettle.readers.meter.energy import meter_delivery
from gridsettle.readers.meter.repeated_series import without_repeats
from gridsettle.readers.meter.series import NO_DATA, Series
from gridsettle.readers.tabular.rejects import Rule, judged
from gridsettle.readers.tabular.words import shown_unit

TRAITS = {"meter_id": pl.String, "channel": pl.String, "reactive": pl.Boolean, "dial": pl.Boolean}


def series_delivery(
    file: InputFile,
    all_series: list[Series],
    values: pl.DataFrame,
    rejects: pl.DataFrame | None = None,
) -> Delivery:
    """Account for the series that are used, and return what they hold.

    values: the columns of `VALUES`.
    rejects: rows that the reader has set aside already, with the columns of `REJECTS`.
    """
    selection(file, {})
    start = pl.col("interval_start")
    values = values.with_columns(
        pl.when(start.dt.year().is_between(YEARS[0], YEARS[-1])).then(start)
    )
    all_series, values = without_repeats(file, all_series, values)
    _account(file, all_series, values)

    traits = pl.DataFrame(
        [(each.meter_id, each.channel, each.is_reactive, each.is_register) for each in all_series],
        TRAITS,
        orient="row",
    )
    frame = values.hstack(traits[values["series"]]).with_columns(
        kwh=pl.when(~pl.col("reactive")).then("energy"),
        kvarh=pl.when("reactive").then("energy"),
    )
    no_data = Rule(pl.col("method") == NO_DATA, "no_value", "Its quality says that it has no data.")
    found = defaultdict(list)
    for (cumulative,), rows in frame.partition_by("dial", as_dict=True).items():
        delivered = meter_delivery(judged(rows, [no_data]), file.timezone, cumulative=cumulative)
        for kind, piece in delivered.items():
            found[kind].append(piece)
    if rejects is not None and rejects.height:
        found["rejects"].append(rejects)
    return {kind: pl.concat(pieces) for kind, pieces in found.items()}


def _account(file: InputFile, all_series: list[Series], values: pl.DataFrame) -> None:
    """Say of each series that has values how it is read."""
    lengths = values.group_by("series").agg(
        shortest=pl.col("minutes").min(), longest=pl.col("minutes").max()
    )
    for index, shortest, longest in lengths.sort("series").iter_rows():
        series = all_series[index]
        length = f"{shortest} minutes" if shortest == longest else f"{shortest}-{longest} minutes"
        timing = "register reads" if series.is_register else length
        file.used(
            series.label, f"{series.channel}, {shown_unit(series.unit)}, {timing}, {series.zone}"
        )
    # Each message or record of a kind has accounted for itself.
    file.account.entries[:] = dict.fromkeys(file.account.entries)
    file.notes[:] = dict.fromkeys(file.notes)
