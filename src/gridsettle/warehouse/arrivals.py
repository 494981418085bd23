"""The order in which deliveries arrived. It serves warnings alone: no result depends on it."""

from collections.abc import Mapping, Sequence
from datetime import datetime

from gridsettle.warehouse.catalog import RunRecord
from gridsettle.warehouse.store import Store

ARRIVALS = "arrivals.json"

# When a command first saw the file, and then the file's own time of change, in seconds.
Arrival = tuple[float, float]


def arrivals_of(store: Store) -> dict[str, Arrival]:
    """Return the arrival of each delivery, by its hash. A later one compares greater."""
    stored = store.recall(ARRIVALS) or {}
    return {sha256: (seen, changed) for sha256, (seen, changed) in stored.items()}


def note_arrivals(store: Store, changed_at: Mapping[str, float], now: datetime) -> None:
    """Note which deliveries are there now. `changed_at` has each one's time of change, by hash.

    One that has gone is forgotten, so that it arrives anew if it comes back.
    """
    if arrivals_of(store).keys() == changed_at.keys():
        return
    with store.lock():
        known = arrivals_of(store)
        arrivals = {
            sha256: known.get(sha256, (now.timestamp(), changed))
            for sha256, changed in changed_at.items()
        }
        store.remember(ARRIVALS, arrivals)


def note_arrivals_in(store: Store, runs: Sequence[RunRecord]) -> None:
    """Take each file to have arrived with the first of these runs that used it."""
    arrivals: dict[str, Arrival] = {}
    for run in runs:
        for file in run.files.values():
            arrivals.setdefault(file.sha256, (run.started_at.timestamp(), 0))
    store.remember(ARRIVALS, arrivals)
