"""SHA-256 names for files, arrays and plain values."""

import hashlib
import json
from pathlib import Path


def file_digest(path: Path) -> str:
    """Return the SHA-256 of a file's bytes, in hexadecimal."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def buffer_digest(buffer: bytes | memoryview) -> str:
    """Return the SHA-256 of bytes in memory, such as an array's `data`, in hexadecimal."""
    return hashlib.sha256(buffer).hexdigest()


def digest(*values: object) -> str:
    """Return the SHA-256 of the values as JSON. Dates, decimals and the like count as text."""
    return buffer_digest(json.dumps(values, sort_keys=True, default=str).encode())
