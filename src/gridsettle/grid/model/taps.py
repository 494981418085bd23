"""What a tap position makes of a balanced network's branch."""

import cmath
import math
from dataclasses import replace
from typing import Any

from gridsettle.errors import SettlementError
from gridsettle.grid.model.balanced import Impedance, Network, TapStep, Transformer


def impedance_on_tap(network: Network, branch: Impedance, position: float | None) -> Impedance:
    """Return the branch on a position, or as the model has it if that is None."""
    if position is None:
        return branch
    if step := _tabulated(network, branch.branch_id, position):
        return replace(branch, **_given(step))
    return replace(branch, ratio=1 + _boost(branch, position))


def transformer_on_tap(
    network: Network, transformer: Transformer, position: float | None
) -> tuple[Transformer, complex]:
    """Return the transformer on a position, and its tapped winding's voltage over the rated one.

    A position of None is the model's own.
    """
    if position is None:
        position = transformer.tap_position
    if step := _tabulated(network, transformer.branch_id, position):
        values = _given(step)
        tap = cmath.rect(values.pop("ratio", 1), math.radians(values.pop("shift_degree", 0)))
        return replace(transformer, **values), tap
    boost = _boost(transformer, position)
    step_angle = math.radians(transformer.tap_step_degree)
    if not transformer.tap_shifts_phase_only:
        return transformer, 1 + cmath.rect(boost, step_angle)
    steps = position - transformer.tap_neutral
    return transformer, cmath.rect(1, steps * step_angle or 2 * math.asin(boost / 2))


def _boost(branch: Transformer | Impedance, position: float) -> float:
    """Return the voltage that even steps add, as a share of the rated voltage."""
    boost = (position - branch.tap_neutral) * branch.tap_step_percent / 100
    if not abs(boost) < 1:
        raise SettlementError(
            f"Tap position {position:g} of {branch.branch_id} is {abs(boost):.0%} from neutral.",
            "Correct the position, the neutral position or the size of a step.",
        )
    return boost


def _tabulated(network: Network, branch_id: str, position: float) -> TapStep | None:
    """Return a position's step, or None if the branch has no table of them."""
    table = network.tap_tables.get(branch_id)
    if table and position not in table:
        raise SettlementError(
            f"Branch {branch_id} has no tap step {position:g}: its table has {min(table):g} to "
            f"{max(table):g}.",
            "Correct the position, or add the step to the table.",
        )
    return table[position] if table else None


def _given(step: TapStep) -> dict[str, Any]:
    """Return the values that a step sets, by name."""
    return {
        name: value
        for name, value in vars(step).items()
        if value is not None and name not in ("branch_id", "position")
    }
