"""The elements of an unbalanced network as series impedances and ideal transformers."""

from dataclasses import replace

import numpy as np

from gridsettle.grid.arrays import Complexes
from gridsettle.grid.model.primitives import scale_winding, terminal_span
from gridsettle.grid.model.unbalanced import Element


def without_shunts(element: Element) -> Element:
    """Return the element without charging or magnetising, and on the taps that the model has.

    Nothing is left of a capacitor bank, and of a shunt reactor only its path to earth.
    """
    if element.kind == "transformer":
        return replace(element, admittance_s=_series_on_model_taps(element))
    if _is_shunt_reactor(element):
        return replace(element, admittance_s=_earthing(element))
    return replace(element, admittance_s=element.series_admittance_s)


def _is_shunt_reactor(element: Element) -> bool:
    """Say whether it is a reactor on one bus, in delta or with its coils meeting in one node."""
    far_nodes = {node for terminal in element.terminals[1:] for node in terminal.nodes}
    return element.kind == "reactor" and not element.is_branch and len(far_nodes) <= 1


def _earthing(reactor: Element) -> Complexes:
    """Return a reactor's admittance to the voltage that its conductors have in common.

    That is all of an earthing resistor. It stays, since meters' currents may have no other return.
    """
    width = len(reactor.terminals[0].nodes)
    mean = np.kron(np.eye(len(reactor.terminals)), np.full((width, width), 1 / width))
    return mean @ reactor.admittance_s @ mean


def _series_on_model_taps(transformer: Element) -> Complexes:
    """Put the series admittance, which has every tap at 1, back on the model's taps.

    An element records the tap of one winding at most, so they are read from its two matrices.
    A winding scales its rows and columns by one over its tap. Its own block shows that, off the
    diagonal, which has the earthing. But the second winding's block has the magnetising too.
    """
    tapped_s = transformer.admittance_s
    series_s = transformer.series_admittance_s
    windings = [terminal_span(transformer, place) for place in range(len(transformer.terminals))]
    second = windings.pop(1)
    if np.array_equal(np.delete(tapped_s, second, axis=0), np.delete(series_s, second, axis=0)):
        return series_s
    for winding in windings:
        own = winding, winding
        squared = _size_ratio(np.triu(tapped_s[own], 1), np.triu(series_s[own], 1))
        series_s = scale_winding(series_s, winding, np.sqrt(squared))
    tapped_coupling_s = np.delete(tapped_s[:, second], second, axis=0)
    coupling_s = np.delete(series_s[:, second], second, axis=0)
    return scale_winding(series_s, second, _size_ratio(tapped_coupling_s, coupling_s))


def _size_ratio(scaled: Complexes, plain: Complexes) -> float:
    return float(np.linalg.norm(scaled) / np.linalg.norm(plain))
