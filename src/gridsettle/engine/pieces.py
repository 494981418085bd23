"""Work that is cut into pieces, each of which writes its own files and returns only sums."""

import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Protocol, TypeVar

from gridsettle.warehouse.store import Store

PieceT = TypeVar("PieceT")
ResultT = TypeVar("ResultT")
TaskT = TypeVar("TaskT")
# One piece computes while another waits for its file. Each further one would take its memory.
THREADS = 2


class PieceExecutor(Protocol):
    """Works through pieces, here or on a cluster that shares the store."""

    def map(
        self, work: Callable[[Store, PieceT], ResultT], pieces: Iterable[PieceT]
    ) -> Iterator[ResultT]:
        """Yield `work(store, piece)` for each piece, in their order.

        The function, the pieces and the results must be fit to pickle. A piece names its large
        inputs by their hashes in the store, and may be worked on twice if a worker dies.
        """


@dataclass(frozen=True)
class InProcess:
    """Works through pieces one after another, so that only one is in memory."""

    store: Store

    def map(
        self, work: Callable[[Store, PieceT], ResultT], pieces: Iterable[PieceT]
    ) -> Iterator[ResultT]:
        """Yield `work(store, piece)` for each piece, in their order."""
        return (work(self.store, piece) for piece in pieces)


@dataclass(frozen=True)
class OnThreads:
    """Works through a few pieces at once in this process. Each must be small, and take no lock."""

    store: Store

    def map(
        self, work: Callable[[Store, PieceT], ResultT], pieces: Iterable[PieceT]
    ) -> Iterator[ResultT]:
        """Yield `work(store, piece)` for each piece, in their order."""
        # Copies, as a worker would get, so that no two threads change the same object.
        copies = (pickle.loads(pickle.dumps((work, piece))) for piece in pieces)
        with ThreadPoolExecutor(THREADS) as pool:
            tasks = (pool.submit(own_work, self.store, piece) for own_work, piece in copies)
            for task in started_ahead(tasks, THREADS + 1):
                yield task.result()


def started_ahead(tasks: Iterable[TaskT], most: int) -> Iterator[TaskT]:
    """Yield tasks in order, with up to `most` under way. Taking one from `tasks` starts it."""
    under_way: deque[TaskT] = deque()
    for task in tasks:
        under_way.append(task)
        if len(under_way) >= most:
            yield under_way.popleft()
    while under_way:
        yield under_way.popleft()
