"""Each connection's class: what meters.csv says, or else the voltage level of its bus."""

import polars as pl

from gridsettle.billing.rate_table import with_plain_spaces
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.snapshot import Snapshot
from gridsettle.errors import SettlementError
from gridsettle.stages.grid.network_model import models_of, nominal_kv_in


def require_class_column(snapshot: Snapshot) -> None:
    """Refuse a column that was probably meant as class, since each meter would get its default."""
    if not snapshot.meters["class"].count() and (header := snapshot.unread_meters_header("class")):
        raise SettlementError(
            f"The column '{header}' is not read, and factors and rates go by each meter's class.",
            "Have one column headed class. If this one is something else, rename it.",
            "meters.csv",
        )


def bus_voltages_kv(inputs: MonthInputs) -> pl.DataFrame:
    """Return each bus_id and its nominal_kv, in the last of the month's models that has it."""
    buses = pl.concat(nominal_kv_in(model) for model in models_of(inputs))
    return buses.unique("bus_id", keep="last", maintain_order=True)


def classes_of(inputs: MonthInputs, connections: pl.DataFrame) -> pl.Series:
    """Return the class of each of a month's connections. It is null only on an unknown bus."""
    connections = connections.with_columns(with_plain_spaces(pl.col("class")))
    if not connections["class"].has_nulls():
        return connections["class"]
    buses = inputs.once(bus_voltages_kv)
    # Four digits, so that a voltage that a model derives, like 0.38000001, is its level.
    levels = {kv: f"{kv:.4g} kV" for kv in buses["nominal_kv"].unique()}
    placed = connections.select("bus_id", "class").join(
        buses, on="bus_id", how="left", maintain_order="left"
    )
    level = placed["nominal_kv"].replace_strict(levels, default=None, return_dtype=pl.String)
    return placed["class"].fill_null(level)
