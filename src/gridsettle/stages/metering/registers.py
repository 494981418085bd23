"""The steps between a month's register reads, worked out by batches of meters."""

from collections import defaultdict
from dataclasses import dataclass

import polars as pl

from gridsettle.data_contracts.base import INSTANT
from gridsettle.data_contracts.deliveries import MAX_INTERVAL_MINUTES, Schema
from gridsettle.digests import joined_digest
from gridsettle.engine.deliveries import Selection
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.snapshot import Snapshot
from gridsettle.engine.stage import frame_digest
from gridsettle.metering.batches import PieceIndex, StoredRange
from gridsettle.metering.cumulative_reads import NO_LEAPS, register_energy
from gridsettle.metering.findings import Flag, MixedPiece, file_name, flag_rows
from gridsettle.metering.long_readings import VERDICT
from gridsettle.metering.shapes import Shapes
from gridsettle.periods import Period
from gridsettle.stages.metering.remembered import Kept, contents, memo_name, remembered
from gridsettle.warehouse.store import Store

BATCH_READS = 500_000
READ_AT_ANY_LENGTH = pl.col("profile").is_not_null() | pl.col("kind").is_in(["supply", "unmetered"])
LOSERS: Schema = {
    "meter_id": pl.String,
    "channel": pl.String,
    "interval_start": INSTANT,
    "minutes": pl.Int32,
    "value": pl.Float64,
    "unit": pl.String,
    "file_rank": pl.Int32,
    "source_row": pl.UInt32,
    **VERDICT,
}
# A month lists these flags first, and then its rollovers and resets.
FLAG_ORDER = {"register_dropout": -2, "register_stray": -1}


def meters_with_long_steps(snapshot: Snapshot) -> pl.Series:
    """Return the meters whose register steps of over an hour are long readings, in order.

    A profile that names no shape may be the site's own remark, so that meter is not among them.
    """
    shapes = Shapes(snapshot.settings, lambda: snapshot.profiles)
    meters = snapshot.meters.filter(READ_AT_ANY_LENGTH)
    profile = pl.col("profile").str.to_lowercase()
    names = meters.select(profile.drop_nulls().unique()).to_series()
    known = profile.is_in([name for name in names if shapes.knows(name)])
    chosen = meters.filter(known | pl.col("kind").is_in(["supply", "unmetered"]))
    return chosen["meter_id"].unique().sort()


def long_step_meters(inputs: MonthInputs) -> pl.Series:
    """Return `meters_with_long_steps`, for `MonthInputs.once`."""
    return meters_with_long_steps(inputs.snapshot)


@dataclass(frozen=True)
class MonthRegisters:
    """What a month's registers give. Every rank is a place in `names`, the month's files.

    steps: the files of the steps that count as interval readings, in order of meter.
    edges_digest: a hash of the steps at the month's edges, which other months' reads may move.
    losers, leaps: as in `RegisterEnergy`, in order of meter.
    """

    names: list[str]
    steps: list[MixedPiece]
    edges_digest: str
    losers: pl.DataFrame
    leaps: pl.DataFrame
    flags: list[Flag]


