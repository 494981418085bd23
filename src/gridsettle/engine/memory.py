"""Give back to the system the memory that large, finished work leaves with the allocators."""

import ctypes
import sys


def release_memory() -> None:
    """Return what Arrow and the C library have freed but kept. Polars returns its own."""
    if pyarrow := sys.modules.get("pyarrow"):
        pyarrow.default_memory_pool().release_unused()
    # Only GNU's C library has this.
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
