"""A rough power flow of one interval, for the controls, which must take intervals in turn."""

import numpy as np

from gridsettle.grid.arrays import Complexes, Indices
from gridsettle.grid.linear import Varying
from gridsettle.grid.model.topology import Topology

# Before the regulators have moved the network may be unable to carry its load. Below this voltage
# loads therefore yield, so that the controls still have something to measure.
YIELDING_BELOW_PU = 0.7
# A hundredth of a volt in 120, where a tap is three quarters of a volt.
TOLERANCE_PU = 1e-4
MAX_ITERATIONS = 60


class QuickFlow:
    """Solves for the withdrawals at some `ports`, in plain scipy. compiled/single.py is its twin.

    `place` has each node's row in the voltages, and last that of ground.
    """

    def __init__(self, topology: Topology, ports: Indices) -> None:
        self.place = np.arange(topology.nodes + 1)
        self._topology = topology
        self._phase_node = topology.ports.phase_node[ports]
        self._return_node = topology.ports.return_node[ports]
        self._inject = topology.ports.incidence[ports][:, : topology.free].T.tocsr().astype(complex)

    def factorise(self, changes: Varying) -> None:
        """Take what the devices' present positions add to the admittances."""
        self._solver = self._topology.admittance.solver(changes)

    def iterate(self, driven: Complexes, withdrawal_mva: Complexes, voltage: Complexes) -> bool:
        """Iterate on the node voltages in place, and say whether they settled.

        `driven` is the current that the held nodes inject at the free ones.
        """
        across = self._at_ports(voltage)
        with np.errstate(all="ignore"):
            for _ in range(MAX_ITERATIONS):
                squared = np.maximum(np.abs(across), YIELDING_BELOW_PU) ** 2
                injected = driven - self._inject @ (withdrawal_mva.conj() * across / squared)
                voltage[: driven.size] = self._solver.solve(injected[:, None])[:, 0]
                previous = across
                across = self._at_ports(voltage)
                if (np.abs(across - previous) <= TOLERANCE_PU).all():
                    return True
        return False

    def _at_ports(self, voltage: Complexes) -> Complexes:
        return voltage[self._phase_node] - voltage[self._return_node]
