"""Count once what several series of a meter say: net beside import, or days beside hours."""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import polars as pl

from gridsettle.data_contracts.deliveries import MAX_INTERVAL_MINUTES
from gridsettle.errors import counted
from gridsettle.periods import MINUTE_US
from gridsettle.readers.coverage import Spans, overlapping
from gridsettle.readers.files import InputFile
from gridsettle.readers.meter.series import (
    NO_DATA,
    Series,
    ask_direction,
    channel_choices,
    leave_out,
)

MAX_SERIES_PER_METER = 200
# Series that repeat each other may differ by rounding: by this share, or by this much energy.
TOLERATED_SHARE = 0.02
TOLERATED_KWH = 1.0

Grade = tuple[bool, bool, bool, float]


@dataclass
class _Candidate:
    """A series with its rows of `VALUES`, and its place in the file's list."""

    index: int
    series: Series
    rows: pl.DataFrame

    @property
    def grade(self) -> Grade:
        """A key by which the series that says most sorts first: short intervals of energy."""
        minutes = self.rows.select(pl.col("minutes").median()).item() or 0
        is_long = minutes > MAX_INTERVAL_MINUTES
        return self.series.is_register, is_long, self.series.is_power, minutes

    @property
    def spans(self) -> Spans:
        """Each row's start and end in minutes. Each read of a register has the span of them all."""
        start = pl.col("interval_start").to_physical() // MINUTE_US
        end = start + pl.col("minutes").fill_null(0)
        if self.series.is_register:
            end = pl.repeat(pl.max_horizontal(start.max(), start.min() + 1), pl.len())
            start = pl.repeat(start.min(), pl.len())
        return self.rows.select(start=start, end=end).to_numpy().astype(np.int64)


def without_repeats(
    file: InputFile, all_series: list[Series], values: pl.DataFrame
) -> tuple[list[Series], pl.DataFrame]:
    """Return the series with their final channels, and the `VALUES` that are not said twice."""
    by_quantity = defaultdict(list)
    for index, series in enumerate(all_series):
        by_quantity[series.meter_id, series.is_reactive].append(index)
    groups = [
        group
        for group in by_quantity.values()
        if _may_clash(file, [all_series[index] for index in group])
    ]
    if not groups:
        return all_series, values

    values = values.with_row_index("place")
    in_groups = pl.col("series").is_in([index for group in groups for index in group])
    is_contested = in_groups & pl.col("interval_start").is_not_null()
    rows = values.filter(is_contested).partition_by("series", as_dict=True)
    pieces = [values.filter(~is_contested)]
    final = list(all_series)
    for group in groups:
        timed = [index for index in group if (index,) in rows]
        kept = _choose(file, [_Candidate(index, final[index], rows[index,]) for index in timed])
        _separate_channels(file, kept)
        for candidate in kept:
            final[candidate.index] = candidate.series
            pieces.append(candidate.rows)
    return final, pl.concat(pieces).sort("place").drop("place")


def _may_clash(file: InputFile, group: list[Series]) -> bool:
    """Return whether a meter's active or reactive series need a closer look."""
    if len(group) > MAX_SERIES_PER_METER:
        raise file.error(f"A meter has more than {MAX_SERIES_PER_METER} series.", "Split it.")
    return any(series.channel == "total" for series in group) or any(
        _can_repeat(first, second) or _share_channel(first, second)
        for first, second in combinations(group, 2)
    )


def _are_one(first: Series, second: Series) -> bool:
    """Return whether two are pieces of one series. The rules of revisions decide between those."""
    return first.name == second.name and first.is_power == second.is_power


def _share_channel(first: Series, second: Series) -> bool:
    return first.channel == second.channel and not _are_one(first, second)


def _can_repeat(first: Series, second: Series) -> bool:
    """Return whether two series would count the same energy, at a time that both cover."""
    if first.element != second.element or _are_one(first, second):
        return False
    if first.split == second.split and first.part != second.part:
        return False
    return {first.direction, second.direction} != {"import", "export"}


def _choose(file: InputFile, candidates: list[_Candidate]) -> list[_Candidate]:
    """Return the candidates that count, each without the rows that a better one covers."""
    net_leads = _net_leads(candidates)

    def rank(candidate: _Candidate) -> tuple[bool, bool, Grade, bool]:
        series = candidate.series
        is_net = series.channel == "net"
        return series.channel == "total", is_net != net_leads, candidate.grade, bool(series.split)

    kept: list[_Candidate] = []
    for candidate in sorted(candidates, key=rank):
        better = [other for other in kept if _can_repeat(candidate.series, other.series)]
        if better:
            candidate.rows = _uncovered_rows(file, candidate, better)
        if candidate.rows.is_empty():
            continue
        if candidate.series.channel == "total":
            row = candidate.rows["source_row"][0]
            ask_direction(file, candidate.series, "it adds up both directions", row)
        else:
            kept.append(candidate)
    return kept


