"""SHA-256 names for files, arrays and plain values."""

import hashlib
import json
from collections.abc import Iterable
from itertools import chain
from pathlib import Path


def file_digest(path: Path) -> str:
    """Return the SHA-256 of a file's bytes, in hexadecimal."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def buffer_digest(buffer: bytes | memoryview) -> str:
    """Return the SHA-256 of bytes in memory, such as an array's `data`, in hexadecimal."""
    return hashlib.sha256(buffer).hexdigest()


def joined_digest(texts: Iterable[str]) -> str:
    """Return the SHA-256 of texts end to end, with only one of them in memory."""
    hasher = hashlib.sha256()
    for text in texts:
        hasher.update(text.encode())
    return hasher.hexdigest()


def text_digest(texts: Iterable[str]) -> str:
    """Return `digest("".join(texts))`, with only one of them in memory."""
    escaped = (json.dumps(text)[1:-1] for text in texts)
    return joined_digest(chain(['["'], escaped, ['"]']))


def digest(*values: object) -> str:
    """Return the SHA-256 of the values as JSON. Dates, decimals and the like count as text."""
    return buffer_digest(json.dumps(values, sort_keys=True, default=str).encode())
