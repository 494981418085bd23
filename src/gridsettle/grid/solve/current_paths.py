"""Which conductors a meter's current takes, by the network's series impedances alone.

A balanced branch is one conductor. This serves the methods that charge by current.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Complexes, Flags, Floats, Indices, Sparse, divide_or_zero
from gridsettle.grid.linear import selection
from gridsettle.grid.model.devices import Devices
from gridsettle.grid.model.topology import SeriesConductors, Topology
from gridsettle.grid.solve.power_flow import OperatingPoints
from gridsettle.grid.solve.sensitivities import IDLE_USE

NOISE_PU = 1e-12
# A smaller share of a port's current is what transformers leak so that no winding floats.
LEAST_FACTOR = 1e-6
MAX_FACTORS = 40_000_000
PORTS_AT_ONCE = 32

Product = Callable[[Complexes], Complexes]


class Reach(NamedTuple):
    """The distribution factors of the points, as plain arrays.

    A *pair* is a point and a branch that its current reaches. `pairs_of_point` has the first pair
    of each point, and `entries_of_pair` the first entry of each pair. An entry gives the current
    in a conductor per unit of the point's current, by way of one of its ports.
    """

    pairs_of_point: Indices
    branch: Any
    entries_of_pair: Indices
    conductor: Any
    port: Any
    factor: Complexes

    def links(self, point_of_connection: Indices) -> tuple[Indices, Indices]:
        """List each connection's pairs in turn. Return where each one's begin, and the list."""
        first_pair = self.pairs_of_point[point_of_connection]
        pairs = self.pairs_of_point[point_of_connection + 1] - first_pair
        starts = np.append(0, np.cumsum(pairs))
        return starts, np.arange(starts[-1]) + np.repeat(first_pair - starts[:-1], pairs)


@dataclass(frozen=True, eq=False)
class CurrentPaths:
    """The ways that the meters' currents take in one topology.

    `factors` is conductors by `ports`: the current in each per unit withdrawn at the port.
    `through` is conductors by branch ends, and gives the current that passes along each.
    """

    reach: Reach
    ports: Indices
    factors: Sparse
    through: Sparse
    conductor_of_end: Indices
    rating_pu: Floats

    @classmethod
    def of(cls, topology: Topology, wanted_points: Flags, use_kernel: bool) -> "CurrentPaths":
        """Find the paths of the currents that some of the points draw."""
        ends = topology.ends
        ports = topology.ports.used_by(wanted_points)
        if isinstance(topology.series, SeriesConductors):
            first_end = topology.series.first_end
            conductor_of_end = topology.series.conductor_of_end
            turn = np.ones(ends.node.size)
            factors = _unbalanced_factors(topology, topology.series, ports, use_kernel)
        else:
            first_end = np.arange(ends.branches)
            conductor_of_end = ends.branch
            # Dividing by each node's no-load phase takes transformers' shifts out of a phasor.
            supply_rad = np.angle(topology.supplies.set_point_pu)
            angle = topology.series.angles(supply_rad, np.zeros((topology.free, 1)))[:, 0]
            turn = np.exp(-1j * angle[ends.node])
            factors = topology.series.distribution_factors(ports)
            factors = factors @ scipy.sparse.diags_array(np.exp(-1j * angle[ports]))
        sign = np.where(first_end[conductor_of_end] == np.arange(ends.node.size), 1, -1)
        through = selection(conductor_of_end, first_end.size).T @ scipy.sparse.diags_array(
            sign * turn
        )
        rating_pu = np.full(first_end.size, np.inf)
        np.minimum.at(rating_pu, conductor_of_end, ends.rating_pu)
        shares = topology.ports.shares[ports] @ scipy.sparse.diags_array(
            wanted_points.astype(float)
        )
        reach = _reach(factors, ends.branch[first_end], ports, shares)
        return cls(
            reach, ports, factors, scipy.sparse.csr_array(through), conductor_of_end, rating_pu
        )

    def leading(self, points: OperatingPoints) -> tuple[Complexes, Floats, Floats]:
        """Describe each branch's most loaded conductor, interval by interval.

        Returns the phase of the current in each conductor, which is zero unless it leads a busy
        branch; and each branch's use and the rating of that conductor.
        """
        use, leading_end = points.topology.ends.highest(points.end_use)
        conductor = self.conductor_of_end[leading_end]
        current = self.through @ points.end_current_pu
        return _direction(current, conductor, use), use, self.rating_pu[conductor]

    def leading_by_meters(
        self, points: OperatingPoints, metered_mva: Complexes, through_factors: Product
    ) -> tuple[Complexes, Floats, Floats]:
        """Do as `leading`, for the sum of the meters' currents in place of the whole current.

        That sum also chooses the conductor, or charging could choose one with hardly a meter on
        it. The use remains the branch's real one. `metered_mva` is ports by one block's intervals,
        and `through_factors` multiplies by `factors`.
        """
        ends = points.topology.ends
        drawn = divide_or_zero(metered_mva[self.ports], points.port_voltage_pu[self.ports]).conj()
        current = through_factors(drawn)
        conductor_use = np.abs(current) / self.rating_pu[:, None]
        metered_use, leading_end = ends.highest(conductor_use[self.conductor_of_end])
        conductor = self.conductor_of_end[leading_end]
        use, _ = ends.highest(points.end_use)
        return _direction(current, conductor, metered_use), use, self.rating_pu[conductor]


def _direction(current: Complexes, leading_conductor: Indices, use: Floats) -> Complexes:
    """Return the phase of each conductor's current, or zero unless it leads a busy branch."""
    counts = np.zeros(current.shape, bool)
    branch, interval = np.nonzero(use >= IDLE_USE)
    counts[leading_conductor[branch, interval], interval] = True
    counts &= np.abs(current) > NOISE_PU
    return divide_or_zero(current * counts, np.abs(current))


