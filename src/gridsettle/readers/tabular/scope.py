"""What a reader knows of a whole file while it reads one batch of its rows.

A batch holds all rows of some meters, so whatever is decided for one series needs nothing from
here. Every decision that looks further goes through a `Scope`. For a table that is read whole,
each method hands back what it is given.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import polars as pl


class NeedsWholeFile(Exception):
    """A file cannot be read in batches. The text says why, as a clause about the file."""


class Tally(NamedTuple):
    """How often something occurs, and the row and text of its first occurrence."""

    times: int
    first: tuple[int, str] = (0, "")

    def plus(self, other: "Tally") -> "Tally":
        """Return the tally of two batches together."""
        return Tally(self.times + other.times, min(self.first, other.first))


@dataclass
class Scope:
    """What a batch is told of its file, and what it reports for the other batches.

    It is told:
    samples: each column's first cells, followed by the first distinct cells of the other rows.
    last_row: the number of the file's last row that is not blank.
    known, totals: what all batches together reported the last time that they were read.

    It reports:
    found: the signs that it shows.
    assumed: the signs that it does not show, and whether it took the file to show them.
    answers, tallies: what it gave to `agree` and `tally`.
    opening: its first readings in the order of the file, for the doubts that look at those.
    """

    is_batch: bool = False
    samples: Mapping[int, pl.Series] = field(default_factory=dict)
    last_row: int | None = None
    known: frozenset[str] = frozenset()
    totals: Mapping[str, Tally] = field(default_factory=dict)
    found: set[str] = field(default_factory=set)
    assumed: set[tuple[str, bool]] = field(default_factory=set)
    answers: set[tuple[str, Hashable]] = field(default_factory=set)
    tallies: dict[str, Tally] = field(default_factory=dict)
    opening: pl.DataFrame | None = None

    def anywhere(self, sign: str, is_here: object, matters: bool = True) -> bool:
        """Return whether any row of the file shows a sign, given whether one of these rows does.

        If the answer `matters` to these rows and turns out wrong, the file is read once more.
        """
        if is_here:
            self.found.add(sign)
            return True
        if matters:
            self.assumed.add((sign, sign in self.known))
        return sign in self.known

    def agree(self, subject: str, answer: Hashable) -> None:
        """Record a choice that holds for the whole file if no batch makes another."""
        self.answers.add((subject, answer))

    def tally(self, subject: str, here: Tally) -> Tally:
        """Return the file's count of something, for a note. No value may depend on it."""
        if here.times:
            self.tallies[subject] = here
        return self.totals.get(subject, here)

    def require_whole(self, why: str) -> None:
        """Stop the reading of a batch, where only all rows together can decide."""
        if self.is_batch:
            raise NeedsWholeFile(why)
