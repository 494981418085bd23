"""The one place where bytes become text."""

import codecs
import re

from gridsettle.errors import SettlementError

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western text has an accent here and there. Other scripts, and UTF-8 with a bad byte, do not.
NOT_WESTERN = re.compile(
    rb"[\x81-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\x81-\x83\x8d\x8f\x90\x9d]|[a-zA-Z][\xb3\xb9][a-z]"
)


def marked_encoding(raw: bytes) -> str | None:
    """Return the encoding that a byte-order mark shows, or the zero bytes of unmarked UTF-16."""
    for mark, encoding in MARKS:
        if raw.startswith(mark):
            return encoding
    # In UTF-16, every second byte of Latin text is zero.
    head = raw[:2000]
    even_zeros = head[::2].count(0)
    odd_zeros = head[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(head) / 4:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None


def decode(raw: bytes, name: str, declared: str | None = None) -> tuple[str, bool]:
    """Return the text with Unix line ends, and whether Windows-1252 had to be assumed.

    `name` is the file's name, for refusals. A byte-order mark overrules the `declared` encoding.
    """
    encoding = marked_encoding(raw) or declared
    assumed = False
    try:
        try:
            text = raw.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding:
                raise
            _require_western(raw, name)
            text = raw.decode("cp1252")
            assumed = True
    except UnicodeDecodeError as error:
        raise SettlementError(
            f"Byte {error.start:,} is not text in {encoding}.",
            "Save the file as UTF-8.",
            name,
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise SettlementError(
            "This is not a text file, nor any other supported format.",
            "Convert it, or remove it from the site.",
            name,
        )
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, assumed


def _require_western(raw: bytes, name: str) -> None:
    """Refuse bytes that Windows-1252 would turn into nonsense."""
    if foreign := NOT_WESTERN.search(raw):
        line = raw.count(b"\n", 0, foreign.start()) + 1
        raise SettlementError(
            "It is not UTF-8, and its code page cannot be told.",
            'Save it as UTF-8, or declare encoding = "cp1251" or the like for it under '
            "[[sources]] in site.toml.",
            f"{name}, line {line}",
        ) from None
