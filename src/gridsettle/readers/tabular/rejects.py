"""Set aside the rows that cannot be used, each with its reason."""

from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from gridsettle.readers.tabular.tables import ROW, Table


class Rule(NamedTuple):
    """When a row is set aside: a condition, a quarantine reason, and a sentence for the user."""

    broken: pl.Expr
    reason: str
    why: str


TOO_WIDE = Rule(pl.col("overflowing"), "bad_shape", "The row has more cells than the header.")
BAD_UPDATE = Rule(pl.col("bad_update"), "bad_time", "Its update time cannot be read.")
NO_TIME = Rule(
    pl.col("interval_start").is_null(),
    "bad_time",
    "The time cannot be read, or the clocks skipped it.",
)


def judged(frame: pl.DataFrame, rules: Sequence[Rule]) -> pl.DataFrame:
    """Give `reason` and `why` from the first broken rule, to rows that have none yet."""
    if "reason" not in frame.columns:
        frame = frame.with_columns(reason=pl.lit(None, pl.String), why=pl.lit(None, pl.String))
    broken = frame.select(
        rule.broken.any().alias(str(index)) for index, rule in enumerate(rules)
    ).row(0)
    rules = [rule for rule, any_row in zip(rules, broken, strict=True) if any_row]
    if not rules:
        return frame
    # Choosing among numbers is much quicker than among texts, and most rows break no rule.
    numbered = (pl.when(rule.broken).then(index) for index, rule in enumerate(rules))
    first_broken = frame.with_columns(first_broken=pl.coalesce(numbered))["first_broken"]
    verdicts = pl.DataFrame([rule[1:] for rule in rules], ["reason", "why"], orient="row")
    found = (verdict.gather(first_broken) for verdict in verdicts)
    return frame.with_columns(
        frame[new.name].fill_null(new) if frame[new.name].count() else new for new in found
    )


def rejected(frame: pl.DataFrame, table: Table | None = None) -> pl.DataFrame:
    """Return the judged rows that have a reason, with what the table holds in them."""
    bad = frame.filter(pl.col("reason").is_not_null())
    bad = bad.select(ROW, "meter_id", "interval_start", "reason", "why").unique(maintain_order=True)
    if table is None or bad.is_empty():
        return bad.rename({"why": "detail"})
    return bad.join(table.quote(bad[ROW]), on=ROW, maintain_order="left").with_columns(
        detail=pl.col("why") + " It holds: " + pl.col("content")
    )


def accepted(frame: pl.DataFrame) -> pl.DataFrame:
    """Return the judged rows that break no rule."""
    return frame.filter(pl.col("reason").is_null()) if frame["reason"].count() else frame
