"""Networks for the numerical tests: pandapower's, and seeded random ones."""

import json
from dataclasses import replace

import numpy as np
import pandapower as pp

from gridsettle.allocation.inputs import SolvedPeriod
from gridsettle.grid.model.assembly import build_topology
from gridsettle.grid.model.balanced import (
    Bus,
    Line,
    Network,
    Regulator,
    Shunt,
    Supply,
    Switch,
    Transformer,
)
from gridsettle.grid.model.validation import validate
from gridsettle.grid.solve.time_series import solve_series
from gridsettle.readers.network.pandapower_json import from_pandapower


def converted(net):
    plain = net.__class__({key: value for key, value in net.items() if key != "profiles"})
    network = from_pandapower(json.loads(pp.to_json(plain))["_object"], [])
    validate(network)
    return network


def withdrawals(net, network):
    """One interval: what pandapower's loads, static generators and storage draw at each bus."""
    row = {bus.bus_id: at for at, bus in enumerate(network.buses)}
    mva = np.zeros((len(row), 1), complex)
    for table, sign in (("load", 1), ("sgen", -1), ("storage", 1), ("gen", -1)):
        for one in net[table][net[table].in_service].itertuples():
            mva[row[str(one.bus)]] += (
                sign * one.scaling * complex(one.p_mw, getattr(one, "q_mvar", 0))
            )
    return mva


def solved(network, mva):
    grid, converged = solve_series([build_topology(network)], np.zeros(mva.shape[1], int), mva)
    assert converged.all()
    return grid


def random_network(random, buses=12, loops=2, charging=True):
    pairs = [(int(random.integers(bus)), bus) for bus in range(1, buses)]
    pairs += [tuple(random.choice(buses, 2, replace=False)) for _ in range(loops)]
    lines = tuple(
        Line(
            f"l{at:02}",
            f"b{one:02}",
            f"b{other:02}",
            *random.uniform(0.2, 2, 2),
            rating_a=random.uniform(100, 300),
            b_us=random.uniform(0, 200) * charging,
        )
        for at, (one, other) in enumerate(pairs)
    )
    return Network(
        tuple(Bus(f"b{bus:02}", 20) for bus in range(buses)), (Supply("b00", 1.02),), lines
    )


def random_cable_grid(random, loops, holds_voltage=False):
    """Cables at 20 kV, fed from two supplies at 110 kV, with a station down to 0.4 kV.

    Each transformer has magnetising, an off-nominal ratio and a shift of 150 degrees. There is
    also a capacitor, and a cable that is open at one end.
    """
    cables = random_network(random, buses=9, loops=loops)
    lines = [replace(line, b_us=3 * line.b_us) for line in cables.lines]
    lines.append(Line("spare", "b02", "b05", 1, 1, 200, b_us=300))

    def transformer(high, low, mva, hv_kv, lv_kv):
        return Transformer(
            f"{high}-{low}",
            high,
            low,
            mva,
            hv_kv * random.uniform(0.97, 1.03),
            lv_kv,
            vk_percent=random.uniform(6, 12),
            vkr_percent=random.uniform(0.4, 1.2),
            iron_loss_kw=mva,
            no_load_current_percent=0.5,
            shift_degree=150,
        )

    return Network(
        (*cables.buses, Bus("low", 0.4), Bus("north", 110), Bus("south", 110)),
        (Supply("north", 1.02), Supply("south", 1.01)),
        tuple(lines),
        (
            transformer("north", "b00", 16, 110, 20),
            transformer("south", "b08", 10, 110, 20),
            transformer("b04", "low", 2, 20, 0.4),
        ),
        switches=(Switch("open", "b05", False, branch_id="spare"),),
        shunts=(Shunt("capacitor", "b03", -0.4),),
        regulators=(Regulator("generator", "b06", 1.01),) if holds_voltage else (),
    )


def solved_period(network, point_of_connection, kwh, kvarh, price=None):
    """Hourly intervals."""
    mva = np.zeros((len(network.buses), kwh.shape[1]), complex)
    np.add.at(mva, point_of_connection, (kwh + 1j * kvarh) / 1000)
    grid = solved(network, mva)
    flows = grid.system_flows()
    price = np.full(kwh.shape[1], 50.0) if price is None else price
    return SolvedPeriod(
        grid,
        1.0,
        np.asarray(point_of_connection),
        kwh,
        kvarh,
        price,
        flows.supply_mw,
        flows.loss_mw,
        grid.no_load_loss_mw(),
        grid.loss_factors,
    )


def random_period(seed, intervals=6, connections=15, **shape):
    """The network, a period with loads, generators and prosumers, and each branch's cost."""
    random = np.random.default_rng(seed)
    network = random_network(random, **shape)
    kwh = random.uniform(-100, 400, (connections, intervals))
    kwh[0], kwh[1] = np.abs(kwh[0]), -3 * np.abs(kwh[1])
    kvarh = kwh * random.uniform(-0.2, 0.5, kwh.shape)
    buses = random.integers(len(network.buses), size=connections)
    period = solved_period(network, buses, kwh, kvarh, random.uniform(-20, 120, intervals))
    cost = np.repeat(random.uniform(0, 500, (len(network.lines), 1)), intervals, axis=1)
    return network, period, cost


def random_cable_period(seed, intervals=3):
    """As `random_period`, on a cable grid. The seed sets its loops and its voltage control."""
    random = np.random.default_rng(seed)
    network = random_cable_grid(random, loops=seed % 3, holds_voltage=seed % 4 == 3)
    # A meter on every bus but one supply's, and a second on three of them.
    buses = np.append(np.arange(len(network.buses) - 1), random.integers(10, size=3))
    kwh = random.uniform(-100, 400, (buses.size, intervals))
    kwh[6] = -3 * np.abs(kwh[6])
    kvarh = kwh * random.uniform(-0.2, 0.5, kwh.shape)
    period = solved_period(network, buses, kwh, kvarh, random.uniform(-20, 120, intervals))
    return network, period, random.uniform(0, 500, (len(network.branches), intervals))


def with_connections(period, rows, scale=1.0):
    """The same flows, with the users repeated, reordered or scaled."""
    scale = np.reshape(scale, (-1, 1))
    return replace(
        period,
        point_of_connection=period.point_of_connection[rows],
        kwh=period.kwh[rows] * scale,
        kvarh=period.kvarh[rows] * scale,
    )
