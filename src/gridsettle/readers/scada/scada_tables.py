"""SCADA samples from a historian's export."""

import re

import polars as pl

from gridsettle.data_contracts.deliveries import Delivery, delivery
from gridsettle.readers.files import InputFile
from gridsettle.readers.tabular.clock import series_numbers
from gridsettle.readers.tabular.headers import find_roles, header_score, unrecognised
from gridsettle.readers.tabular.numbers import read_numbers
from gridsettle.readers.tabular.rejects import NO_TIME, TOO_WIDE, Rule, accepted, judged, rejected
from gridsettle.readers.tabular.tables import Table, normalise, read_table
from gridsettle.readers.tabular.timing import read_instants

STATES = {"closed": True, "close": True, "open": False, "opened": False}


def read_scada_table(file: InputFile) -> Delivery:
    """Read a row for each sample. A bad sample is kept, without a value."""
    table = read_table(file, lambda cells: header_score(file, cells))
    roles = find_roles(table)
    words = [normalise(header) for header in table.headers]
    value_column = roles.columns.get("value", words.index("value") if "value" in words else None)
    if "tag" not in roles.columns or value_column is None:
        raise unrecognised(table, "the tag and the value", "tag", "timestamp", "value")

    frame = table.cells.select("source_row").with_columns(tag=table.text(roles.columns["tag"]))
    good = pl.lit(_is_good(table, roles.columns["quality"]) if "quality" in roles.columns else True)
    text = table.column(value_column).cast(pl.String).str.to_lowercase()
    frame = frame.with_columns(
        meter_id="tag",
        interval_start=read_instants(table, roles, series_numbers(frame, ["tag"])),
        # Text in place of a number, such as 'I/O Timeout', is a bad sample.
        value=pl.when(good).then(read_numbers(table, [value_column])[0].fill_nan(None)),
        state=pl.when(good).then(
            text.replace_strict(STATES, default=None, return_dtype=pl.Boolean)
        ),
        overflowing=table.overflowing(),
    )
    frame = judged(
        frame, [TOO_WIDE, Rule(pl.col("tag").is_null(), "no_id", "The tag is blank."), NO_TIME]
    )
    return delivery(samples=accepted(frame), rejects=rejected(frame, table))


def _is_good(table: Table, column: int) -> pl.Series:
    """Return whether each row's quality code is good. A blank one is no objection."""
    cells = table.text(column)
    verdicts = {
        code: _verdict(table.file, code) for code in cells.unique(maintain_order=True).drop_nulls()
    }
    if unknown := [code for code, verdict in verdicts.items() if verdict is None]:
        raise table.file.undeclared(
            f"The meaning of the quality '{unknown[0]}' depends on the system that wrote it.",
            'quality_codes = "opc_ua"  # 0 is good; or "pi": 0 is bad; or "opc_da": 192 is good',
            '# or list the good codes: good_quality = ["..."]',
            row=table.rows[cells.index_of(unknown[0]) or 0],
        )
    return cells.replace_strict(verdicts, default=True, return_dtype=pl.Boolean)


def _verdict(file: InputFile, code: str) -> bool | None:
    """Return whether a quality code is good; None if that depends on an undeclared system."""
    layout = file.layout
    word = code.casefold()
    if layout.good_quality is not None:
        return word in {good.casefold() for good in layout.good_quality}
    if re.match(r"good|ok$|valid$", word):
        return True
    if re.match(r"bad|uncertain|invalid|questionable|suspect", word):
        return False
    if layout.quality_codes == "pi" and word in ("true", "false"):
        return word == "true"
    if not (layout.quality_codes and re.fullmatch(r"-?\d{1,10}|0x[\da-f]{1,8}", word)):
        return None
    number = int(word, 16 if "x" in word else 10)
    return {
        "pi": number > 0,
        "opc_ua": number & 0xC0000000 == 0,  # the two severity bits
        "opc_da": number & 0xC0 == 0xC0,
    }[layout.quality_codes]
