"""From shares to a month's lines in one frame, as the stage does in parts."""

import polars as pl

from gridsettle.billing.charges import listed_parts, rounded_shares


def charge_lines(shares, pots):
    return pl.concat(listed_parts(rounded_shares(shares, pots)))
