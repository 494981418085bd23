"""Stage: the supply point's price in every interval."""

import polars as pl

from gridsettle.data_contracts.metering import MonthFlags, Prices, Quarantine
from gridsettle.digests import digest
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Computed, Stage, frame_digest
from gridsettle.errors import SettlementError, first_few
from gridsettle.metering.findings import (
    Flag,
    flag_rows,
    quarantine_rows,
    quarantine_summary,
    read_pieces,
)
from gridsettle.metering.jumps import price_jumps
from gridsettle.metering.prices import interval_prices, outranked_prices, refuse_other_zones
from gridsettle.stages.metering.month_checks import (
    Judgement,
    as_sentence,
    month_before,
    overridable_check,
)
from gridsettle.stages.metering.outputs import PricesOutput

PRICE_JUMP = overridable_check(
    "price_jump_within_limit",
    "The prices are not about ten times those of the month before, or a tenth.",
    "Check the unit and the currency in both months, and correct the file or its entry under "
    "[[sources]] in site.toml.",
)


def _delivered_prices(inputs: MonthInputs) -> pl.DataFrame:
    return read_pieces(inputs.deliveries("prices").pieces("prices"), "prices").collect()


def _month_prices(inputs: MonthInputs) -> pl.DataFrame:
    """Return the `interval_prices` of the month's deliveries."""
    delivered = inputs.deliveries("prices")
    rows = inputs.once(_delivered_prices)
    if not inputs.snapshot.as_issued:
        refuse_other_zones(rows, delivered.names)
    return interval_prices(rows, delivered.names, inputs.period)


def _judge_prices(inputs: MonthInputs) -> Judgement:
    """Compare the month's prices with those delivered for the month before."""
    before = month_before(inputs)
    if not before.deliveries("prices").parts:
        return Judgement([], {})
    try:
        prices = inputs.once(_month_prices).drop_nulls("price_per_mwh")
        prices_before = _month_prices(before).drop_nulls("price_per_mwh")
    except SettlementError:  # the month with the conflict is refused for it
        return Judgement([], {})
    rules = inputs.settings.validation
    jumps = price_jumps(prices, prices_before, inputs.period.interval_hours, rules)
    if not jumps:
        return Judgement([], {})
    inputs.consulted |= before.consulted
    flags: list[Flag] = [("price_jump", file, None, as_sentence(detail)) for file, detail in jumps]
    listed = first_few((f"{file} has {detail}" for file, detail in jumps), 2)
    return Judgement(flags, {PRICE_JUMP.name: f"{listed}."})


def _sources(inputs: MonthInputs) -> dict[str, str]:
    sources = inputs.deliveries("prices").sources("prices", inputs.month)
    if flags := inputs.once(_judge_prices).flags:
        sources["suspect prices"] = digest(flags)
    return sources


def compute_prices(inputs: MonthInputs) -> Computed[PricesOutput]:
    """Weight the delivered prices over each interval, and refuse a month that lacks any."""
    delivered = inputs.deliveries("prices")
    period = inputs.period
    prices = inputs.once(_month_prices)
    priced_by = prices.drop_nulls("price_per_mwh").select("interval_start", later="file_rank")
    rejects = (
        read_pieces(delivered.pieces("rejects"), "rejects")
        .collect()
        .sort("interval_start")
        .join_asof(priced_by, on="interval_start", tolerance=f"{period.minutes - 1}m")
        .with_columns(resolved=(pl.col("later") > pl.col("file_rank")).fill_null(False))
    )
    quarantine = quarantine_rows([rejects], delivered.names)
    summary = quarantine_summary(quarantine)
    if (missing := prices["price_per_mwh"].is_null().arg_true()).len():
        raise SettlementError(
            f"There is no price for {missing.len():,} of the {period.count:,} intervals of "
            f"{inputs.month}: {first_few(map(period.label, missing), 3)}."
            + (f" Quarantined: {first_few(summary, 3)}." if summary else ""),
            "Deliver them. A price is never estimated.",
            "inbox/prices",
        )
    judgement = inputs.once(_judge_prices)
    return Computed(
        {
            Prices: prices,
            Quarantine: quarantine,
            MonthFlags: flag_rows([*delivered.notes(inputs.month), *judgement.flags]),
        },
        {
            "mean_price_per_mwh": prices["price_per_mwh"].mean(),
            "quarantine": summary,
            "outranked": outranked_prices(inputs.once(_delivered_prices), delivered.names, period),
        },
        {PRICE_JUMP: judgement.verdict(PRICE_JUMP)},
        digest=frame_digest(prices.select("price_per_mwh")),
    )


STAGE = Stage(
    PricesOutput,
    "The price at the supply point, time-weighted over each settlement interval.",
    compute_prices,
    _sources,
    contracts=(Prices, Quarantine, MonthFlags),
    own_checks=(PRICE_JUMP,),
)
