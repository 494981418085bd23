"""Loss factors and network rates that were published in advance (Rodriguez 2000, 2.4.3 and 3.5).

They come from a site file, so stages/allocation/published_rates.py does the billing.
"""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field, PlainValidator

from gridsettle.allocation.method import Options

FACTORS = "factors"
RATES = "rates"
TO_REVENUE = "revenue"
# No network loses or saves half of what it carries, so a factor beyond these is a slip.
LOWEST_FACTOR = 0.5
HIGHEST_FACTOR = 2.0
MOST_SCALE = 1000


def _within_site(path: str) -> str:
    return path.replace("\\", "/").removeprefix("./")


def _scale(value: object) -> float | str:
    if value == TO_REVENUE:
        return TO_REVENUE
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < MOST_SCALE:
        raise ValueError(f'Give a factor such as 1.05, or "{TO_REVENUE}"')
    return float(value)


class TableOptions(Options):
    """`table` is the file's path within the site."""

    table: Annotated[str, AfterValidator(_within_site)] = Field(min_length=1)


class RatesOptions(TableOptions):
    """`scale` multiplies every rate: by a number, or so as to bring in this year's revenue."""

    scale: Annotated[
        float | str, PlainValidator(_scale, json_schema_input_type=float | Literal["revenue"])
    ] = 1.0
