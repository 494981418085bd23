"""The one error that users are meant to see."""

from collections.abc import Iterable
from difflib import get_close_matches


class SettlementError(Exception):
    """A refusal: what is wrong, where, and what to do about it."""

    def __init__(self, problem: str, remedy: str, where: str = "") -> None:
        super().__init__(problem, remedy, where)
        self.problem = problem
        self.remedy = remedy
        self.where = where

    def __str__(self) -> str:
        place = f"{self.where}: " if self.where else ""
        return f"{place}{self.problem}\n{self.remedy}"

    def within(self, where: str) -> "SettlementError":
        """Return the same refusal, placed in a file unless it already has a place."""
        return SettlementError(self.problem, self.remedy, self.where or where)


def first_few(names: Iterable[object], limit: int = 5) -> str:
    """Return the first few names as text, with how many more there are."""
    listed = [str(name) for name in names]
    more = f" and {len(listed) - limit:,} more" if len(listed) > limit else ""
    return ", ".join(listed[:limit]) + more


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 meter" or "1,200 meters"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def suggest(word: str, known: Iterable[str]) -> str:
    """Return the remedy for an unknown word: the nearest known one, and all the choices."""
    choices = list(known)
    nearest = get_close_matches(word.lower(), choices, n=1, cutoff=0.5)
    guess = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return f"{guess}Use one of: {', '.join(choices)}."


def missing_extra(extra: str, purpose: str) -> SettlementError:
    """Return the refusal for a feature whose optional dependencies are not installed."""
    return SettlementError(
        f"{purpose} needs gridsettle's '{extra}' extra, which is not installed.",
        f'Run pip install ".[{extra}]" in its source folder.',
    )
