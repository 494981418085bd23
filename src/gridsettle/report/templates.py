"""The templates of every page, and how they write numbers. Jinja escapes every value."""

import math
from functools import cache

import jinja2


@cache
def templates() -> jinja2.Environment:
    """Return the environment that loads and fills them."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gridsettle.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["number"] = lambda value, digits=2: (
        "" if value is None else f"{value:,.{digits}f}"
    )
    environment.filters["share"] = _percent
    return environment


def _percent(share: float | None) -> str:
    """Write a share in percent, with two significant digits however small it is."""
    if share is None:
        return ""
    percent = 100 * share
    decimals = max(2, 1 - math.floor(math.log10(abs(percent)))) if percent else 2
    return f"{percent:,.{decimals}f}%"
