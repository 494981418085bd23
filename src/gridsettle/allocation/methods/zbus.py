"""Z-bus losses (Etchebehere and Lima 2021, II.A and II.C)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gridsettle.allocation.inputs import SolvedPeriod
from gridsettle.allocation.method import LossMethod, Options
from gridsettle.allocation.shares import Share
from gridsettle.grid.arrays import Complexes, divide_or_zero
from gridsettle.grid.solve.power_flow import OperatingPoints


def _resistive_drop(points: OperatingPoints) -> Complexes:
    """Return R I at each node, for the currents I that are withdrawn.

    R is the Hermitian part of Z, which is its real part also where transformers shift the phase.
    The part of it that lies in a source's own impedance, or in an external branch, is not the
    network's, and is left out.
    """
    topology = points.topology
    free = topology.free
    drawn = -points.node_current_pu[:free]
    drop = points.solver.solve(drawn)
    ysources = (topology.ybus - topology.ynetwork)[:free, :free]
    in_network = drawn - (ysources + ysources.conj().T) @ drop
    resistive = np.zeros_like(points.voltage_pu)
    resistive[:free] = (drop + points.solver.transpose().solve(in_network.conj()).conj()) / 2
    return resistive


def _series_resistive_drop(points: OperatingPoints) -> Complexes:
    """Return R I with R from the series impedances alone.

    I is then whatever leaves those impedances at the solved voltages: the meters' currents, and
    also those of charging, magnetising, shunts and generators that hold a voltage.
    """
    return _resistive_drop(replace(points, topology=points.topology.without_shunts))


def _allocate(
    drop: Callable[[OperatingPoints], Complexes], period: SolvedPeriod, options: Options
) -> list[Share]:
    """Charge each connection the loss Re(conj(I) R I) of its own current, at the price."""
    amount = np.zeros(len(period.kwh))
    for intervals, points in period.grid.blocks():
        ports = points.topology.ports
        at_ports = divide_or_zero(ports.incidence @ drop(points), points.port_voltage_pu)
        per_mva = ports.mean_at_points(at_ports)[period.point_of_connection]
        loss_mw = (period.mva(intervals) * per_mva).real
        amount += (loss_mw * period.price_per_mwh[intervals]).sum(axis=1) * period.interval_hours
    return [Share("loss_use", amount, period.kwh.sum(axis=1), "kWh")]


def _allocate_on_series(period: SolvedPeriod, options: Options) -> list[Share]:
    """Charge all metered current, so that no bill jumps as a generator reaches a reactive limit."""
    if period.metered_kvarh is not None:
        period = replace(period, kvarh=period.metered_kvarh)
    return _allocate(_series_resistive_drop, period, options)


ZBUS = LossMethod(partial(_allocate, _resistive_drop), Options)
SERIES_ZBUS = LossMethod(_allocate_on_series, Options)