def month_registers(inputs: MonthInputs) -> MonthRegisters:
    """Return the month's register energy. A month around may hold its first or last read."""
    names = inputs.deliveries("meter").names
    no_losers = pl.DataFrame(schema=LOSERS)
    if not inputs.inbox.select("meter", [inputs.month], "registers").parts:
        return MonthRegisters(names, [], "", no_losers, NO_LEAPS, [])
    months = [inputs.month.plus(step) for step in (-1, 0, 1)]
    around = inputs.deliveries("meter", months)
    dials = inputs.deliveries("meter", months, "registers")
    long = inputs.once(long_step_meters)
    memo = memo_name(inputs, __name__, contents(dials), frame_digest(long.to_frame()))
    what = f"the energy of {inputs.month}'s registers"
    kept = remembered(inputs, memo, what, lambda: _all_steps(inputs, dials))

    # Ranks are renumbered among the files that count, so that others cannot disturb them.
    used = {*names, *kept.facts["files"]}
    names = [name for name in around.names if name in used]
    ranks = [names.index(name) if name in used else None for name in dials.names]
    renumber = pl.col(r"^(file|rival)_rank$").replace_strict(
        dict(enumerate(ranks)), default=None, return_dtype=pl.Int32
    )
    store = inputs.snapshot.store

    def table(name: str, nothing: pl.DataFrame) -> pl.DataFrame:
        return store.get(kept.tables[name]) if name in kept.tables else nothing

    flags = table("flags", flag_rows([])).rows()
    return MonthRegisters(
        names,
        [MixedPiece(ranks, store.table(sha256)) for sha256 in kept.tables.get("steps", ())],
        kept.facts["edges"],
        table("losers", no_losers).with_columns(renumber),
        table("leaps", NO_LEAPS).with_columns(renumber),
        sorted(flags, key=lambda flag: FLAG_ORDER.get(flag[0], 0)),
    )


@dataclass(frozen=True)
class _Batch:
    """Some meters' reads around a month, and those of the meters whose long steps are readings."""

    dials: StoredRange
    long_step_meters: pl.Series
    period: Period


@dataclass(frozen=True)
class _Steps:
    """A batch's tables that have rows, its steps at the month's edges, and the files it uses."""

    tables: dict[str, str]
    edges: pl.DataFrame
    ranks: set[int]


def _all_steps(inputs: MonthInputs, dials: Selection) -> Kept:
    """Store every batch's steps, losers, leaps and flags, ranked among the files of `dials`."""
    index = PieceIndex(dials.pieces("registers"))
    long = inputs.once(long_step_meters)
    batches = (
        _Batch(stored, stored.meters.among(long), inputs.period)
        for stored in index.cut(inputs.snapshot.meters["meter_id"], BATCH_READS, BATCH_READS)
    )
    tables = defaultdict(list)
    ranks: set[int] = set()
    edges = []
    for steps in inputs.inbox.executor.map(_steps_of, batches):
        for name, sha256 in steps.tables.items():
            tables[name].append(sha256)
        ranks |= steps.ranks
        named = steps.edges.with_columns(file_rank=file_name("file_rank", dials.names))
        edges.append(named.write_csv(include_header=False))
    files = [dials.names[rank] for rank in sorted(ranks)]
    return Kept(dict(tables), {"files": files, "edges": joined_digest(edges)})


def _steps_of(store: Store, batch: _Batch) -> _Steps:
    """Turn a batch's reads into steps, and store those that count as interval readings."""
    period = batch.period
    energy = register_energy(batch.dials.scan().collect(), period, store.scratch)
    has_long_steps = pl.col("meter_id").is_in(batch.long_step_meters.implode())
    is_interval = ~(has_long_steps & (pl.col("minutes") > MAX_INTERVAL_MINUTES))
    steps = energy.readings.filter(is_interval)
    leaps = energy.leaps.filter(is_interval)
    # The flags of meters with long steps come with those, from all of their reads.
    flags = flag_rows(energy.flags).filter(
        ~pl.col("element_id").is_in(batch.long_step_meters.implode())
    )
    frames = {"steps": steps, "leaps": leaps, "flags": flags}
    if energy.losers.height:
        losers = energy.losers.with_columns(minutes=None).select(*LOSERS).cast(pl.Schema(LOSERS))
        frames["losers"] = losers.sort(pl.all())
    start = pl.col("interval_start")
    at_edge = (start <= period.start) | (start + pl.duration(minutes="minutes") >= period.end)
    return _Steps(
        {name: store.put(frame) for name, frame in frames.items() if frame.height},
        steps.filter(at_edge),
        {*steps["file_rank"].unique(), *leaps["file_rank"]},
    )
