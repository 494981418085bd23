"""The network models of a month, and the SCADA points that act on them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.errors import SettlementError, first_few
from gridsettle.grid.arrays import Floats, Indices
from gridsettle.grid.model.rows import AnyNetwork
from gridsettle.grid.model.unbalanced import UnbalancedNetwork
from gridsettle.metering.findings import Flag
from gridsettle.readers.network.columns import Model, NetworkColumns, element_table
from gridsettle.stages.metering.outputs import ScadaValues

Listing = Callable[[Model], pl.Series]


def _ids(ids: Iterable[str]) -> pl.Series:
    return pl.Series(values=list(ids), dtype=pl.String)


def nominal_kv_in(model: Model) -> pl.DataFrame:
    """Return the bus_id and nominal_kv of a model's buses."""
    if isinstance(model, UnbalancedNetwork):
        return element_table("buses", model.buses).select("bus_id", "nominal_kv")
    return model.read("buses", "bus_id", "nominal_kv")


def branch_ids_in(model: Model) -> pl.Series:
    if isinstance(model, UnbalancedNetwork):
        return _ids(branch.branch_id for branch in model.branches)
    return model.branches("branch_id").to_series()


def supply_buses_in(model: Model) -> pl.Series:
    """Return the buses that have a supply, each once and in order."""
    if isinstance(model, UnbalancedNetwork):
        return _ids(supply.bus_id for supply in model.supplies)
    return model.read("supplies")["bus_id"].unique().sort()


def tap_changers_in(model: Model) -> pl.Series:
    if isinstance(model, UnbalancedNetwork):
        return _ids(tap_changer_ids(model))
    return model.tap_changer_ids()


def _switches_in(model: Model) -> pl.Series:
    """In an OpenDSS model any element can be opened."""
    if isinstance(model, UnbalancedNetwork):
        return _ids(model.element_of)
    return model.read("switches", "switch_id").to_series()


def tap_changer_ids(network: AnyNetwork) -> Iterable[str]:
    """Return the ids of the elements on which a tap position acts."""
    if isinstance(network, UnbalancedNetwork):
        return (element.element_id for element in network.elements if element.is_movable)
    return network.tap_changers


def tap_changer_hint(network: AnyNetwork | NetworkColumns) -> str:
    """Say which of a model's elements have a tap changer, and how another gets one."""
    ids = tap_changers_in(network) if isinstance(network, Model) else tap_changer_ids(network)
    listed = first_few(ids) or "none"
    return f"The model's tap changers: {listed}. Any other needs its tap steps in the model."


BRANCHES = ("a branch", branch_ids_in)
SUPPLIES = ("a supply bus", supply_buses_in)
ELEMENTS: dict[str, tuple[str, Listing]] = {
    "supply_power": SUPPLIES,
    "supply_voltage": SUPPLIES,
    "switch_state": ("a switch", _switches_in),
    "tap_position": ("a transformer with a tap changer", tap_changers_in),
    "branch_power": BRANCHES,
    "branch_reactive_power": BRANCHES,
    "branch_current": BRANCHES,
    "bus_voltage": ("a bus", lambda model: nominal_kv_in(model)["bus_id"]),
}


@dataclass(frozen=True)
class DatedNetworks:
    """The models that hold in a month, and the first interval of each."""

    names: list[str]
    first: list[int]

    def index(self, count: int) -> Indices:
        return np.searchsorted(self.first, np.arange(count), side="right") - 1


def dated_networks(inputs: MonthInputs) -> DatedNetworks:
    """Find the models that hold in the month. One must hold from its first day."""
    by_first = {
        inputs.period.day_index(day): name for day, name in inputs.snapshot.network_names.items()
    }
    by_first.pop(inputs.period.count, None)
    if 0 not in by_first:
        raise SettlementError(
            f"No network model holds on {inputs.month.first_day}.",
            f"Add one named by that day or an earlier one, like {inputs.month.first_day}.json.",
            "network",
        )
    return DatedNetworks(list(by_first.values()), list(by_first))


