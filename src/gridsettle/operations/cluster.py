"""Do a run's heavy work on a dask.distributed cluster that shares the site's folder.

A task is a delivered file, a piece of a month, or the whole month of a small site. Only names,
hashes and sums pass through the scheduler: tables go through the store.
"""

import pickle
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, TypeVar

from gridsettle.engine.code_version import code_version
from gridsettle.engine.deliveries import Inbox
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.pieces import started_ahead
from gridsettle.engine.runner import MonthRun
from gridsettle.engine.snapshot import Snapshot
from gridsettle.errors import SettlementError, missing_extra
from gridsettle.operations.recompute import Mender
from gridsettle.operations.workspace import silent
from gridsettle.periods import Month
from gridsettle.stages.graph import STAGES
from gridsettle.stages.grid.cutting import PIECE_VALUES
from gridsettle.warehouse.catalog import ArchivedFile, StageResult
from gridsettle.warehouse.store import Store, open_store

PieceT = TypeVar("PieceT")
ResultT = TypeVar("ResultT")

# The last stage that needs no other month, so that months can go this far side by side.
INDEPENDENT = "loss_allocation"
# A larger file is left to the run itself, which sends its pieces to all workers.
MOST_FILE_BYTES = 200_000_000
# So many pieces wait for each thread, so that none is idle while a result is collected.
PIECES_PER_THREAD = 3
CONNECT_SECONDS = 10
PATIENCE_SECONDS = 60
POLL_SECONDS = 2


@dataclass(frozen=True)
class _SharedStore:
    """The run's store, a file that shows it to be the same one, and the run's code."""

    root: Path
    settings_sha256: str
    code_version: str

    @classmethod
    def of(cls, snapshot: Snapshot) -> "_SharedStore":
        return cls(snapshot.store.root, snapshot.files["site.toml"].sha256, code_version())

    @contextmanager
    def opened(self) -> Iterator[Store]:
        """Open it on a worker, which must see the site and have the same code."""
        if not (self.root / "inputs" / self.settings_sha256).exists():
            raise SettlementError(
                f"A Dask worker cannot see {self.root}.",
                "Mount the site at the same path on every worker.",
            )
        if code_version() != self.code_version:
            raise SettlementError(
                f"A Dask worker has gridsettle {code_version()}, and this machine "
                f"{self.code_version}.",
                "Install the same version on every worker.",
            )
        with open_store(self.root) as store:
            store.mend = Mender(store, silent)
            yield store


@dataclass(frozen=True)
class _Job:
    """What a worker needs to see the site as this run saw it."""

    store: _SharedStore
    files: Mapping[str, ArchivedFile]
    taken_at: datetime
    issued_decimals: dict[str, int]

    @classmethod
    def of(cls, snapshot: Snapshot) -> "_Job":
        shared = _SharedStore.of(snapshot)
        return cls(shared, snapshot.files, snapshot.taken_at, snapshot.issued_decimals)

    @contextmanager
    def inbox(self) -> Iterator[Inbox]:
        """Open the run's snapshot on a worker."""
        with self.store.opened() as store:
            snapshot = Snapshot(
                store, dict(self.files), self.taken_at, issued_decimals=self.issued_decimals
            )
            yield Inbox(snapshot)


def _read_file(job: _Job, name: str) -> None:
    with job.inbox() as inbox:
        inbox.read(name)


def _run_month(job: _Job, month: Month) -> list[StageResult]:
    """Run a month on a worker, as far as it needs no other."""
    with job.inbox() as inbox:
        run = MonthRun(STAGES, MonthInputs(inbox, month, lambda other: None))
        run.result(INDEPENDENT)
        run.release()
        return list(run.done.values())


def _run_piece(shared: _SharedStore, pickled: bytes) -> bytes:
    """Work on a piece, which is unpickled only once the worker's code is known to be the run's."""
    with shared.opened() as store:
        work, piece = pickle.loads(pickled)
        return pickle.dumps(work(store, piece), pickle.HIGHEST_PROTOCOL)


