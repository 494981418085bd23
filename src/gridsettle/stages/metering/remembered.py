"""What is worked out from all of a month's readings, and kept for as long as those stay.

A stage's sources need some of it, so without this `status` would go through the readings again.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from gridsettle.digests import digest
from gridsettle.engine.code_version import stage_code_digest
from gridsettle.engine.deliveries import Selection
from gridsettle.engine.month_inputs import MonthInputs


@dataclass(frozen=True)
class Kept:
    """A result: the hashes of its tables' files, by name, and its `facts` as plain values."""

    tables: dict[str, list[str]] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)


def memo_name(inputs: MonthInputs, module: str, *sources: object) -> str:
    """Return where a module keeps a result for a month. `sources` are all else that decides it."""
    clock = [str(inputs.month), inputs.settings.timezone, inputs.settings.interval_minutes]
    return f"memos/{digest(module, sources, clock, stage_code_digest(module))}.json"


def remembered(inputs: MonthInputs, name: str, what: str, compute: Callable[[], Kept]) -> Kept:
    """Return the result that is kept under a `memo_name`, or compute and keep it.

    `what` names it in the note that is given if one of its tables is damaged.
    """
    store = inputs.snapshot.store
    if known := store.recall(name):
        kept = Kept(**known)
        if store.can_reuse([sha256 for files in kept.tables.values() for sha256 in files], what):
            return kept
    kept = compute()
    keep(inputs, name, kept)
    return kept


def keep(inputs: MonthInputs, name: str, kept: Kept) -> None:
    """Keep a result under a `memo_name`."""
    inputs.snapshot.store.remember(name, vars(kept))


def contents(selection: Selection) -> object:
    """Return what stands for the order of some deliveries and all that they hold. None is read."""
    return selection.names, [selection.sources("", month) for month in selection.months]
