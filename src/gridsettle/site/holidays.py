"""Public holidays, from the `holidays` package, which is imported only when a site needs it."""

from datetime import date
from functools import cache

from gridsettle.errors import first_few


def check_region(country: str, subdivision: str | None) -> None:
    """Raise ValueError, with the remedy, for a region that the package does not know."""
    import holidays

    try:
        known = holidays.country_holidays(country).subdivisions
    except NotImplementedError:
        raise ValueError(
            f"No holidays are known for the country '{country}'. Use an ISO 3166 code such as DE, "
            "or leave it out and list the holidays under [validation]"
        ) from None
    try:
        holidays.country_holidays(country, subdiv=subdivision)
    except NotImplementedError:
        raise ValueError(
            f"{country} has no subdivision '{subdivision}'. Use: {first_few(known, 60) or 'none'}"
        ) from None


@cache
def public_holidays(country: str, subdivision: str | None, year: int) -> frozenset[date]:
    """Return a year's public holidays in a country, or in one of its subdivisions."""
    import holidays

    return frozenset(holidays.country_holidays(country, subdiv=subdivision, years=year))
