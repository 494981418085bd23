"""Run the heavy stages on a dask.distributed cluster that shares the site's folder.

A task is a file, a stage of a month, or a block of that month's intervals. Only names and
hashes pass through the scheduler: tables and arrays go through the store.
"""

import pickle
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gridsettle.engine.code_version import code_version
from gridsettle.engine.deliveries import Inbox
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.runner import MonthRun
from gridsettle.engine.snapshot import Snapshot
from gridsettle.errors import SettlementError, missing_extra
from gridsettle.grid.solve.time_series import GridSeries
from gridsettle.operations.recompute import Mender
from gridsettle.operations.workspace import silent
from gridsettle.periods import Month
from gridsettle.stages.graph import STAGES
from gridsettle.warehouse.catalog import ArchivedFile, StageResult, read_run
from gridsettle.warehouse.store import Store, open_store

HEAVY = (
    "readings",
    "intervals",
    "power_flow",
    "sensitivities",
    "loss_allocation",
    "network_allocation",
    "usage",
)
# The last stage that needs no other month, so that months can go this far side by side.
INDEPENDENT = "loss_allocation"
BLOCK_INTERVALS = 192
CONNECT_SECONDS = 10
PATIENCE_SECONDS = 60
POLL_SECONDS = 2


@dataclass(frozen=True)
class _Job:
    """What a worker needs to see the site as this run saw it."""

    root: Path
    files: Mapping[str, ArchivedFile]
    taken_at: datetime
    issued_decimals: dict[str, int]
    code_version: str

    @classmethod
    def of(cls, snapshot: Snapshot) -> "_Job":
        return cls(
            snapshot.store.root,
            snapshot.files,
            snapshot.taken_at,
            snapshot.issued_decimals,
            code_version(),
        )

    @contextmanager
    def inbox(self) -> Iterator[Inbox]:
        """Open the run's snapshot on a worker, which must see the site and have the same code."""
        if not (self.root / "inputs" / self.files["site.toml"].sha256).exists():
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
            snapshot = Snapshot(
                store, dict(self.files), self.taken_at, issued_decimals=self.issued_decimals
            )
            yield Inbox(snapshot)


def _read_file(job: _Job, name: str) -> None:
    with job.inbox() as inbox:
        inbox.read(name)


def _run_stage(
    job: _Job, month: Month, name: str, uses: dict[Month, str], wants_usage: bool
) -> dict[str, StageResult]:
    """Run a month as far as one stage, on a worker. `uses` names earlier months' runs."""
    with job.inbox() as inbox:
        store = inbox.snapshot.store
        earlier = {other: read_run(store, run_id) for other, run_id in uses.items()}
        in_blocks = partial(_in_blocks, store)
        inputs = MonthInputs(inbox, month, earlier.get, wants_usage, block_executor=in_blocks)
        run = MonthRun(STAGES, inputs)
        run.result(name)
        return run.done


def _in_blocks(
    store: Store, work: Callable[..., Any], grid: GridSeries, *matrices: Any
) -> list[Any]:
    """Call `work` on each block of intervals as a task of its own, and join the results.

    `matrices`, and the arrays that `work` returns, have the intervals along their last axis.
    """
    from distributed import worker_client

    # Copies leave the factors behind, which cannot be pickled.
    bare = tuple(topology.without_factors() for topology in grid.topologies)
    paths = []
    for first in range(0, grid.topology_index.size, BLOCK_INTERVALS):
        block = slice(first, first + BLOCK_INTERVALS)
        part = replace(grid.select(block), topologies=bare, executor=None)
        path = store.temporary()
        task = (work, part, [matrix[:, block] for matrix in matrices])
        path.write_bytes(pickle.dumps(task, protocol=5))
        paths.append(path)
    with worker_client() as client:
        results = client.gather(client.map(_run_block, paths))
    parts = [np.load(path) for path in results]
    joined = [np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0].files]
    for path in (*paths, *results):
        path.unlink()
    return joined


def _run_block(path: Path) -> Path:
    """Do one block's work, and return the file of its results.

    It unpickles only what its parent task has just written, in that task's own scratch folder.
    """
    work, grid, matrices = pickle.loads(path.read_bytes())
    result = path.with_name(f"{path.name}-{time.time_ns()}.npz")
    np.savez(result, *work(grid, *matrices))
    return result


@dataclass
class Cluster:
    """A Dask client as a `StageExecutor`."""

    client: Any
    _ahead: dict[Month, Any] = field(default_factory=dict)

    def read(self, inbox: Inbox) -> None:
        """Read all new deliveries, side by side."""
        job = _Job.of(inbox.snapshot)
        new = [name for name in inbox.snapshot.under("inbox") if inbox.remembered(name) is None]
        tasks = {name: self.client.submit(_read_file, job, name, pure=False) for name in new}
        for name, task in tasks.items():
            inbox.progress(f"reading {name} on the cluster")
            self._wait(task)

    def start(self, inbox: Inbox, months: Sequence[Month]) -> None:
        """Set all months going. Each one's own run then collects its results."""
        self.read(inbox)
        for month in months:
            self._ahead[month] = self.client.submit(
                _run_stage, _Job.of(inbox.snapshot), month, INDEPENDENT, {}, False, pure=False
            )

    def finished(self, month: Month) -> list[StageResult]:
        """Wait for the stages that `start` began for a month, and return their results."""
        with suppress(SettlementError):  # the month's own run meets it again, at its proper stage
            return list(self._wait(self._ahead[month]).values()) if month in self._ahead else []
        return []

    def compute(self, inputs: MonthInputs, stage_name: str) -> StageResult | None:
        """Compute a heavy stage on a worker. Return None for a light one."""
        if stage_name not in HEAVY:
            return None
        uses = {month: record.run_id for month, record in inputs.uses.items()}
        task = self.client.submit(
            _run_stage,
            _Job.of(inputs.snapshot),
            inputs.month,
            stage_name,
            uses,
            inputs.wants_usage,
            pure=False,
        )
        return self._wait(task)[stage_name]

    def _wait(self, task: Any) -> Any:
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