def _net_leads(candidates: list[_Candidate]) -> bool:
    """Return whether net is the better account: as fine as any, and finer than one direction."""
    best: dict[str, Grade] = {}
    for candidate in sorted(candidates, key=lambda candidate: candidate.grade):
        best.setdefault(candidate.series.direction, candidate.grade)
    directions = [best[direction] for direction in ("import", "export") if direction in best]
    if "net" not in best or any(grade < best["net"] for grade in directions):
        return False
    return len(directions) < 2 or best["net"] < max(directions)


def _uncovered_rows(
    file: InputFile, candidate: _Candidate, better: list[_Candidate]
) -> pl.DataFrame:
    """Return the rows that no better series overlaps, and account for the others."""
    spans = candidate.spans
    covered_by = [(other, overlapping(spans, other.spans)) for other in better]
    rivals = [other for other, covered in covered_by if covered.any()]
    if not rivals:
        return candidate.rows
    is_repeat = pl.Series(np.any([covered for _, covered in covered_by], axis=0))
    _require_agreement(file, candidate, rivals)
    names = " and ".join(dict.fromkeys(rival.series.name for rival in rivals))
    if is_repeat.all():
        leave_out(file, candidate.series, f"the same time is covered by {names}")
    else:
        file.notes.append(
            f"The {candidate.series.title} is not used where {names} covers the same time: "
            f"{counted(int(is_repeat.sum()), 'value')}."
        )
    return candidate.rows.filter(~is_repeat)


def _require_agreement(file: InputFile, candidate: _Candidate, rivals: list[_Candidate]) -> None:
    """Ask which is right, if a series and those that replace it give different energy."""
    series = candidate.series
    if any(each.series.is_register or each.series.is_power for each in [candidate, *rivals]):
        return
    is_beside_net = any(rival.series.channel == "net" for rival in rivals)
    # A part, or one direction, is not meant to equal the whole.
    if series.split or (is_beside_net and series.channel != "net"):
        return
    own = _usable(candidate)
    spans = own.spans
    length = spans[:, 1] - spans[:, 0]
    theirs_kwh = np.zeros(len(spans))
    covered_minutes = np.zeros(len(spans))
    for rival in map(_usable, rivals):
        rival_kwh, minutes = _within(spans, rival)
        is_deducted = series.channel == "net" and rival.series.direction == "export"
        theirs_kwh += -rival_kwh if is_deducted else rival_kwh
        covered_minutes = np.maximum(covered_minutes, minutes)
    comparable = covered_minutes == length
    own_kwh = own.rows["energy"].to_numpy()[comparable]
    theirs_total = theirs_kwh[comparable].sum()
    tolerance = max(TOLERATED_KWH, TOLERATED_SHARE * np.abs(own_kwh).sum())
    if abs(own_kwh.sum() - theirs_total) <= tolerance:
        return
    choices = [channel_choices(each.series, "ignore")[0] for each in [candidate, *rivals]]
    if series.direction in ("import", "export"):
        choices += channel_choices(series, f"{series.direction}:2")
    file.ask(
        f"The {series.title} adds up to {own_kwh.sum():,.6g} where "
        f"{' and '.join(rival.series.name for rival in rivals)} gives {theirs_total:,.6g}.",
        *dict.fromkeys(choices),
        row=candidate.rows["source_row"][0],
    )


def _usable(candidate: _Candidate) -> _Candidate:
    """Return a candidate with one number for each time, in order. Only net keeps its sign."""
    energy = pl.col("energy")
    rows = (
        candidate.rows.filter(energy.is_finite(), pl.col("method") != NO_DATA)
        .sort("interval_start", "updated_at", maintain_order=True)
        .unique("interval_start", keep="last", maintain_order=True)
        .with_columns(energy if candidate.series.channel == "net" else energy.abs())
    )
    return replace(candidate, rows=rows)


def _within(spans: Spans, rival: _Candidate) -> tuple[np.ndarray, np.ndarray]:
    """Return the energy and the minutes of the rival's rows that start within each span."""
    theirs = rival.spans
    first = np.searchsorted(theirs[:, 0], spans[:, 0])
    stop = np.searchsorted(theirs[:, 0], spans[:, 1])
    energy = np.concatenate([[0], np.cumsum(rival.rows["energy"].to_numpy())])
    minutes = np.concatenate([[0], np.cumsum(theirs[:, 1] - theirs[:, 0])])
    return energy[stop] - energy[first], minutes[stop] - minutes[first]


def _separate_channels(file: InputFile, kept: list[_Candidate]) -> None:
    """Give parts that add up a channel each. On one channel they would be taken for revisions."""
    spans = {candidate.index: candidate.spans for candidate in kept}
    clashes = [
        (first, second)
        for first, second in combinations(kept, 2)
        if _share_channel(first.series, second.series)
        and overlapping(spans[first.index], spans[second.index]).any()
    ]
    for first, second in clashes:
        if first.series.split and second.series.split and first.series.channel != "net":
            for candidate in (first, second):
                series = candidate.series
                candidate.series = replace(series, channel=f"{series.direction}:{series.part}")
        else:
            file.ask(
                f"The {second.series.title} and {first.series.name} are both "
                f"{first.series.channel}, for the same time.",
                *channel_choices(second.series, "import:2", "export:2", "ignore"),
                row=second.rows["source_row"][0],
            )
