"""The methods written the obvious way: dense, and one interval, branch and user at a time.

They take networks of lines whose only supply point is the first bus.
"""

import numpy as np

from tests.networks import solved


def ends(network):
    row = {bus.bus_id: at for at, bus in enumerate(network.buses)}
    return [(row[line.from_bus], row[line.to_bus]) for line in network.lines]


def to_mw(flows):
    return flows.loss_mw - flows.from_mw


def series_admittance(network):
    matrix = np.zeros((len(network.buses),) * 2, complex)
    for line, (one, other) in zip(network.lines, ends(network), strict=True):
        matrix[np.ix_([one, other], [one, other])] += (
            np.array([[1, -1], [-1, 1]]) * 400 / complex(line.r_ohm, line.x_ohm)
        )
    return matrix


def impedance(admittance):
    return np.pad(np.linalg.inv(admittance[1:, 1:]), ((1, 0), (1, 0)))


def user_currents(period, at):
    return (
        (period.kwh[:, at] + 1j * period.kvarh[:, at])
        / 1000
        / period.grid.voltage_pu[period.point_of_connection, at]
    ).conj()


def counterflow(name, network, period, cost):
    z, use = impedance(series_admittance(network)), period.grid.branch_flows().use
    amounts = np.zeros((len(cost), len(period.kwh)))
    for at, v in enumerate(period.grid.voltage_pu.T):
        for row, (line, (one, other)) in enumerate(zip(network.lines, ends(network), strict=True)):
            y = 400 / complex(line.r_ohm, line.x_ohm)
            through = (v[one] - v[other]) * (y + 400j * line.b_us * 1e-6 / 4)
            factor = (y * (z[other] - z[one]))[period.point_of_connection]
            c = (factor * user_currents(period, at) * through.conj()).real / max(
                abs(through), 1e-30
            )
            c = np.where((np.abs(c) > 1e-12) & (use[row, at] >= 1e-9), c, 0)
            positive, used = np.maximum(c, 0), min(use[row, at], 1)
            share = {
                "zcam": positive / (positive.sum() or 1),
                "dam": used * positive / (positive.sum() or 1)
                + (1 - used) * np.abs(c) / (np.abs(c).sum() or 1),
                "pam": positive / (line.rating_a * 20 * 3**0.5 / 1000),
            }[name]
            amounts[row] += cost[row, at] * share
    return amounts


def traced_shares(network, period, at, side):
    """Branches by users, by applying the sharing rule until nothing changes."""
    flows = period.grid.branch_flows()
    own = np.maximum(side * period.kwh[:, at] / 1000, 0)
    legs = [
        [
            (bus, side * mva[row, at].real)
            for bus, mva in zip(pair, (flows.from_mw, to_mw(flows)), strict=True)
        ]
        for row, pair in enumerate(ends(network))
    ]

    def of_branch(row):
        arrivals = [(bus, -mw) for bus, mw in legs[row] if mw < -1e-9]
        return sum(
            (mw / sum(mw for _, mw in arrivals) * at_bus[bus] for bus, mw in arrivals), 0 * own
        )

    def of_bus(bus):
        here = own * (period.point_of_connection == bus)
        onward = [
            (row, mw)
            for row, pair in enumerate(legs)
            for end, mw in pair
            if end == bus and mw > 1e-9
        ]
        total = (
            here.sum()
            + sum(mw for _, mw in onward)
            + max(-side * period.supply_mw[at], 0) * (bus == 0)
        )
        return (here + sum(mw * of_branch(row) for row, mw in onward)) / (total or 1)

    at_bus, before = np.zeros((len(network.buses), len(own))), np.inf
    while np.abs(at_bus - before).max() > 1e-14:
        before, at_bus = at_bus, np.array([of_bus(bus) for bus in range(len(at_bus))])
    return np.array([of_branch(row) for row in range(len(legs))])


def busiest(period, percent):
    demand = np.maximum(period.kwh, 0).sum(axis=0)
    return np.argsort(-demand)[: int(np.ceil(len(demand) * percent / 100))]


def tracing(network, period, cost, generator_share, percent):
    flows = period.grid.branch_flows()
    weight = np.maximum(np.abs(flows.from_mw), np.abs(to_mw(flows)))
    chosen = busiest(period, percent)
    summed = sum(
        weight[:, [at]] * part * traced_shares(network, period, at, side)
        for at in chosen
        for side, part in ((1, 1 - generator_share), (-1, generator_share))
    )
    return (
        cost.sum(axis=1)[:, None]
        * summed
        / np.maximum(weight[:, chosen].sum(axis=1), 1e-30)[:, None]
    )


def vpx(network, period, cost, percent, side=1):
    """The loads' side, or with -1 the generators'."""
    chosen, buses = busiest(period, percent), len(network.buses)
    sources = sorted({0, *period.point_of_connection[(period.kwh[:, chosen] < 0).any(axis=1)]})
    admittance, fault = series_admittance(network), np.zeros((buses, buses))
    for bus in range(buses):
        rest = [other for other in range(buses) if other not in (*sources, bus)]
        v = np.isin(range(buses), sources).astype(complex)
        v[rest] = np.linalg.solve(
            admittance[np.ix_(rest, rest)], -admittance[np.ix_(rest, sources)].sum(axis=1)
        )
        fault[bus, sources] = (
            np.equal(sources, bus) if bus in sources else np.abs(admittance @ v)[sources]
        )
    fault = fault / fault.sum(axis=1, keepdims=True) + 1e-9

    summed, total = np.zeros((len(cost), len(period.kwh))), np.zeros(len(cost))
    for at in chosen:
        mw, mva = period.kwh[:, at] / 1000, period.grid.withdrawal_mva[:, [at]]
        load, generation = (
            np.bincount(period.point_of_connection, np.maximum(sign * mw, 0), buses)
            for sign in (1, -1)
        )
        (generation if period.supply_mw[at] > 0 else load)[0] += abs(period.supply_mw[at])
        left, spare, allocation = (
            load.copy(),
            generation * load.sum() / generation.sum(),
            np.zeros_like(fault),
        )
        while (alive := spare > 1e-12).any():
            wanted = left[:, None] * fault * alive / (fault @ alive)[:, None]
            wanted *= min(spare[alive] / wanted.sum(axis=0)[alive])
            allocation, left, spare = (
                allocation + wanted,
                left - wanted.sum(axis=1),
                spare - wanted.sum(axis=0),
            )

        standing, up, down = (
            solved(network, mva + step * np.eye(buses)) for step in (0, 1e-3, -1e-3)
        )
        factor = 1 + (up.system_flows().loss_mw - down.system_flows().loss_mw) / 2e-3
        standing, up, down = (one.branch_flows() for one in (standing, up, down))
        forward = standing.from_mw > to_mw(standing)
        slope = np.where(forward, up.from_mw - down.from_mw, to_mw(up) - to_mw(down)) / 2e-3
        slope *= np.minimum(standing.from_mw, to_mw(standing)) < -1e-9
        power = load if side == 1 else generation
        for bus in np.flatnonzero(power):
            pairs = [(bus, other)[::side] for other in range(buses)]
            added = sum(
                allocation[to, by] * (slope[:, to] - slope[:, by] * factor[to] / factor[by])
                for to, by in pairs
            )
            added = np.where(added > 1e-9, added, 0)
            total += added
            summed += np.outer(
                added, np.maximum(side * mw, 0) * (period.point_of_connection == bus) / power[bus]
            )
    return cost.sum(axis=1)[:, None] * summed / np.maximum(total, 1e-30)[:, None]
