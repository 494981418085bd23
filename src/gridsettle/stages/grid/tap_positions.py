"""SCADA's tap positions, checked against the model that holds in each interval."""

from collections.abc import Iterator, Sequence

import polars as pl

from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Floats, Indices
from gridsettle.grid.model.balanced import Network
from gridsettle.grid.model.rows import AnyNetwork
from gridsettle.periods import Period
from gridsettle.stages.grid.network_model import tap_changer_hint, tap_changer_ids
from gridsettle.stages.metering.outputs import ScadaValues

MAX_TAP_PERCENT = 35


def _measured(
    scada: ScadaValues, networks: Sequence[AnyNetwork], network_index: Indices
) -> Iterator[tuple[AnyNetwork, str, pl.DataFrame]]:
    """Yield each model with each measured element's id and its positions while the model holds."""
    for element_id, rows in scada.points("tap_position").items():
        for index, network in enumerate(networks):
            known = rows.filter(network_index == index).drop_nulls("value")
            if known.height:
                yield network, element_id, known


def require_tap_changers(
    period: Period, scada: ScadaValues, networks: Sequence[AnyNetwork], network_index: Indices
) -> None:
    """Refuse a position for a branch that has no tap changer in the model then in force."""
    for network, element_id, rows in _measured(scada, networks, network_index):
        if element_id in tap_changer_ids(network):
            continue
        if any(branch.branch_id == element_id for branch in network.branches):
            raise SettlementError(
                f"The point {rows['tag'][0]} gives {element_id} a tap position at "
                f"{period.local(rows['interval_start'][0])}, and the model then in force gives it "
                "no tap changer.",
                f"Correct the point's element_id, valid_from or valid_to. "
                f"{tap_changer_hint(network)}",
                "scada_tags.csv",
            )


def tap_positions(
    period: Period, scada: ScadaValues, networks: Sequence[AnyNetwork], network_index: Indices
) -> dict[str, Floats]:
    """Return each measured branch's tap in every interval, by its id. Refuse one that it lacks."""
    for network, branch_id, rows in _measured(scada, networks, network_index):
        if isinstance(network, Network) and branch_id in network.tap_changers:
            is_beyond, reason = _beyond_range(network, branch_id)
            for row in rows.filter(is_beyond).iter_rows(named=True):
                raise SettlementError(
                    f"The point {row['tag']} puts {branch_id} on tap {row['value']:g} at "
                    f"{period.local(row['interval_start'])}, {reason}.",
                    "Correct the sample, or number the taps in the model as SCADA does.",
                    "inbox/scada",
                )
    points = scada.points("tap_position")
    return {branch_id: rows["value"].to_numpy() for branch_id, rows in points.items()}


def _beyond_range(network: Network, branch_id: str) -> tuple[pl.Expr, str]:
    """Return the test of a position that a tap changer cannot have, and the reason in words."""
    position = pl.col("value")
    if table := network.tap_tables.get(branch_id):
        reason = f"which is not among its steps from {min(table):g} to {max(table):g}"
        return ~position.is_in([float(step) for step in table]), reason
    branch = network.tap_changers[branch_id]
    boost_percent = (position - branch.tap_neutral).abs() * abs(branch.tap_step_percent)
    return boost_percent > MAX_TAP_PERCENT, f"over {MAX_TAP_PERCENT}% from neutral"
