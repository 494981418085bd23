"""Long-term prices (De Oliveira and Ponce de Leao): set in advance, so no cost is shared.

The prices come from a site file, so stages/allocation/set_prices.py does the billing.
"""

from pydantic import Field

from gridsettle.allocation.method import Options

LONG_TERM = "long_term"


class LongTermOptions(Options):
    """`robustness` chooses among the levels that the planning study priced."""

    robustness: float = Field(ge=0, le=1)
