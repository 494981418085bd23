"""Work that is cut into pieces, each of which writes its own files and returns only sums."""

import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Protocol, TypeVar

from gridsettle.warehouse.store import Store

PieceT = TypeVar("PieceT")
ResultT = TypeVar("ResultT")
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
        with ThreadPoolExecutor(THREADS) as pool:
            tasks: deque[Future[ResultT]] = deque()
            for piece in pieces:
                # A copy, as a worker would get, so that no two threads change the same object.
                own_work, own_piece = pickle.loads(pickle.dumps((work, piece)))
                tasks.append(pool.submit(own_work, self.store, own_piece))
                if len(tasks) > THREADS:
                    yield tasks.popleft().result()
            while tasks:
                yield tasks.popleft().result()
