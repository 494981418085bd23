"""Stage: the supply point's price in every interval."""

import polars as pl

from gridsettle.data_contracts.metering import MonthFlags, Prices, Quarantine
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Computed, Stage, frame_digest
from gridsettle.errors import SettlementError, first_few
from gridsettle.metering.findings import flag_rows, quarantine_rows, quarantine_summary, read_pieces
from gridsettle.metering.prices import interval_prices
from gridsettle.stages.metering.outputs import PricesOutput


def compute_prices(inputs: MonthInputs) -> Computed[PricesOutput]:
    """Weight the delivered prices over each interval, and refuse a month that lacks any."""
    delivered = inputs.deliveries("prices")
    period = inputs.period
    prices = interval_prices(
        read_pieces(delivered.pieces("prices"), "prices").collect(), delivered.names, period
    )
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
    return Computed(
        {
            Prices: prices,
            Quarantine: quarantine,
            MonthFlags: flag_rows(delivered.notes(inputs.month)),
        },
        {"mean_price_per_mwh": prices["price_per_mwh"].mean(), "quarantine": summary},
        digest=frame_digest(prices.select("price_per_mwh")),
    )


STAGE = Stage(
    PricesOutput,
    "The price at the supply point, time-weighted over each settlement interval.",
    compute_prices,
    lambda inputs: inputs.deliveries("prices").sources("prices", inputs.month),
    contracts=(Prices, Quarantine, MonthFlags),
)
