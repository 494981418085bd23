"""The yearly cost of an investment."""


def capital_recovery_factor(rate_percent: float, years: float) -> float:
    """Return the constant yearly payment that repays one unit, with interest, over its life."""
    rate = rate_percent / 100
    return rate / (1 - (1 + rate) ** -years) if rate else 1 / years
