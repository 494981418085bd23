"""XML with bounded nesting and no entities."""

import io
import re
from collections.abc import Container, Iterable, Mapping
from typing import Any

from lxml import etree

from gridsettle.readers.files import DAMAGED, MEGABYTE, InputFile

MAX_DEPTH = 64
MAX_MB = 256

Element = Any


def parse_xml(file: InputFile) -> Element:
    """Return the root element, with namespaces taken off the tags. Refuse XML past the limits."""
    if file.path.stat().st_size > MAX_MB * MEGABYTE:
        raise file.error(f"It is XML of more than {MAX_MB} MB.", "Split it.")
    raw = file.path.read_bytes()
    stated = re.match(
        r"\s*<\?xml[^>]*encoding\s*=\s*[\"'](?!utf|ucs)", file.head_text, re.IGNORECASE
    )
    # Editors change the encoding and leave the declaration, so only a code page there is believed.
    believed = stated and raw.startswith(b"<?xml")
    if not believed:
        raw = re.sub(r"^(\s*)<\?xml[^>]*\?>", r"\1", file.text()).encode()
    events = etree.iterparse(
        io.BytesIO(raw),
        events=("start", "end"),
        resolve_entities=False,
        load_dtd=False,
        no_network=True,
        remove_comments=True,
        remove_pis=True,
    )
    depth = 0
    too_deep = file.error(f"Its XML is nested more than {MAX_DEPTH} deep.", DAMAGED)
    try:
        for event, element in events:
            depth += 1 if event == "start" else -1
            if event == "end":
                element.tag = element.tag.rpartition("}")[2]
            elif depth == 1 and element.getroottree().docinfo.doctype:
                raise file.error(
                    "It has a DOCTYPE, and XML entities are not expanded.", "Remove it."
                )
            elif depth > MAX_DEPTH:
                raise too_deep
    except etree.XMLSyntaxError as error:
        if "Excessive depth" in error.msg:  # the parser reads ahead, and has a limit of its own
            raise too_deep from None
        raise file.error(f"This is not well-formed XML: {error.msg}.", DAMAGED) from None
    return events.root


def text_of(element: Element, path: str) -> str:
    """Return the trimmed text of the first element at a path; empty if there is none."""
    return str(element.findtext(path) or "").strip()


def account_for_children(
    file: InputFile, parents: Iterable[Element], read: Container[str], harmless: Mapping[str, str]
) -> None:
    """Account for each kind of child that is not `read`. `harmless` says why one is left out."""
    first_rows: dict[str, int] = {}
    for parent in parents:
        for child in parent:
            if child.tag not in read:
                first_rows.setdefault(child.tag, child.sourceline)
    for tag, row in first_rows.items():
        if tag in harmless:
            file.harmless(tag, harmless[tag])
        else:
            file.unknown(tag, f"The element {tag} is not known.", row)
