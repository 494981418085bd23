"""Tell a terminal from a log, and keep users' text from commanding a terminal."""

import os
import re
import sys
from typing import TextIO

# Control codes, and the marks that break a line or turn the direction of the text after them.
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def can_draw() -> bool:
    """Return whether results go to a terminal that can show tables and a moving bar."""
    return sys.stdout.isatty() and os.environ.get("TERM", "").lower() not in ("dumb", "unknown")


def literal(text: str) -> str:
    """Return text on one line, with each control code spelled out as in Python."""
    return _CONTROLS.sub(lambda code: code[0].encode("unicode_escape").decode(), text)


def safe_for(stream: TextIO, text: str) -> str:
    """Return lines as they are for a file or a pipe, and without control codes for a terminal."""
    if not stream.isatty():
        return text
    return "\n".join(literal(line) for line in text.split("\n"))
