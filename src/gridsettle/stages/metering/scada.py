"""Stage: SCADA samples as interval values."""

import polars as pl

from gridsettle.data_contracts.deliveries import SAMPLES
from gridsettle.data_contracts.metering import Flags, Quarantine, ScadaIntervals
from gridsettle.digests import digest
from gridsettle.engine.code_version import READING
from gridsettle.engine.runner import MonthRun, Output, Stage, frame_digest
from gridsettle.errors import SettlementError
from gridsettle.metering.findings import flag_rows, quarantine_rows, quarantine_summary, read_pieces
from gridsettle.metering.scada import interval_values, revised_samples

COLUMNS = ["tag", "interval_start", "value", "state"]
GOOD = pl.col("value").is_not_null() | pl.col("state").is_not_null()


def _carried_in(run: MonthRun) -> pl.DataFrame:
    """The samples that still hold as the month begins. A switch may not have moved for years."""
    start = run.period.start
    opening = read_pieces(run.deliveries("scada").pieces("samples"), "samples")
    fresh = set(opening.filter(GOOD, pl.col("interval_start") == start).collect()["tag"])
    wanted = {tag.tag: tag for tag in run.tags if tag.tag not in fresh}
    carried = [pl.DataFrame(schema=SAMPLES).select(COLUMNS)]
    for month in reversed([month for month in run.inbox.months("scada") if month < run.month]):
        age_s = (start - run.snapshot.settings.period(month).end).total_seconds()
        wanted = {name: tag for name, tag in wanted.items() if tag.stale_after_s > age_s}
        if not wanted:
            break
        samples = read_pieces(
            run.deliveries("scada", [month], "samples").pieces("samples"), "samples"
        )
        revised, _ = revised_samples(samples.filter(pl.col("tag").is_in(list(wanted))).collect())
        last_good = revised.filter(GOOD).unique("tag", keep="last")
        limit_s = pl.col("tag").replace_strict(
            {n: t.stale_after_s for n, t in wanted.items()}, return_dtype=pl.Float64
        )
        holding = (pl.lit(start) - pl.col("interval_start")).dt.total_seconds() < limit_s
        carried += [
            rows.filter(holding).select(COLUMNS)
            for rows in (last_good, revised.unique("tag", keep="last"))
        ]
        wanted = {name: tag for name, tag in wanted.items() if name not in last_good["tag"]}
    return pl.concat(carried).unique().sort("tag", "interval_start")


def _sources(run: MonthRun) -> dict[str, str]:
    return {
        **run.deliveries("scada").sources("SCADA", run.month),
        "SCADA carried in from earlier months": frame_digest(run.once(_carried_in)),
        "SCADA tags": digest(run.tags, run.snapshot.settings.validation.scada_min_coverage_percent),
        "SCADA meters": digest(_unknown_meters(run)),
    }


def _unknown_meters(run: MonthRun) -> list[str]:
    on_meters = {tag.element_id for tag in run.tags if tag.measures == "meter_power"}
    return sorted(on_meters - set(run.snapshot.meters["meter_id"]))


def _compute(run: MonthRun) -> Output:
    own, tags = run.deliveries("scada"), run.tags
    if unknown := _unknown_meters(run):
        raise SettlementError(
            f"A point measures meter {unknown[0]}, which meters.csv does not have.",
            "Correct its element_id.",
            "scada_tags.csv",
        )
    delivered = read_pieces(own.pieces("samples"), "samples").collect()
    registered = pl.col("tag").is_in([tag.tag for tag in tags])
    samples, conflicts = revised_samples(delivered.filter(registered))
    strangers = (
        delivered.filter(~registered)
        .group_by("file_rank", meter_id="tag")
        .agg(
            pl.col("source_row", "interval_start").first(),
            reason=pl.lit("unregistered"),
            detail=pl.format(
                "The first of {} samples of a tag that scada_tags.csv lacks.", pl.len()
            ),
        )
    )
    rejects = read_pieces(own.pieces("rejects"), "rejects").collect()
    quarantine = quarantine_rows([rejects, conflicts, strangers], own.names)

    samples = pl.concat([run.once(_carried_in), samples.select(COLUMNS)])
    samples_of = samples.partition_by("tag", as_dict=True)
    frames, flags = [], own.notes(run.month)
    for tag in tags:
        frame, found = interval_values(
            tag,
            samples_of.get((tag.tag,), samples.clear()),
            run.period,
            run.snapshot.settings.validation,
        )
        frames.append(frame)
        flags += found
    values = pl.concat(frames) if frames else pl.DataFrame()
    return Output(
        {ScadaIntervals: values, Quarantine: quarantine, Flags: flag_rows(flags)},
        {
            "points": len(tags),
            "samples": delivered.height,
            "quarantine": quarantine_summary(quarantine),
        },
        digest=frame_digest(values),
    )


STAGE = Stage(
    "scada",
    "SCADA samples as time-weighted interval values, without bad or stale ones.",
    _compute,
    READING,
    _sources,
    contracts=(ScadaIntervals, Quarantine, Flags),
)
