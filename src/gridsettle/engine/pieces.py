"""Work that is cut into pieces, each of which writes its own files and returns only sums."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol, TypeVar

from gridsettle.warehouse.store import Store

PieceT = TypeVar("PieceT")
ResultT = TypeVar("ResultT")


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
