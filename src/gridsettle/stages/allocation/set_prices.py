"""The long_term method: metered energy at prices that were set in advance."""

from dataclasses import replace

import numpy as np
import polars as pl

from gridsettle.allocation.inputs import KWH_PER_MWH
from gridsettle.allocation.methods.long_term import LongTermOptions
from gridsettle.allocation.shares import Share
from gridsettle.billing.charges import Pot, share_rows
from gridsettle.data_contracts.planning_files import PriceList
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.errors import SettlementError, first_few
from gridsettle.readers.tabular.records import read_records
from gridsettle.site.study import PRICE_LIST
from gridsettle.site.tariffs import TariffPart
from gridsettle.stages.allocation.stretches import Stretch


def prices_of(inputs: MonthInputs, part: TariffPart) -> tuple[float | None, float | None]:
    """Return the consumers' and the generators' price per MWh in the month."""
    if PRICE_LIST not in inputs.snapshot.files:
        raise SettlementError(
            f"The method long_term needs {PRICE_LIST}.",
            "Run `gridsettle plan SITE` first.",
            part.file.name,
        )
    options = part.tariff.network.options
    assert isinstance(options, LongTermOptions)
    level = options.robustness
    year = inputs.month.year
    rows = read_records(inputs.snapshot.open(PRICE_LIST), PriceList)
    matching = rows.filter(
        pl.col("first_year") <= year, pl.col("last_year") >= year, robustness=level
    )
    if matching.height != 1:
        offered = (
            f"{row['robustness']:g} in {row['first_year']:.0f}-{row['last_year']:.0f}"
            for row in rows.iter_rows(named=True)
        )
        raise SettlementError(
            f"It has {matching.height} rows for robustness {level:g} in {year}, and needs one.",
            f"It prices {first_few(offered)}. Change the tariff, or plan again.",
            PRICE_LIST,
        )
    return matching["consumer_price_per_mwh"].item(), matching["generator_price_per_mwh"].item()


def at_set_prices(
    inputs: MonthInputs, stretch: Stretch, part: TariffPart, pot: Pot
) -> tuple[Pot, pl.DataFrame]:
    """Return the pot with what the prices come to, and its rows of shares.

    Each line is rounded alone, since no pot has to be met.
    """
    if pot.pot != "network":
        raise SettlementError(
            f"The pool {pot.pot} has costs, and long_term prices only the network pool.",
            f"Give it a method under [pools.{pot.pot}].",
            part.file.name,
        )
    connections = stretch.solved.connections
    consumer_price, generator_price = prices_of(inputs, part)
    shares = []
    for who, flow, price, quantity in (
        ("consumer", "demand", consumer_price, stretch.energy.demand_kwh),
        ("generator", "generation", generator_price, stretch.energy.generation_kwh),
    ):
        if price is None and quantity.any():
            meters = connections["meter_id"].gather(np.flatnonzero(quantity))
            raise SettlementError(
                f"Meter {first_few(meters)} has {flow} in {inputs.month}, and there is no "
                f"{who} price.",
                f"Add the {flow} to the study and plan again, or write a price into this file.",
                PRICE_LIST,
            )
        shares.append(
            Share(
                f"network_long_term_{flow}", quantity * (price or 0) / KWH_PER_MWH, quantity, "kWh"
            )
        )
    rows = share_rows(shares, connections, pot)
    cents = [pot.money.to_cents(amount) for amount in rows["amount"]]
    return replace(pot, priced_cents=sum(cents)), rows.with_columns(
        amount=pl.Series(cents) / pot.money.cents_per_unit
    )
