"""The rows of meters.csv and costs.csv that follow from a network model."""

from collections import Counter
from collections.abc import Sequence

from gridsettle.grid.model.balanced import Branch, Impedance, Line, Network
from gridsettle.grid.model.unbalanced import Element, UnbalancedNetwork
from gridsettle.readers.network.injections import Injection
from gridsettle.site.drafts import Row


def meter_rows(network: Network | UnbalancedNetwork, injections: Sequence[Injection]) -> list[Row]:
    """Return a meter and an account for each injection, or else a blank row for each bus."""
    uses = Counter(injection.element_id for injection in injections)
    rows: list[dict[str, str | None]] = []
    for injection in injections:
        meter_id = injection.element_id
        if uses[meter_id] > 1:
            meter_id = f"{injection.kind}:{meter_id}"
        rows.append(
            {
                "meter_id": meter_id,
                "account_id": meter_id,
                "bus_id": injection.bus_id,
                "kind": injection.kind,
                "phases": injection.phases,
            }
        )
    if not rows:
        rows = [
            {"meter_id": None, "account_id": None, "bus_id": bus_id, "kind": None, "phases": None}
            for bus_id in _real_buses(network)
        ]
    if isinstance(network, Network):
        for row in rows:
            del row["phases"]
    return list(rows)


def _real_buses(network: Network | UnbalancedNetwork) -> list[str]:
    """Return every bus but the star points inside three-winding transformers."""
    stars: set[str] = set()
    if isinstance(network, Network):
        ends = {branch.branch_id: {branch.from_bus, branch.to_bus} for branch in network.branches}
        for legs in network.windings.values():
            if len(legs) > 1:
                stars |= set.intersection(*(ends[leg] for leg in legs))
    return [bus.bus_id for bus in network.buses if bus.bus_id not in stars]


def cost_rows(network: Network | UnbalancedNetwork) -> list[Row]:
    """Return a row without a cost for each branch. A three-winding unit's legs share one."""
    rows: dict[str, Row] = {}
    for branch in network.branches:
        whole = None if isinstance(branch, Line | Element) else branch.part_of
        length_km = branch.length_km if isinstance(branch, Line | Element) else None
        rows[whole or branch.branch_id] = {
            "branch_id": whole or branch.branch_id,
            "annual_cost": None,
            "kind": "transformer" if whole else _kind(branch),
            "from_bus": None if whole else branch.from_bus,
            "to_bus": None if whole else branch.to_bus,
            "length_km": None if length_km is None else round(length_km, 6),
        }
    return list(rows.values())


def _kind(branch: Branch | Element) -> str | None:
    if isinstance(branch, Element):
        return branch.kind
    # Transmission formats give lines and transformers alike.
    if isinstance(branch, Impedance):
        return None
    return "line" if isinstance(branch, Line) else "transformer"
