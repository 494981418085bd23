"""Have OpenDSS compile a script, in a process of its own that may crash or hang."""

import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np

from gridsettle.errors import SettlementError, missing_extra
from gridsettle.grid.arrays import Complexes
from gridsettle.readers.network.opendss import worker
from gridsettle.readers.network.opendss.script import Statement

BASE_SECONDS = 60
STATEMENTS_PER_EXTRA_SECOND = 500
TRY_IN_OPENDSS = "Correct the model, and check that it compiles in OpenDSS."


@dataclass(frozen=True)
class Compiled:
    """The worker's answer: the circuit, and all its matrices end to end in `numbers`."""

    circuit: worker.Circuit
    numbers: Complexes

    def matrix(self, start: int, device: worker.Device) -> Complexes:
        """Return one of a device's matrices in siemens, conductors by conductors."""
        size = sum(map(len, device["nodes"]))
        return self.numbers[start : start + size * size].reshape(size, size).T.copy()


def compile_statements(statements: Sequence[Statement]) -> Compiled:
    """Run the statements in a worker. An error, a crash or a timeout is refused at its line."""
    if find_spec("opendssdirect") is None:
        raise missing_extra("opendss", "Reading an OpenDSS model")
    seconds = BASE_SECONDS + len(statements) // STATEMENTS_PER_EXTRA_SECOND
    request = {"commands": [statement.command for statement in statements], "seconds": 2 * seconds}
    try:
        with tempfile.TemporaryDirectory(prefix="gridsettle-") as empty_folder:
            finished = subprocess.run(
                # With -P, nothing is imported from the worker's own folder.
                [sys.executable, "-P", worker.__file__],
                input=json.dumps(request).encode(),
                capture_output=True,
                cwd=empty_folder,
                env=_environment(),
                timeout=seconds,
            )
    except subprocess.TimeoutExpired as expired:
        raise SettlementError(
            f"OpenDSS did not finish in {seconds} seconds.",
            TRY_IN_OPENDSS,
            _place(statements, expired.stderr or b""),
        ) from None
    if finished.returncode != 0:
        raise _crash(statements, finished.returncode, finished.stderr)
    header, _, matrices = finished.stdout.partition(b"\n")
    answer = json.loads(header)
    if "error" in answer:
        raise SettlementError(
            f"OpenDSS says: {' '.join(answer['error'].split())[:500]}",
            TRY_IN_OPENDSS,
            _place(statements, finished.stderr),
        )
    return Compiled(answer["circuit"], np.frombuffer(matrices, np.complex128))


def _environment() -> dict[str, str]:
    """Return the worker's environment, without settings that would change what a model means."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("DSS_", "OPENDSSDIRECT_"))
    }
    return kept | {"OPENDSSDIRECT_PY_USE_NUMPY": "1", "OPENBLAS_NUM_THREADS": "1"}


def _place(statements: Sequence[Statement], log: bytes) -> str:
    """Return the file and line of the last command that the worker started; empty if all ran."""
    started = re.match(rb"\d+", log.rpartition(worker.PROGRESS)[2])
    if worker.PROGRESS in log and started and int(started[0]) < len(statements):
        return statements[int(started[0])].place
    return ""


def _crash(statements: Sequence[Statement], code: int, log: bytes) -> SettlementError:
    if worker.PROGRESS not in log:
        last_words = log.decode(errors="replace").strip().rpartition("\n")[2]
        return SettlementError(
            f"OpenDSS could not be started (exit code {code}). {last_words}".strip(),
            "Install gridsettle's 'opendss' extra again.",
        )
    return SettlementError(
        f"OpenDSS crashed (exit code {code}), or needed over {worker.MAX_MEMORY_GB} GB of memory.",
        TRY_IN_OPENDSS,
        _place(statements, log),
    )
