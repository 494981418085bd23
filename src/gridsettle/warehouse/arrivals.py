"""The order in which deliveries arrived. It serves warnings alone: no result depends on it."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from gridsettle.warehouse.catalog import RunRecord
from gridsettle.warehouse.store import Store

ARRIVALS = "arrivals.json"
# Copying or unpacking a batch of files sets their times in no telling order.
TOGETHER_SECONDS = 60


class Arrival(NamedTuple):
    """When a command first saw a file, and the file's own time of change, in seconds."""

    seen: float
    changed: float

    def is_after(self, other: "Arrival") -> bool:
        """Say whether the file is known to have come later than another."""
        if self.seen != other.seen:
            return self.seen > other.seen
        return self.changed > other.changed + TOGETHER_SECONDS


def arrivals_of(store: Store) -> dict[str, Arrival]:
    """Return the arrival of each delivery, by its hash."""
    stored = store.recall(ARRIVALS) or {}
    return {sha256: Arrival(*times) for sha256, times in stored.items()}


def note_arrivals(store: Store, changed_at: Mapping[str, float], now: datetime) -> None:
    """Note which deliveries are there now. `changed_at` has each one's time of change, by hash.

    One that has gone is forgotten, so that it arrives anew if it comes back.
    """
    if arrivals_of(store).keys() == changed_at.keys():
        return
    with store.lock():
        known = arrivals_of(store)
        arrivals = {
            sha256: known.get(sha256, Arrival(now.timestamp(), changed))
            for sha256, changed in changed_at.items()
        }
        store.remember(ARRIVALS, arrivals)


def note_arrivals_in(store: Store, runs: Sequence[RunRecord]) -> None:
    """Take each file to have arrived with the first of these runs that used it."""
    arrivals: dict[str, Arrival] = {}
    for run in runs:
        for file in run.files.values():
            arrivals.setdefault(file.sha256, Arrival(run.started_at.timestamp(), 0))
    store.remember(ARRIVALS, arrivals)
