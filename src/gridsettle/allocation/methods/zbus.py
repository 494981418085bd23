"""Z-bus losses (Etchebehere and Lima 2021, II.A and II.C)."""

import numpy as np

from gridsettle.allocation.inputs import LossMethod, Options, Share, Study


def _allocate(study: Study, options: Options) -> list[Share]:
    amount = np.zeros(len(study.kwh))
    for columns, points in study.grid.blocks():
        free, admittance = points.topology.free, points.topology.admittance
        drawn = -points.node_current_pu[:free]
        # The Hermitian part of Z is its real part, also where transformers shift the phase.
        drop = np.zeros_like(points.voltage_pu)
        drop[:free] = (
            admittance.solve(drawn) + admittance.transpose().solve(drawn.conj()).conj()
        ) / 2
        nodes, mva = study.users_at(points, columns)
        loss_mw = (mva * (drop / points.voltage_pu)[nodes]).real
        amount += (loss_mw * study.price_per_mwh[columns]).sum(axis=1) * study.interval_hours
    return [Share("loss_use", amount, study.kwh.sum(axis=1), "kWh")]


ZBUS = LossMethod(_allocate)
