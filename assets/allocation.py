"""Each meter's unrounded share of each cost."""

import dagster as dg

from gridsettle.assets.declaration import site_asset
from gridsettle.assets.grid import energy_balance, power_flow, sensitivities
from gridsettle.assets.metering import intervals, prices
from gridsettle.assets.planning import long_term_prices
from gridsettle.assets.resources import OpenSite
from gridsettle.stages.allocation.loss_allocation import STAGE as LOSS_ALLOCATION
from gridsettle.stages.allocation.network_allocation import STAGE as NETWORK_ALLOCATION
from gridsettle.stages.allocation.usage import STAGE as USAGE


@site_asset(
    deps=[intervals, prices, power_flow, energy_balance, sensitivities], stage=LOSS_ALLOCATION
)
def loss_allocation(
    context: dg.AssetExecutionContext, site: OpenSite
) -> dg.MaterializeResult[None]:
    """Share out the cost of losses, energy and unaccounted energy."""
    return site.materialize(context, LOSS_ALLOCATION)


@site_asset(
    deps=[intervals, prices, power_flow, sensitivities, loss_allocation, long_term_prices],
    stage=NETWORK_ALLOCATION,
)
def network_allocation(
    context: dg.AssetExecutionContext, site: OpenSite
) -> dg.MaterializeResult[None]:
    """Share out each pool of network cost by the tariff's method."""
    return site.materialize(context, NETWORK_ALLOCATION)


@site_asset(deps=[intervals, prices, power_flow, sensitivities, network_allocation], stage=USAGE)
def usage(context: dg.AssetExecutionContext, site: OpenSite) -> dg.MaterializeResult[None]:
    """Trace who used which branch, and whose energy. No bill waits for this."""
    return site.materialize(context, USAGE)


ASSETS = (loss_allocation, network_allocation, usage)
