"""Hashes of the parts of a tariff that each allocation stage uses.

`status` and billing.issues report a tariff as changed when its hash differs from a stored one.
So the options of release 0.1.0 are hashed in the form that they had then, whether a method has
them or not, and a later option counts only under a method that has it. A later key of the tariff
counts only where it is not what a tariff without it means.
"""

from typing import Any

from gridsettle.digests import digest
from gridsettle.periods import Month
from gridsettle.site.documents import Section
from gridsettle.site.tariff_rules import NetworkRule
from gridsettle.site.tariffs import TariffPart

FIRST_LOSS_OPTIONS = {"generator_share": 0.0, "top_hours_percent": 100.0}
FIRST_NETWORK_OPTIONS = dict.fromkeys(("generator_share", "top_hours_percent", "robustness"))


def loss_rules_digest(part: TariffPart) -> str:
    """Hash a version's intervals, and its rules for energy and losses."""
    tariff = part.tariff
    options = FIRST_LOSS_OPTIONS | tariff.losses.options.model_dump(mode="json")
    listed = ", ".join(f"{key}={value!r}" for key, value in options.items())
    rules = (tariff.energy.enabled, tariff.losses.method, f"Options({listed})")
    later = [*_later_keys(tariff, "edition"), *_later_keys(tariff.losses, "residual")]
    return digest(part.first, part.stop, *rules, *later)


def network_rules_digest(part: TariffPart, month: Month) -> str:
    """Hash a version's intervals, its rule for each pool, and its revenue in a month's year."""
    tariff = part.tariff
    pools = {pool: rule and _as_written(rule) for pool, rule in tariff.pools}
    rules = {"network": _as_written(tariff.network), "pools": pools}
    revenue = (tariff.revenue.allowed, tariff.carried_into(month))
    later = _later_keys(tariff, "edition", "year_starts")
    return digest(part.first, part.stop, (rules, tariff.losses.offset_surplus), revenue, *later)


def _later_keys(section: Section, *keys: str) -> list[tuple[str, Any]]:
    """Return those of some keys that differ from their defaults, each with its value."""
    return sorted(section.model_dump(include=set(keys), exclude_defaults=True).items())


def _as_written(rule: NetworkRule) -> dict[str, Any]:
    """Return a rule's keys, with the options that it sets in the method's own types."""
    options = rule.options.model_dump(mode="json", exclude_unset=True)
    return FIRST_NETWORK_OPTIONS | rule.model_dump(exclude_none=True) | options
