"""Tell a readme from a delivery, so that it is skipped and not refused."""

import re

from gridsettle.readers.files import HEAD_BYTES, InputFile
from gridsettle.site.folder import is_document

PROSE_SUFFIXES = (".txt", ".md", ".rst")
# A line of data has a time and a value: so many digits, in cells or as this share of it.
MIN_DIGITS = 6
MIN_DIGIT_SHARE = 0.2
MIN_PROSE_WORDS = 3


def is_prose(file: InputFile) -> bool:
    """Return whether a file is text for people.

    A readme is, unless most of its lines are data. Another short text is if none of them are.
    """
    is_named = is_document(file.name)
    if not is_named and not file.name.lower().endswith(PROSE_SUFFIXES):
        return False
    lines = [line.strip() for line in file.head_text.splitlines() if line.strip()]
    data_lines = sum(map(_is_data, lines))
    if is_named:
        is_plain = file.name.lower().endswith(".txt") or "." not in file.name.rpartition("/")[2]
        return not is_plain or data_lines <= len(lines) / 2
    is_whole = len(file.head) < HEAD_BYTES
    has_words = any(len(line.split(" ")) >= MIN_PROSE_WORDS for line in lines)
    return is_whole and has_words and not data_lines


def _is_data(line: str) -> bool:
    digits = sum(map(str.isdigit, line))
    has_number_cell = bool(re.search(r'[,;\t|]"?-?[\d.]+"?([,;\t|]|$)', line))
    return digits >= MIN_DIGITS and (has_number_cell or digits >= MIN_DIGIT_SHARE * len(line))
