"""Stage: SCADA samples as interval values."""

from dataclasses import dataclass

import polars as pl

from gridsettle.data_contracts.deliveries import SAMPLES
from gridsettle.data_contracts.metering import MonthFlags, Quarantine, ScadaIntervals
from gridsettle.digests import digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Computed, Stage, frame_digest
from gridsettle.errors import SettlementError
from gridsettle.metering.findings import (
    Flag,
    flag_rows,
    quarantine_rows,
    quarantine_summary,
    read_pieces,
)
from gridsettle.metering.outranked import Outranking, outranked_rows
from gridsettle.metering.scada import interval_values, refuse_other_units, revised_samples
from gridsettle.stages.metering.outputs import ScadaOutput, ScadaValues
from gridsettle.stages.metering.remembered import Kept, contents, memo_name, remembered

COLUMNS = ["tag", "interval_start", "value", "state"]
GOOD = pl.col("value").is_not_null() | pl.col("state").is_not_null()


def _carried_in(inputs: MonthInputs) -> pl.DataFrame:
    """Return the samples that still hold as the month begins.

    Earlier months are searched, latest first, since a switch may not have moved for years.
    """
    start = inputs.period.start
    opening = read_pieces(inputs.deliveries("scada").pieces("samples"), "samples")
    fresh = set(opening.filter(GOOD, pl.col("interval_start") == start).collect()["tag"])
    wanted = {tag.tag: tag for tag in inputs.tags if tag.tag not in fresh}
    carried = [pl.DataFrame(schema=SAMPLES).select(COLUMNS)]
    earlier_months = [month for month in inputs.inbox.months("scada") if month < inputs.month]
    for month in reversed(earlier_months):
        age_s = (start - inputs.settings.period(month).end).total_seconds()
        wanted = {name: tag for name, tag in wanted.items() if tag.stale_after_s > age_s}
        if not wanted:
            break
        revised = _last_samples(inputs.of_month(month), list(wanted))
        last_good = revised.filter(GOOD).unique("tag", keep="last")
        limit_s = pl.col("tag").replace_strict(
            {name: tag.stale_after_s for name, tag in wanted.items()}, return_dtype=pl.Float64
        )
        holding = (pl.lit(start) - pl.col("interval_start")).dt.total_seconds() < limit_s
        carried += [
            rows.filter(holding).select(COLUMNS)
            for rows in (last_good, revised.unique("tag", keep="last"))
        ]
        wanted = {name: tag for name, tag in wanted.items() if name not in last_good["tag"]}
    return pl.concat(carried).unique().sort("tag", "interval_start")


def _last_samples(inputs: MonthInputs, tags: list[str]) -> pl.DataFrame:
    """Return each tag's last sample in the month, and its last good one, in order.

    They are kept, so that later months need not open this one's deliveries again.
    """
    store = inputs.snapshot.store
    delivered = inputs.deliveries("scada", kind="samples")

    def find() -> Kept:
        samples = read_pieces(delivered.pieces("samples"), "samples")
        revised, _ = revised_samples(samples.filter(pl.col("tag").is_in(tags)).collect())
        last = (rows.unique("tag", keep="last") for rows in (revised.filter(GOOD), revised))
        rows = pl.concat(last).select(COLUMNS).unique().sort("tag", "interval_start")
        return Kept({"samples": [store.put(rows)]})

    name = memo_name(inputs, __name__, contents(delivered), tags)
    kept = remembered(inputs, name, f"the end of {inputs.month}'s SCADA", find)
    return store.get(kept.tables["samples"])


def _sources(inputs: MonthInputs) -> dict[str, str]:
    return {
        **inputs.deliveries("scada").sources("SCADA", inputs.month),
        "SCADA carried in from earlier months": frame_digest(inputs.once(_carried_in)),
        "SCADA tags": digest(inputs.tags, inputs.settings.validation.scada_min_coverage_percent),
        "SCADA meters": digest(_unknown_meters(inputs)),
    }


def _unknown_meters(inputs: MonthInputs) -> list[str]:
    """Return the meters that a SCADA point measures and meters.csv lacks."""
    on_meters = {tag.element_id for tag in inputs.tags if tag.measures == "meter_power"}
    return sorted(on_meters - set(inputs.snapshot.meters["meter_id"]))


@dataclass(frozen=True)
class MonthOfScada:
    """A month's interval values, and what was set aside on the way to them."""

    values: ScadaValues
    quarantine: pl.DataFrame
    flags: list[Flag]
    sample_count: int
    outranked: list[Outranking]


def month_of_scada(inputs: MonthInputs) -> MonthOfScada:
    """Turn a month's delivered samples into a value for each point and interval."""
    selection = inputs.deliveries("scada")
    tags = inputs.tags
    if unknown := _unknown_meters(inputs):
        raise SettlementError(
            f"A point measures meter {unknown[0]}, which meters.csv does not have.",
            "Correct its element_id.",
            "scada_tags.csv",
        )
    delivered = read_pieces(selection.pieces("samples"), "samples").collect()
    registered = pl.col("tag").is_in([tag.tag for tag in tags])
    if not inputs.snapshot.as_issued:
        refuse_other_units(delivered.filter(registered), tags, selection.names)
    samples, conflicts = revised_samples(delivered.filter(registered))
    moment = ["tag", "interval_start"]
    outranked = outranked_rows(delivered, samples, moment, ["value", "state"], selection.names)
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
    rejects = read_pieces(selection.pieces("rejects"), "rejects").collect()
    quarantine = quarantine_rows([rejects, conflicts, strangers], selection.names)

    samples = pl.concat([inputs.once(_carried_in), samples.select(COLUMNS)])
    samples_of = samples.partition_by("tag", as_dict=True)
    frames = []
    flags = selection.notes(inputs.month)
    for tag in tags:
        frame, tag_flags = interval_values(
            tag,
            samples_of.get((tag.tag,), samples.clear()),
            inputs.period,
            inputs.settings.validation,
        )
        frames.append(frame)
        flags += tag_flags
    values = pl.concat(frames) if frames else pl.DataFrame()
    return MonthOfScada(ScadaValues(values), quarantine, flags, delivered.height, outranked)


def compute_scada(inputs: MonthInputs) -> Computed[ScadaOutput]:
    """Publish the month's SCADA values, with the samples that could not be used."""
    scada = month_of_scada(inputs)
    return Computed(
        {
            ScadaIntervals: scada.values.rows,
            Quarantine: scada.quarantine,
            MonthFlags: flag_rows(scada.flags),
        },
        {
            "points": len(inputs.tags),
            "samples": scada.sample_count,
            "quarantine": quarantine_summary(scada.quarantine),
            "outranked": scada.outranked,
        },
        digest=frame_digest(scada.values.rows),
    )


STAGE = Stage(
    ScadaOutput,
    "SCADA samples as time-weighted interval values, without bad or stale ones.",
    compute_scada,
    _sources,
    contracts=(ScadaIntervals, Quarantine, MonthFlags),
)
