"""An EDIFACT file as messages of segments, with its control counts checked."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from pydifact.control.characters import Characters
from pydifact.exceptions import EDISyntaxError
from pydifact.parser import Parser
from pydifact.tokenizer import Tokenizer

from gridsettle.readers.files import DAMAGED, MEGABYTE, InputFile
from gridsettle.readers.other_formats import CONVERT
from gridsettle.text import marked_encoding

MAX_MB = 64
BEGINNING = re.compile(r"\s*(UNA[^\w\s]{3}.{3}\s*UN[BH]|UNB\+UNO|UNH\+[^+\n]*\+[A-Z]{6}:)", re.S)
SERVICE_STRING = re.compile(r"(?=UNA[^\w\s]{3}.{3}\s*UN[BH])")
DEFAULT_SERVICE_STRING = "UNA:+.? '"
TEST_INDICATOR = "test indicator"


@dataclass(frozen=True, slots=True)
class Segment:
    """A segment. `row` is its number in the file, which is its line if each has one."""

    row: int
    tag: str
    elements: list[str | list[str]]

    def text(self, element: int, component: int = 0) -> str:
        """Return a component, counting both from 0; empty if it is absent."""
        found = self.elements[element] if element < len(self.elements) else ""
        components = [found] if isinstance(found, str) else found
        return components[component].strip() if component < len(components) else ""


@dataclass(frozen=True)
class Message:
    """The segments between a UNH and its UNT, and the decimal mark that a UNA gives them."""

    segments: list[Segment]
    decimal_mark: str | None


def is_edifact(file: InputFile) -> bool:
    """Recognise an interchange, or a bare message, of any type."""
    return file.format == "text" and bool(BEGINNING.match(file.head_text))


def read_messages(file: InputFile, kind: str) -> Iterator[Message]:
    """Yield each message of each interchange, and refuse another kind or a missing segment."""
    if file.path.stat().st_size > MAX_MB * MEGABYTE:
        raise file.error(f"It is EDIFACT of more than {MAX_MB} MB.", "Split it.")
    message: Message | None = None
    interchange: Segment | None = None
    counts = {"UNH": 0, "UNG": 0}
    for segment, decimal_mark in _segments(file):
        if message and segment.tag == "UNT":
            _require_count(file, segment, len(message.segments) + 2, "segments")
            yield message
            message = None
        elif message and segment.tag not in ("UNH", "UNB", "UNZ"):
            message.segments.append(segment)
        elif message or (interchange and segment.tag == "UNB"):
            raise file.error("A message or an interchange has no end.", DAMAGED, segment.row)
        elif segment.tag == "UNB":
            interchange = segment
            counts = dict.fromkeys(counts, 0)
            if segment.text(10) == "1":
                file.unknown(TEST_INDICATOR, "Its UNB marks it as test data.", segment.row)
        elif segment.tag == "UNZ":
            _require_count(file, segment, counts["UNG"] or counts["UNH"], "messages")
            interchange = None
        elif segment.tag == "UNH" and segment.text(1) != kind:
            problem = f"This is an EDIFACT {segment.text(1)[:20]} message, which is not read."
            raise file.error(problem, f"Only {kind} is. {CONVERT}", segment.row)
        elif segment.tag in counts:
            counts[segment.tag] += 1
            message = Message([], decimal_mark) if segment.tag == "UNH" else None
        elif segment.tag != "UNE":
            raise file.error(f"{segment.tag[:20]} is outside any message.", DAMAGED, segment.row)
    if message or interchange:
        raise file.error(f"It has no {'UNT' if message else 'UNZ'}, so it is cut short.", DAMAGED)


def _require_count(file: InputFile, trailer: Segment, count: int, what: str) -> None:
    if trailer.text(0).lstrip("0") != str(count).lstrip("0"):
        raise file.error(
            f"Its {trailer.tag} counts {trailer.text(0)} {what}, and there are {count}.",
            DAMAGED,
            trailer.row,
        )


def _text(file: InputFile) -> str:
    """Return the text without line breaks, which senders put anywhere."""
    raw = file.path.read_bytes()
    try:
        text = raw.decode(marked_encoding(raw) or file.layout.encoding or "utf-8")
    except UnicodeDecodeError:
        # UNOC. In the other alphabets, too, all that is read is ASCII.
        text = raw.decode("latin-1")
    return re.sub("[\r\n\ufeff\x1a]", "", text)


def _segments(file: InputFile) -> Iterator[tuple[Segment, str | None]]:
    """Yield each segment, with the decimal mark of its UNA if it has one."""
    row = 0
    for text in SERVICE_STRING.split(_text(file)):
        text = text.strip()
        characters = Characters.from_str(DEFAULT_SERVICE_STRING)
        decimal_mark = None
        if SERVICE_STRING.match(text):
            characters = Characters.from_str(text[:9])
            decimal_mark = text[5]
            text = text[9:].lstrip()
            row += 1
        if text and not text.endswith(characters.segment_terminator):
            raise file.error("Its last segment has no end, so it is cut short.", DAMAGED)
        # pydifact's segment classes would refuse the national guides' own codes and lengths.
        tokens = Tokenizer().get_tokens(text, characters)
        try:
            for tag, *elements in Parser().convert_tokens_to_raw_segments(tokens):
                row += 1
                yield Segment(row, str(tag).strip(), elements), decimal_mark
        except EDISyntaxError as error:
            raise file.error(f"This is not valid EDIFACT: {error}", DAMAGED, row + 1) from None
