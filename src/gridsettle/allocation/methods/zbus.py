"""Z-bus losses (Etchebehere and Lima 2021, II.A and II.C)."""

import numpy as np

from gridsettle.allocation.inputs import LossMethod, Options, Share, SolvedPeriod


def _allocate(period: SolvedPeriod, options: Options) -> list[Share]:
    amount = np.zeros(len(period.kwh))
    for columns, points in period.grid.blocks():
        free, admittance = points.topology.free, points.topology.admittance
        drawn = -points.node_current_pu[:free]
        # The Hermitian part of Z is its real part, also where transformers shift the phase.
        drop = np.zeros_like(points.voltage_pu)
        drop[:free] = (
            admittance.solve(drawn) + admittance.transpose().solve(drawn.conj()).conj()
        ) / 2
        nodes, mva = period.connections_at(points, columns)
        loss_mw = (mva * (drop / points.voltage_pu)[nodes]).real
        amount += (loss_mw * period.price_per_mwh[columns]).sum(axis=1) * period.interval_hours
    return [Share("loss_use", amount, period.kwh.sum(axis=1), "kWh")]


ZBUS = LossMethod(_allocate)
