"""The one place where bytes become text."""

import codecs

from gridsettle.errors import SettlementError

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def marked_encoding(raw: bytes) -> str | None:
    """What a byte-order mark says, or the zero bytes of UTF-16 without one."""
    for mark, encoding in MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def decode(raw: bytes, name: str, declared: str | None = None) -> tuple[str, bool]:
    """The text with Unix line ends, and whether Windows-1252 had to be assumed."""
    encoding = marked_encoding(raw) or declared
    assumed = False
    try:
        try:
            text = raw.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding:
                raise
            text, assumed = raw.decode("cp1252"), True
    except UnicodeDecodeError as error:
        raise SettlementError(
            f"Byte {error.start:,} is not text in {encoding or 'UTF-8 or Windows-1252'}.",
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
