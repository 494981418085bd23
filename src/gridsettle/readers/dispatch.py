"""Choose the reader for a delivered file, and store what it yields."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from gridsettle.data_contracts.deliveries import Delivery
from gridsettle.errors import SettlementError
from gridsettle.readers.accounts import FileAccount
from gridsettle.readers.edifact import is_edifact
from gridsettle.readers.files import InputFile
from gridsettle.readers.meter.green_button import read_green_button
from gridsettle.readers.meter.large_tables import Keeper, Kept, is_large, read_in_batches
from gridsettle.readers.meter.meter_tables import read_meter_table
from gridsettle.readers.meter.mscons import read_mscons, refuse_edifact
from gridsettle.readers.meter.nem12 import is_nem12, read_nem12
from gridsettle.readers.meter.survey import Mapper
from gridsettle.readers.other_formats import (
    is_unread_format,
    misplaced,
    refuse_unread_format,
    refuse_xml,
)
from gridsettle.readers.pieces import Stored, TableStore, keep_batch, store_batches, store_whole
from gridsettle.readers.previews import with_outcomes
from gridsettle.readers.prices.aemo import read_aemo
from gridsettle.readers.prices.aemo_tables import is_aemo
from gridsettle.readers.prices.entsoe_xml import read_entsoe_xml
from gridsettle.readers.prices.price_tables import read_price_table
from gridsettle.readers.prose import is_prose
from gridsettle.readers.scada.scada_tables import read_scada_table
from gridsettle.readers.tabular.scope import NeedsWholeFile
from gridsettle.readers.tabular.tables import fits_in_memory
from gridsettle.site.questions import refusal


@dataclass(frozen=True)
class DeliveryFormat:
    """A format of delivered files.

    name: what people call it.
    recognises: tells from a file's content whether `read` should be given it.
    read: returns all that the file holds, or refuses it.
    """

    name: str
    recognises: Callable[[InputFile], bool]
    read: Callable[[InputFile], Delivery]


def _is_xml(file: InputFile) -> bool:
    return file.format == "xml"


def _is_anything(file: InputFile) -> bool:
    return True


def _read_elsewhere(known: DeliveryFormat, inbox: str) -> DeliveryFormat:
    """Return a format that refuses the files of `known`, and names the inbox that reads them."""

    def refuse(file: InputFile) -> Delivery:
        raise misplaced(file, known.name, inbox)

    return DeliveryFormat(known.name, known.recognises, refuse)


NEM12 = DeliveryFormat("NEM12", is_nem12, read_nem12)
MSCONS = DeliveryFormat("MSCONS", is_edifact, read_mscons)
METER_TABLE = DeliveryFormat("meter table", _is_anything, read_meter_table)
AEMO_PRICES = DeliveryFormat("AEMO's price file", is_aemo, read_aemo)
UNREAD = DeliveryFormat("a format that is not read", is_unread_format, refuse_unread_format)
METER_TEXTS = [
    _read_elsewhere(NEM12, "meter"),
    DeliveryFormat("EDIFACT", is_edifact, refuse_edifact),
]

# Each inbox's formats. The first that recognises a file reads it, so the narrowest come first.
# Tables are last and take whatever is left: their reader says what such a file lacks.
FORMATS: dict[str, list[DeliveryFormat]] = {
    "meter": [
        NEM12,
        MSCONS,
        _read_elsewhere(AEMO_PRICES, "prices"),
        UNREAD,
        DeliveryFormat("Green Button", _is_xml, read_green_button),
        METER_TABLE,
    ],
    "prices": [
        AEMO_PRICES,
        *METER_TEXTS,
        UNREAD,
        DeliveryFormat("ENTSO-E XML", _is_xml, read_entsoe_xml),
        DeliveryFormat("price table", _is_anything, read_price_table),
    ],
    "scada": [
        *METER_TEXTS,
        _read_elsewhere(AEMO_PRICES, "prices"),
        UNREAD,
        DeliveryFormat("XML", _is_xml, refuse_xml),
        DeliveryFormat("SCADA table", _is_anything, read_scada_table),
    ],
}


def format_of(file: InputFile, inbox: str) -> DeliveryFormat:
    """Return the first of an inbox's formats that recognises the file."""
    return next(candidate for candidate in FORMATS[inbox] if candidate.recognises(file))


def read_delivery(file: InputFile, inbox: str) -> Delivery:
    """Read an unpacked file of the inbox meter, prices or scada.

    A file that leaves anything open is refused with all its questions, and what each answer gives.
    """
    if is_prose(file):
        file.notes.append("It is text for people, and was skipped.")
        return {}
    read = format_of(file, inbox).read
    try:
        delivered = read(file)
        file.require_answers()
    except SettlementError:
        # Another fault may follow from what was assumed for a question, so questions come first.
        if file.account.is_open and not file.as_issued:
            raise refusal(file.layout, with_outcomes(file, read)) from None
        raise
    return delivered


def is_large_table(file: InputFile, inbox: str) -> bool:
    """Return whether a file is a meter table that is worth reading in batches."""
    return not is_prose(file) and format_of(file, inbox) is METER_TABLE and is_large(file)


def read_large(file: InputFile, mapper: Mapper, keep: Keeper[Kept]) -> list[Kept]:
    """Read a large meter table in batches, and return what `keep` makes of each.

    Return nothing for a file that is to be read whole. That includes one in which a batch finds a
    fault or a question, since only all rows together give the full refusal. If such a file is too
    large for that, the batch's own refusal stands.
    """
    trial = replace(file, notes=[], account=FileAccount())
    try:
        kept = read_in_batches(trial, mapper, keep)
    except (NeedsWholeFile, SettlementError) as obstacle:
        if fits_in_memory(file):
            return []
        if isinstance(obstacle, NeedsWholeFile):
            raise file.too_large(str(obstacle)) from None
        raise
    if trial.account.is_open and fits_in_memory(file):
        return []
    file.notes.extend(trial.notes)
    file.account.entries += trial.account.entries
    if trial.account.is_open:
        raise refusal(file.layout, with_outcomes(trial, read_meter_table))
    return kept


def store_delivery(file: InputFile, inbox: str, store: TableStore, mapper: Mapper) -> Stored:
    """Read an unpacked file, store it as monthly pieces, and return their hashes."""
    if is_large_table(file, inbox):
        with _with_own_scratch(file) as large:
            if kept := read_large(large, mapper, partial(keep_batch, large)):
                return store_batches(file, store, kept)
    return store_whole(file, store, read_delivery(file, inbox), by_meter=inbox == "meter")


@contextmanager
def _with_own_scratch(file: InputFile) -> Iterator[InputFile]:
    """Yield the file with a folder of its own for what it spills, which may be as large as it."""
    with tempfile.TemporaryDirectory(dir=file.scratch, ignore_cleanup_errors=True) as folder:
        yield replace(file, scratch=Path(folder))