def models_of(inputs: MonthInputs) -> list[Model]:
    """Read the models that hold in the month, in order of time."""
    return inputs.once(_models_of)


def _models_of(inputs: MonthInputs) -> list[Model]:
    names = dated_networks(inputs).names
    models = [inputs.snapshot.model(name) for name in names]
    for name, model in zip(names, models, strict=True):
        if type(model) is not type(models[0]):
            raise SettlementError(
                f"It follows {names[0]} within {inputs.month}, and only one of them is unbalanced.",
                "Change between a balanced and an OpenDSS model on the first of a month.",
                name,
            )
    if isinstance(models[0], UnbalancedNetwork) and (
        header := inputs.snapshot.unread_meters_header("phases")
    ):
        raise SettlementError(
            f"The column '{header}' is not read, and on an unbalanced network bills depend on "
            "each meter's phases.",
            "Have one column headed phases. If this one is something else, rename it.",
            "meters.csv",
        )
    return models


def in_no_network(inputs: MonthInputs, ids: pl.Series, listing: Listing) -> list[str]:
    """Return the ids that no model lists. Others than the month's own are read last."""
    snapshot = inputs.snapshot
    left = ids
    for name in dict.fromkeys([*dated_networks(inputs).names, *snapshot.network_names.values()]):
        if not left.is_empty():
            left = left.filter(~left.is_in(listing(snapshot.model(name)).implode()))
    return left.unique().sort().to_list()


def check_tags(inputs: MonthInputs) -> None:
    """Refuse a SCADA point whose element is in no network model."""
    models = models_of(inputs)
    for measures, (kind, listing) in ELEMENTS.items():
        tags = {tag.element_id: tag.tag for tag in inputs.tags if tag.measures == measures}
        for element_id in in_no_network(inputs, _ids(tags), listing):
            remedy = (
                "Correct its element_id. From a pandapower file, ids look like 3, line:3 "
                "and switch:3; from OpenDSS, like 650 and line.sw1, in lower case."
            )
            if measures == "tap_position":
                remedy += f" {tap_changer_hint(models[0])}"
            raise SettlementError(
                f"The point {tags[element_id]} is on '{element_id}', which is not {kind} in any "
                "network model.",
                remedy,
                "scada_tags.csv",
            )


def supply_voltages(
    inputs: MonthInputs, scada: ScadaValues
) -> tuple[dict[str, Floats], list[Flag]]:
    """Per unit, by bus. A dead or absurd value leaves the model's set point, and is flagged."""
    period = inputs.period
    points = scada.points("supply_voltage")
    is_measured = pl.col("bus_id").is_in(_ids(points).implode())
    nominal_kv: dict[str, float] = {}
    for model in models_of(inputs) if points else ():
        nominal_kv.update(nominal_kv_in(model).filter(is_measured).iter_rows())
    voltages: dict[str, Floats] = {}
    flags: list[Flag] = []
    for bus_id, rows in points.items():
        if bus_id not in nominal_kv:
            continue
        tag = rows["tag"][0]
        vm_pu = rows["value"].to_numpy() / (nominal_kv[bus_id] if rows["unit"][0] == "kV" else 1)
        absurd = np.flatnonzero(np.abs(vm_pu - 1) > 0.25)
        if absurd.size > rows["value"].count() / 2:
            raise SettlementError(
                f"The point {tag} gives {vm_pu[absurd[0]]:.3g} pu at bus {bus_id}.",
                "Correct its unit or scale. Voltages are line to line.",
                "scada_tags.csv",
            )
        if absurd.size:
            detail = (
                f"{absurd.size:,} intervals are over 25% off nominal; the set point holds in them."
            )
            flags.append(("scada_missing", tag, period.instant(absurd[0]), detail))
            vm_pu[absurd] = np.nan
        voltages[bus_id] = vm_pu
    return voltages, flags
