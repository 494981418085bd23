"""Array types. Rows are elements and columns are intervals."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]
# A scipy.sparse array. scipy has no type annotations.
Sparse = Any

# In place of a node's number: ground, or a part of the network that no source reaches.
NO_NODE = -1


def as_slice(columns: Flags | Indices) -> slice | Indices:
    """Turn flags or rising indices without a gap into a slice, which indexes faster."""
    indices = np.flatnonzero(columns) if columns.dtype == bool else columns.astype(np.int64)
    if indices.size and indices[-1] - indices[0] == indices.size - 1:
        return slice(indices[0], indices[-1] + 1)
    return indices


def divide_or_zero(numerator: Any, denominator: Any) -> Any:
    """Divide two arrays, with zero wherever the denominator is zero."""
    shape = np.broadcast_shapes(np.shape(numerator), np.shape(denominator))
    quotient = np.zeros(shape, np.result_type(numerator, denominator, float))
    return np.divide(numerator, denominator, out=quotient, where=denominator != 0)
