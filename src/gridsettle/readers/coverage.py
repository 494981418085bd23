"""Which spans of time are covered by others."""

import numpy as np
from numpy.typing import NDArray

# A market format's time outside these years is damaged, or in another unit.
YEARS = range(1970, 2200)
# Spans by start and end, in any one unit.
Spans = NDArray[np.int64]


def overlapping(spans: Spans, others: Spans) -> NDArray[np.bool_]:
    """Return, for each span, whether it shares any time with one of the others."""
    if not len(others):
        return np.zeros(len(spans), bool)
    ordered = others[np.argsort(others[:, 0])]
    latest_end = np.maximum.accumulate(ordered[:, 1])
    begun = np.searchsorted(ordered[:, 0], spans[:, 1])
    return (begun > 0) & (latest_end[begun - 1] > spans[:, 0])
