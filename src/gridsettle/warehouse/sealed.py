"""JSON files that carry their own hash, so that any edit shows.

The first line holds the SHA-256 of all the lines after it. Those name the file's place in the
store, so that one file cannot stand in for another.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from gridsettle.digests import buffer_digest


@dataclass(frozen=True)
class Sealed:
    """A file's path within the store, and all of it after the first line."""

    name: str
    body: bytes

    @classmethod
    def of(cls, name: str, fields: Mapping[str, Any]) -> "Sealed":
        """Seal plain values as the file `name`."""
        text = json.dumps({"file": name, **fields}, indent=1)
        return cls(name, text.removeprefix("{\n").encode())

    @classmethod
    def parse(cls, name: str, content: bytes) -> "Sealed | None":
        """Return the file that was read as `name`, or None if it is not as it was sealed."""
        sealed = cls(name, content.partition(b"\n")[2])
        is_in_place = sealed.body.startswith(f' "file": {json.dumps(name)}'.encode())
        return sealed if is_in_place and sealed.content == content else None

    @cached_property
    def digest(self) -> str:
        return buffer_digest(self.body)

    @property
    def content(self) -> bytes:
        """The whole file."""
        return f'{{"digest": "{self.digest}",\n'.encode() + self.body

    @property
    def fields(self) -> dict[str, Any]:
        """The values that were sealed, with the digest."""
        fields = json.loads(self.content)
        del fields["file"]
        return fields