@dataclass(frozen=True)
class _Workers:
    """A cluster's workers as a `PieceExecutor`."""

    cluster: "Cluster"
    shared: _SharedStore

    def map(
        self, work: Callable[[Store, PieceT], ResultT], pieces: Iterable[PieceT]
    ) -> Iterator[ResultT]:
        """Yield `work(store, piece)` for each piece, in order, with only a few under way."""
        import cloudpickle  # Dask's own, for the functions that a method is made of

        client = self.cluster.client
        most = PIECES_PER_THREAD * max(sum(client.nthreads().values()), 1)
        pickled = (cloudpickle.dumps((work, piece)) for piece in pieces)
        tasks = (client.submit(_run_piece, self.shared, piece, pure=False) for piece in pickled)
        for task in started_ahead(tasks, most):
            yield pickle.loads(self.cluster.wait(task))


@dataclass
class Cluster:
    """A Dask client as a `StageExecutor`."""

    client: Any
    _ahead: dict[Month, Any] = field(default_factory=dict)

    def join(self, run: MonthRun) -> None:
        """Have the cluster do a month's pieces, and give the run what `start` has computed."""
        inbox = run.inputs.inbox
        run.executor = self
        inbox.cluster = _Workers(self, _SharedStore.of(inbox.snapshot))
        self._read(inbox)

    def start(self, inbox: Inbox, months: Sequence[Month]) -> None:
        """Set all the months of a small site going. Each one's own run collects its results."""
        snapshot = inbox.snapshot
        if len(months) == 1 or not _is_small(snapshot, months[0]):
            return
        self._read(inbox)
        for month in months:
            self._ahead[month] = self.client.submit(
                _run_month, _Job.of(snapshot), month, pure=False
            )

    def finished(self, month: Month) -> list[StageResult]:
        """Wait for the stages that `start` began for a month, and return their results."""
        with suppress(SettlementError):  # the month's own run meets it again, at its proper stage
            return self.wait(self._ahead[month]) if month in self._ahead else []
        return []

    def _read(self, inbox: Inbox) -> None:
        """Read the new deliveries, side by side."""
        snapshot = inbox.snapshot
        job = _Job.of(snapshot)
        tasks = {
            name: self.client.submit(_read_file, job, name, pure=False)
            for name in snapshot.under("inbox")
            if snapshot.files[name].size_bytes <= MOST_FILE_BYTES and inbox.remembered(name) is None
        }
        for name, task in tasks.items():
            inbox.progress(f"reading {name} on the cluster")
            self.wait(task)

    def wait(self, task: Any) -> Any:
        """Return a task's result, or refuse if the cluster gives up or stays without workers."""
        from distributed import KilledWorker

        staffed_at = time.monotonic()
        while True:
            try:
                return task.result(timeout=POLL_SECONDS)
            except TimeoutError:
                if self.client.status == "running" and self.client.nthreads():
                    staffed_at = time.monotonic()
                if time.monotonic() - staffed_at > PATIENCE_SECONDS:
                    raise SettlementError(
                        "The Dask cluster has no workers.", "Start some, and run again."
                    ) from None
            except (KilledWorker, CancelledError) as error:
                raise SettlementError(
                    f"The Dask cluster gave up on a task: {error}",
                    "Look for a lack of memory in its logs, and run again.",
                ) from None


def _is_small(snapshot: Snapshot, month: Month) -> bool:
    """Say whether a month's energy fits in one piece."""
    with suppress(SettlementError):  # the month's own run meets it again, and records it
        return snapshot.meters.height * snapshot.settings.period(month).count <= PIECE_VALUES
    return False


@contextmanager
def connected(address: str | None) -> Iterator[Cluster | None]:
    """Connect to a scheduler meanwhile. Without an address, yield None."""
    if not address:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("dask", "A Dask scheduler") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise SettlementError(
            f"The Dask scheduler at {address} cannot be reached.",
            "Start it or correct the address. Without one, gridsettle runs on this machine.",
        ) from None
    with client:
        yield Cluster(client)
