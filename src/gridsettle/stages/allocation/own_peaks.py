"""The own_peak method (Vignolo 2007, 2.2): cost by each meter's own highest demand."""

import numpy as np

from gridsettle.allocation.peak_shares import NOT_BILLED
from gridsettle.allocation.residuals import Use
from gridsettle.stages.allocation.billed_pools import BilledPool, Lines, Pool
from gridsettle.stages.allocation.pool_billing import energy_part
from gridsettle.stages.allocation.tenancy import Tenancy


def by_own_peaks(pool: Pool) -> BilledPool:
    """Share a pot by the meters' own peaks. Each is split among the accounts that held it."""
    stretch = pool.window.current
    on_energy, amount = energy_part(pool, [stretch], pool.pot.required_cents)
    tenancy = Tenancy.of([stretch])
    place = tenancy.places_of(stretch.solved.connections)
    is_billed = place != NOT_BILLED
    demand_kw, generation_kw = np.zeros((2, tenancy.meters.height))
    np.maximum.at(demand_kw, place[is_billed], stretch.own_peaks.demand_kw[is_billed])
    np.maximum.at(generation_kw, place[is_billed], stretch.own_peaks.generation_kw[is_billed])
    use = Use(demand_kw, np.maximum(demand_kw, generation_kw), "kW")
    share = pool.sharing(tenancy.meter_hours).share("network_own_peak", amount, use)
    lines = Lines([tenancy.split(share)], tenancy.holdings)
    return BilledPool.of(pool, pool.pot, [lines, *on_energy])