def _reach(factors: Sparse, branch_of_conductor: Indices, ports: Indices, shares: Sparse) -> Reach:
    """`factors` is conductors by `ports`, and `shares` is `ports` by points."""
    links = scipy.sparse.coo_array(shares)
    links.eliminate_zeros()
    linked_port, linked_point = links.coords
    entries = scipy.sparse.coo_array(scipy.sparse.csc_array(factors)[:, linked_port])
    conductor, link = entries.coords
    branches = branch_of_conductor.max(initial=0) + 1
    key = linked_point[link].astype(np.int64) * branches + branch_of_conductor[conductor]
    order = np.argsort(key, kind="stable")
    pair_key, first_entry = np.unique(key[order], return_index=True)
    return Reach(
        pairs_of_point=np.searchsorted(pair_key // branches, np.arange(shares.shape[1] + 1)),
        branch=(pair_key % branches).astype(np.uint32),
        entries_of_pair=np.append(first_entry, key.size),
        conductor=conductor[order].astype(np.uint32),
        port=ports[linked_port[link[order]]].astype(np.uint32),
        factor=(entries.data * links.data[link])[order].astype(complex),
    )


def series_topology(topology: Topology, series: SeriesConductors) -> Topology:
    """Return the same nodes and ports, joined by their series impedances alone."""
    return replace(topology, ybus=series.ybus, devices=Devices())


def _unit_currents(
    topology: Topology, to_conductors: Sparse, inject: Sparse
) -> Iterator[tuple[Floats, Floats]]:
    """Yield the conductors' real and imaginary currents for the columns of `inject`, in blocks."""
    for first in range(0, inject.shape[1], PORTS_AT_ONCE):
        injected = inject[: topology.free, first : first + PORTS_AT_ONCE].toarray().astype(complex)
        current = to_conductors[:, : topology.free] @ topology.admittance.interior.solve(injected)
        yield current.real, current.imag


def _unbalanced_factors(
    topology: Topology, series: SeriesConductors, ports: Indices, use_kernel: bool
) -> Sparse:
    """Return the current in each conductor per unit withdrawn at each of `ports`."""
    if use_kernel:
        from gridsettle.grid.compiled.components import unit_currents  # numba takes a second
    else:
        unit_currents = _unit_currents
    to_conductors = series.end_admittance[series.first_end]
    inject = scipy.sparse.csc_array(-topology.ports.incidence[ports].T)
    parts = [scipy.sparse.csc_array((series.first_end.size, 0), dtype=complex)]
    count = 0
    for real, imaginary in unit_currents(series_topology(topology, series), to_conductors, inject):
        kept = np.nonzero(real**2 + imaginary**2 > LEAST_FACTOR**2)
        values = real[kept] + 1j * imaginary[kept]
        parts.append(scipy.sparse.csc_array((values, kept), real.shape))
        count += values.size
        if count > MAX_FACTORS:
            raise SettlementError(
                f"The meters' currents reach more than {MAX_FACTORS:,} pairs of conductor and "
                "meter, as they can in a large mesh or along earthed neutrals.",
                "Use tracing or Amp-mile on this network.",
            )
    return scipy.sparse.hstack(parts, format="csc")
