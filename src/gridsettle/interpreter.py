"""Tune Python for the short life of a command.

These settings reach the whole process, so only the entry point applies them. A program that
imports gridsettle keeps its own. None of them changes a result.
"""

import atexit
import dataclasses
import gc
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

# New objects between two searches for garbage. Those of the imports all stay.
IMPORTED_OBJECTS = 700_000
WORKING_OBJECTS = 200_000
# Of these, scipy uses none, and they bring in unittest and a Fortran parser.
NUMPY_TOOLS = {"f2py", "testing"}


def tune_for_start_up() -> None:
    """Spare the imports that follow the work that no command needs."""
    let_blas_threads_sleep()
    _put_off_garbage_collection()
    _compile_dataclass_methods_on_first_use()
    _unlist_numpy_tools()
    # Where it is installed pandera imports it, which is slow and serves only tests.
    sys.modules["hypothesis"] = None  # type: ignore[assignment]


def let_blas_threads_sleep() -> None:
    """Have OpenBLAS's idle threads sleep sooner. Call it before numpy is imported.

    They spin for a tenth of a second as they start and after each task, on cores that others need.
    """
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")  # 2**20 clock cycles


def _put_off_garbage_collection() -> None:
    def after_the_first(phase: str, details: dict[str, int]) -> None:
        gc.set_threshold(WORKING_OBJECTS)

    gc.set_threshold(IMPORTED_OBJECTS + WORKING_OBJECTS, 20, 20)
    gc.callbacks.append(after_the_first)


def _compile_dataclass_methods_on_first_use() -> None:
    """Have `dataclass` compile only `__init__` at once, since most other methods are never called.

    Up to Python 3.12 it compiles each by itself, which is a third of importing gridsettle.
    """
    if sys.version_info >= (3, 13):
        return
    compile_method = vars(dataclasses)["_create_fn"]

    def compile_later(name: str, *source: Any, **scope: Any) -> Callable[..., Any]:
        compiled = cache(lambda: compile_method(name, *source, **scope))

        def method(*arguments: Any, **keywords: Any) -> Any:
            return compiled()(*arguments, **keywords)

        method.__name__ = name
        return compiled() if name == "__init__" else method

    vars(dataclasses)["_create_fn"] = compile_later


def _unlist_numpy_tools() -> None:
    """Keep scipy from importing them, as it does all that numpy lists. They still load on use."""
    import numpy

    listed = [name for name in dir(numpy) if name not in NUMPY_TOOLS]
    vars(numpy)["__dir__"] = lambda: listed
    vars(numpy)["__all__"] = [name for name in numpy.__all__ if name not in NUMPY_TOOLS]


@contextmanager
def quick_exit() -> Iterator[None]:
    """If the block ends in success, end the process without taking every module apart.

    Threads are still waited for, and exit handlers that the block registers still run. Those
    registered before it do not.
    """
    succeeded = False

    def leave() -> None:
        with suppress(OSError, ValueError, AttributeError):  # Python reports a broken stream
            if succeeded:
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(0)

    atexit.register(leave)  # the first to be registered is the last to run
    try:
        yield
    except SystemExit as stop:
        succeeded = not stop.code
        raise
    finally:
        gc.freeze()  # or all objects would be searched once more on the way out
