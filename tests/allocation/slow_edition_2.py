"""Edition 2's methods written the obvious way, for the networks of `random_cable_grid`.

They take nothing from the product but its power flow, which other tests hold to pandapower's.
"""

from dataclasses import dataclass

import numpy as np

from tests.allocation.slow_methods import user_currents
from tests.networks import solved

# How far the transformers have turned each voltage level.
LAG_DEGREES = {110: 0, 20: 150, 0.4: 300}


@dataclass
class SeriesNetwork:
    """Each closed branch as an ideal transformer, followed by an impedance.

    `drop` is branches by buses, and turns the voltages into those across the impedances.
    """

    drop: np.ndarray
    impedance_pu: np.ndarray
    rating_pu: np.ndarray
    free: list

    @classmethod
    def of(cls, network, with_ratios):
        row = {bus.bus_id: place for place, bus in enumerate(network.buses)}
        kv = {bus.bus_id: bus.nominal_kv for bus in network.buses}
        opened = {switch.branch_id for switch in network.switches}
        drop = np.zeros((len(network.branches), len(row)), complex)
        impedance_pu = []
        rating_pu = []
        for place, branch in enumerate(network.branches):
            turns = 1
            if branch in network.lines:
                impedance_pu.append(complex(branch.r_ohm, branch.x_ohm) / kv[branch.to_bus] ** 2)
                rating_pu.append(branch.rating_a * kv[branch.to_bus] * 3**0.5 / 1000)
            else:
                x_percent = (branch.vk_percent**2 - branch.vkr_percent**2) ** 0.5
                impedance_pu.append(complex(branch.vkr_percent, x_percent) / 100 / branch.rated_mva)
                ratio = branch.hv_kv / kv[branch.from_bus]
                rating_pu.append(branch.rated_mva / max(ratio, 1))
                if with_ratios:
                    turns = ratio * np.exp(1j * np.radians(branch.shift_degree))
            if branch.branch_id not in opened:
                drop[place, [row[branch.from_bus], row[branch.to_bus]]] = 1 / turns, -1
        supplied = {supply.bus_id for supply in network.supplies}
        free = [place for bus_id, place in row.items() if bus_id not in supplied]
        return cls(drop, np.array(impedance_pu), np.array(rating_pu), free)

    @property
    def admittance(self):
        return self.drop.conj().T @ (self.drop / self.impedance_pu[:, None])

    @property
    def distribution(self):
        """Branches by buses: the current in each impedance per unit that a bus withdraws."""
        free = np.ix_(self.free, self.free)
        bus_impedance = np.zeros_like(self.admittance)
        bus_impedance[free] = np.linalg.inv(self.admittance[free])
        return -self.drop @ bus_impedance / self.impedance_pu[:, None]


def zbus(network, period):
    """Each meter's current in each resistance, times the current of all injections there."""
    series = SeriesNetwork.of(network, with_ratios=True)
    amounts = np.zeros(len(period.kwh))
    for interval, price in enumerate(period.price_per_mwh):
        everything = series.distribution @ -series.admittance @ period.grid.voltage_pu[:, interval]
        own = series.distribution[:, period.point_of_connection] * user_currents(period, interval)
        amounts += price * series.impedance_pu.real @ (own.conj() * everything[:, None]).real
    return amounts


def counterflow(name, network, period, cost):
    """Return the amounts of zcam, dam or pam: branches by meters."""
    series = SeriesNetwork.of(network, with_ratios=False)
    buses = period.point_of_connection
    lag_rad = np.radians([LAG_DEGREES[network.buses[bus].nominal_kv] for bus in buses])
    use = period.grid.branch_flows().use
    amounts = np.zeros((len(cost), buses.size))
    for branch, interval in np.ndindex(cost.shape):
        drawn = user_currents(period, interval) * np.exp(1j * lag_rad)
        own = series.distribution[branch, buses] * drawn
        if abs(own.sum()) < 1e-9:
            continue
        component = (own * own.sum().conjugate()).real / abs(own.sum())
        positive = np.maximum(component, 0)
        absolute = np.abs(component)
        used = min(use[branch, interval], 1)
        shares = {
            "zcam": positive / positive.sum(),
            "dam": used * positive / positive.sum() + (1 - used) * absolute / absolute.sum(),
            "pam": positive / series.rating_pu[branch],
        }
        amounts[branch] += cost[branch, interval] * shares[name]
    return amounts


def amp_mile(network, period, cost):
    """Return the amounts, branches by meters, and A / u, branches by intervals.

    Scaling a meter by a small share gives its du/dP x P + du/dQ x Q as a central difference.
    """
    share = 1e-3
    meters = np.arange(len(period.kwh))
    use = period.grid.branch_flows().use
    amounts = np.zeros((len(cost), meters.size))
    growth = np.zeros(cost.shape)
    for interval in range(cost.shape[1]):
        mva = period.grid.withdrawal_mva[:, [interval]]
        nudges = np.zeros((len(mva), meters.size), complex)
        nudges[period.point_of_connection, meters] = share * period.mva([interval])[:, 0]
        above = solved(network, mva + nudges).branch_flows().use
        below = solved(network, mva - nudges).branch_flows().use
        for branch, terms in enumerate((above - below) / (2 * share)):
            growth[branch, interval] = terms.sum() / use[branch, interval]
            bounded = min(max(growth[branch, interval], 0.5), 2)
            amounts[branch] += cost[branch, interval] * terms / bounded
    return amounts, growth
