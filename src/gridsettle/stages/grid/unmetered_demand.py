"""Report the demand that a network model has and no meter covers. Nobody is billed for it."""

from collections.abc import Sequence
from typing import NamedTuple

from gridsettle.engine.stage import Check
from gridsettle.errors import first_few
from gridsettle.grid.model.balanced import Network
from gridsettle.grid.model.rows import AnyNetwork
from gridsettle.grid.solve.time_series import GridSeries, SystemFlows
from gridsettle.periods import Period
from gridsettle.warehouse.catalog import Severity

ALL_METERED = Check(
    "all_demand_metered",
    Severity.STOPS_NOTHING,
    "The network model has no active demand of its own, such as a ward equivalent's.",
    "To bill that energy, give it a meter and take it out of the model. With both it counts twice.",
)


class Unmetered(NamedTuple):
    """The elements of a piece that take energy without a meter, and that energy."""

    element_ids: set[str]
    mwh: float


def unmetered_demand(
    networks: Sequence[AnyNetwork], grid: GridSeries, system: SystemFlows, period: Period
) -> Unmetered:
    """Find a piece's demand that is in its models."""
    balanced = (network for network in networks if isinstance(network, Network))
    ids = {element_id for network in balanced for element_id in _demand_ids(network)}
    if not ids:
        return Unmetered(ids, 0)
    unmetered_mw = system.supply_mw - system.loss_mw - grid.withdrawal_mva.real.sum(axis=0)
    return Unmetered(ids, unmetered_mw.sum() * period.interval_hours)


def unmetered_verdict(pieces: Sequence[Unmetered]) -> tuple[bool, str]:
    """Return the verdict of `ALL_METERED`, with the energy and the elements that take it."""
    ids = sorted({element_id for piece in pieces for element_id in piece.element_ids})
    if not ids:
        return True, "Meters give all demand."
    return False, (
        f"{sum(piece.mwh for piece in pieces):,.3f} MWh goes to {first_few(ids)} in the network "
        "model. It is part of the supply, but is neither loss nor on any bill."
    )


def _demand_ids(network: Network) -> list[str]:
    return [
        *(ward.ward_id for ward in network.wards if ward.p_mw),
        *(
            f"the shunt at bus {shunt.bus_id}"
            for shunt in network.shunts
            if shunt.is_demand and shunt.p_mw
        ),
        *(branch.branch_id for branch in network.impedances if branch.is_external and branch.r_pu),
    ]
