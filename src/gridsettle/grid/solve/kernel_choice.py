"""Choose between the compiled kernel and plain scipy.

The two agree only to the solver's tolerance. So the choice rests on the size of the month alone,
and never on the machine or on what has been compiled before: a month verifies alike everywhere.
"""

from collections.abc import Sequence

from gridsettle.grid.model.topology import Topology

# In terminals x intervals. Up to about here scipy has finished before numba has loaded the kernel.
LEAST_VOLTAGES = 200_000
# Newton's method costs far more for each voltage than the fixed-point iteration.
LEAST_VOLTAGES_BY_NEWTON = 25_000


def is_worth_compiling(topologies: Sequence[Topology], intervals: int) -> bool:
    """Say whether a month of so many intervals is large enough for the kernel."""
    voltages = topologies[0].node_of_terminal.size * intervals
    if any(topology.needs_newton for topology in topologies):
        return voltages >= LEAST_VOLTAGES_BY_NEWTON
    return voltages >= LEAST_VOLTAGES
