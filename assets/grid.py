"""Power flows, the energy balance and loss factors."""

import dagster as dg

from gridsettle.assets.declaration import site_asset
from gridsettle.assets.metering import intervals, prices, scada
from gridsettle.assets.resources import OpenSite
from gridsettle.stages.grid.energy_balance import STAGE as ENERGY_BALANCE
from gridsettle.stages.grid.power_flow import STAGE as POWER_FLOW
from gridsettle.stages.grid.sensitivities import STAGE as SENSITIVITIES


@site_asset(deps=[intervals, scada], stage=POWER_FLOW)
def power_flow(context: dg.AssetExecutionContext, site: OpenSite) -> dg.MaterializeResult[None]:
    """Solve an AC power flow for every interval of the month."""
    return site.materialize(context, POWER_FLOW)


@site_asset(deps=[intervals, scada, power_flow], stage=ENERGY_BALANCE)
def energy_balance(context: dg.AssetExecutionContext, site: OpenSite) -> dg.MaterializeResult[None]:
    """Compare what SCADA measured with what the meters and the model explain."""
    return site.materialize(context, ENERGY_BALANCE)


@site_asset(deps=[intervals, prices, power_flow, energy_balance], stage=SENSITIVITIES)
def sensitivities(context: dg.AssetExecutionContext, site: OpenSite) -> dg.MaterializeResult[None]:
    """Compute every bus's loss factors and nodal prices."""
    return site.materialize(context, SENSITIVITIES)


ASSETS = (power_flow, energy_balance, sensitivities)
