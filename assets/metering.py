"""From delivered files to a value for every interval."""

import dagster as dg

from gridsettle.assets.declaration import site_asset
from gridsettle.assets.resources import OpenSite
from gridsettle.stages.metering.intervals import STAGE as INTERVALS
from gridsettle.stages.metering.prices import STAGE as PRICES
from gridsettle.stages.metering.readings import STAGE as READINGS
from gridsettle.stages.metering.scada import STAGE as SCADA


@site_asset(stage=READINGS)
def readings(context: dg.AssetExecutionContext, site: OpenSite) -> dg.MaterializeResult[None]:
    """Read the month's meter deliveries, and resolve their revisions."""
    return site.materialize(context, READINGS)


@site_asset(stage=PRICES)
def prices(context: dg.AssetExecutionContext, site: OpenSite) -> dg.MaterializeResult[None]:
    """Read the price at the supply point for every interval."""
    return site.materialize(context, PRICES)


@site_asset(stage=SCADA)
def scada(context: dg.AssetExecutionContext, site: OpenSite) -> dg.MaterializeResult[None]:
    """Turn the month's SCADA samples into interval values."""
    return site.materialize(context, SCADA)


@site_asset(deps=[readings, scada], stage=INTERVALS)
def intervals(context: dg.AssetExecutionContext, site: OpenSite) -> dg.MaterializeResult[None]:
    """Give every connection its energy in every interval, estimating what is missing."""
    return site.materialize(context, INTERVALS)


ASSETS = (readings, prices, scada, intervals)
