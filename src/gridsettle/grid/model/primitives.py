"""The admittance matrices of single elements, as switches and controls leave them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gridsettle.grid.arrays import Complexes, Floats, Indices
from gridsettle.grid.model.unbalanced import Element, TapChanger


def terminal_span(element: Element, terminal: int) -> slice:
    """Return the rows of one terminal's conductors in the element's matrices."""
    first = sum(len(earlier.nodes) for earlier in element.terminals[:terminal])
    return slice(first, first + len(element.terminals[terminal].nodes))


def open_conductors(element: Element) -> tuple[int, ...]:
    """Return the rows of the conductors that the model has open."""
    return tuple(
        terminal_span(element, number).start + place
        for number, terminal in enumerate(element.terminals)
        for place in terminal.open_conductors
    )


def is_switched_off_bank(element: Element) -> bool:
    """Say whether it is a shunt capacitor that the model has off as a whole."""
    if not element.is_shunt_capacitor:
        return False
    first = element.terminals[0]
    return not element.in_service or len(first.open_conductors) == len(first.nodes)


def model_position(element: Element) -> float:
    """Return the tap, or the number of capacitor steps, that the model gives an element."""
    if element.tap_changer:
        return element.tap_changer.position
    return 0 if is_switched_off_bank(element) else element.steps_on


def at_position(element: Element, position: float) -> Complexes:
    """Return the admittance in siemens on a tap, or with a number of capacitor steps on."""
    if element.kind == "capacitor":
        return element.admittance_s * (position / element.steps)
    if element.tap_changer and position != element.tap_changer.position:
        return _on_tap(element, element.tap_changer, position)
    return element.admittance_s


def _on_tap(element: Element, changer: TapChanger, position: float) -> Complexes:
    factor = (1 + changer.position * changer.step_pu) / (1 + position * changer.step_pu)
    return scale_winding(element.admittance_s, terminal_span(element, changer.terminal), factor)


def scale_winding(admittance: Complexes, winding: slice, factor: float) -> Complexes:
    """Return a transformer's matrix with the turns of one winding divided by a factor.

    That scales the winding's rows and columns, but not its path to ground.
    """
    size = len(admittance)
    # A winding responds only to differences of voltage, so what its rows leave is the earthing.
    earthing = np.zeros(size, complex)
    earthing[winding] = admittance[winding, winding].sum(axis=1)
    scale = np.ones(size)
    scale[winding] = factor
    coupled = admittance - np.diag(earthing)
    return coupled * np.outer(scale, scale) + np.diag(earthing)


def with_open(admittance: Complexes, opened: Sequence[int]) -> Complexes:
    """Eliminate conductors that carry no current (Kron's reduction), leaving zeros for them."""
    reduced = admittance.copy()
    for row in opened:
        # A conductor that is open at both ends and has no capacitance is gone after the first.
        if abs(reduced[row, row]) > 1e-12 * abs(admittance[row, row]):
            reduced -= np.outer(reduced[:, row], reduced[row]) / reduced[row, row]
        reduced[row] = 0
        reduced[:, row] = 0
    return reduced


@dataclass(frozen=True, eq=False)
class PlacedElement:
    """An element in one topology: its conductors' nodes and branch ends, or NO_NODE.

    `base_kv` is each conductor's nominal voltage to ground.
    """

    element: Element
    opened: tuple[int, ...]
    nodes: Indices
    ends: Indices
    base_kv: Floats
    _changes: dict[float, Complexes] = field(default_factory=dict)
    _admittances: dict[float, Complexes] = field(default_factory=dict)

    def admittance_pu(self, position: float) -> Complexes:
        """Return the matrix from its conductors' voltages to the currents into them."""
        if position not in self._admittances:
            siemens = with_open(at_position(self.element, position), self.opened)
            self._admittances[position] = siemens * np.outer(self.base_kv, self.base_kv)
        return self._admittances[position]

    def change_pu(self, position: float) -> Complexes:
        """Return that matrix less the one at the model's position, row after row."""
        if position not in self._changes:
            modelled = self.admittance_pu(model_position(self.element))
            self._changes[position] = (self.admittance_pu(position) - modelled).ravel()
        return self._changes[position]
