"""The methods that a tariff can name."""

from typing import Any

from gridsettle.allocation.method import LossMethod, NetworkMethod, Options
from gridsettle.allocation.methods import (
    amp_mile,
    counterflow,
    long_term,
    marginal,
    postage,
    published,
    tracing,
    vpx,
    zbus,
)

LOSS_METHODS: dict[str, LossMethod[Any]] = {
    "average": postage.AVERAGE_LOSSES,
    "marginal": marginal.MARGINAL,
    "reconciled": marginal.RECONCILED,
    "zbus": zbus.ZBUS,
    "tracing": tracing.LOSSES,
}

NETWORK_METHODS: dict[str, NetworkMethod[Any]] = {
    "postage_energy": postage.BY_ENERGY,
    "postage_peak": postage.BY_PEAK,
    "amp_mile_peak": amp_mile.AT_PEAK,
    "amp_mile_hourly": amp_mile.HOURLY,
    "zcam": counterflow.ZCAM,
    "dam": counterflow.DAM,
    "pam": counterflow.PAM,
    "tracing": tracing.TRACING,
    "commons": tracing.COMMONS,
    "vpx": vpx.VPX,
}

LATEST_EDITION = 2
# The methods that edition 2 of a tariff computes otherwise.
REVISED_LOSS_METHODS: dict[str, LossMethod[Any]] = {"zbus": zbus.SERIES_ZBUS}
REVISED_NETWORK_METHODS: dict[str, NetworkMethod[Any]] = {
    "amp_mile_peak": amp_mile.CONTINUOUS_AT_PEAK,
    "amp_mile_hourly": amp_mile.CONTINUOUS_HOURLY,
    "zcam": counterflow.METERED_ZCAM,
    "dam": counterflow.METERED_DAM,
    "pam": counterflow.METERED_PAM,
}

# Every name that a tariff may give, with the options that it may then set.
LOSS_OPTIONS: dict[str, type[Options]] = {
    **{name: method.options for name, method in LOSS_METHODS.items()},
    published.FACTORS: published.TableOptions,
}
NETWORK_OPTIONS: dict[str, type[Options]] = {
    **{name: method.options for name, method in NETWORK_METHODS.items()},
    postage.OWN_PEAK: postage.MixOptions,
    long_term.LONG_TERM: long_term.LongTermOptions,
    published.RATES: published.RatesOptions,
}


def loss_method(name: str, edition: int) -> LossMethod[Any]:
    """Return the loss method that a tariff of this edition means by a name."""
    revised = REVISED_LOSS_METHODS if edition > 1 else {}
    return revised.get(name, LOSS_METHODS[name])


def network_method(name: str, edition: int) -> NetworkMethod[Any]:
    """Return the network method that a tariff of this edition means by a name."""
    revised = REVISED_NETWORK_METHODS if edition > 1 else {}
    return revised.get(name, NETWORK_METHODS[name])
