"""Name a format that is not read, or that belongs in another inbox."""

import re
from typing import NoReturn

from gridsettle.errors import SettlementError
from gridsettle.readers.files import InputFile
from gridsettle.readers.xml import Element, parse_xml, text_of

CONVERT = (
    "Ask the sender for a table, or convert it to one: meter_id, interval_start and kwh for "
    "readings, or interval_start and price_per_mwh for prices."
)
SAVE_AS_TABLE = "Open it in a spreadsheet, and save it as .xlsx or CSV."

# How each begins, and its name, in which \1 is what the pattern's group found.
SIGNATURES = {
    r'"?ZH[VDF]\|[^|\n]*\|([DP]\d{4})': r"a \1 data flow of the British market",
    r'"?ZH[VDF]\|': "a data flow of the British market",
    r'"?(MEP[A-Z]{2}\d\d)"?,': r"CMEP, the California Metering Exchange Protocol (\1)",
    r"(?s)ISA(\W)\d\d\1.*?\WST\1(\d{3})": r"an ANSI X12 \2 transaction",
    r"ISA(\W)\d\d\1": "an ANSI X12 interchange",
    r"00000001,.*\n00000002,": "Lodestar interval data (LSE)",
    r"ES\d{16}\w{2,4};(\d\d;)?\d{4}/\d\d/\d\d \d\d:\d\d": "a Spanish load curve, like F5D or P5D",
    r"(MARGINALPDBC\w*|MARGINALPIBC);": r"OMIE's price file \1",
    r'\{\s*"[^"\n]*"\s*:|\[\s*\{': "JSON",
    r"%PDF-": "a PDF",
}
WEB_PAGE = re.compile(r"(?is)\s*(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)?<(!doctype html|html|table)\b")
# Patterns for the root's name followed by its namespaces.
XML_FORMATS = {
    r"(?i)ebix|^ValidatedMeteredData|^Notify\w*(Measure|Data)|strom\.ch": "ebIX",
    r"^aseXML": "aseXML",
    r"(?i)ebutilities|^ConsumptionRecord": "ebUtilities XML",
    r"^MeterReadings": "IEC 61968 meter readings",
    r"^FlussoMisure": "an Italian measurement flow",
    r"^\w+_MarketDocument": "an IEC 62325 market document",
}
XML_INBOXES = {
    "feed": ("Green Button data", "meter"),
    "Publication_MarketDocument": ("an ENTSO-E price document", "prices"),
}


def is_unread_format(file: InputFile) -> bool:
    """Recognise a text that is in a known format which no reader takes."""
    return file.format in ("text", "xml") and _unread_format(file) is not None


def refuse_unread_format(file: InputFile) -> NoReturn:
    """Refuse a file that `is_unread_format` recognises, by the name of its format."""
    if WEB_PAGE.match(file.head_text):
        raise file.error(
            "This is a web page, whatever its name says.",
            f"If it shows no data, download the file again. Otherwise: {SAVE_AS_TABLE}",
        )
    raise file.error(f"This is {_unread_format(file)}, which is not read.", CONVERT)


def _unread_format(file: InputFile) -> str | None:
    if WEB_PAGE.match(file.head_text):
        return "a web page"
    head = file.head_text.lstrip()
    for signature, name in SIGNATURES.items():
        if found := re.match(signature, head):
            return found.expand(name)
    return None


def misplaced(file: InputFile, name: str, inbox: str) -> SettlementError:
    """Return the refusal of a file whose format is read in another inbox."""
    return file.error(
        f"This is {name}, which does not belong in this inbox.", f"Move it to inbox/{inbox}."
    )


def refuse_xml(file: InputFile) -> NoReturn:
    """Refuse XML in an inbox that reads none."""
    raise other_xml(file, parse_xml(file), "a table")


def other_xml(file: InputFile, root: Element, expected: str) -> SettlementError:
    """Return the refusal of XML that is not what its inbox `expected`, naming what it is."""
    if root.tag in XML_INBOXES:
        return misplaced(file, *XML_INBOXES[root.tag])
    if root.tag == "Acknowledgement_MarketDocument":
        reason = text_of(root, "Reason/text")[:300] or text_of(root, "Reason/code")
        return file.error(
            f"This is an ENTSO-E acknowledgement, which holds no prices. It says: {reason}",
            "Remove it, and download the prices again.",
        )
    marks = " ".join([root.tag, *root.nsmap.values()])
    if re.search(r"office:spreadsheet|opendocument", marks):
        return file.error("This is a spreadsheet saved as XML, which is not read.", SAVE_AS_TABLE)
    for pattern, name in XML_FORMATS.items():
        if re.search(pattern, marks):
            return file.error(f"This is {name} ({root.tag}), which is not read.", CONVERT)
    return file.error(f"This XML is a {root.tag}, not {expected}.", CONVERT)
