"""Whether a meter table's values were measured, estimated or are missing."""

import re

import polars as pl

from gridsettle.data_contracts.metering import Method
from gridsettle.readers.tabular.contents import Content, content_of, distinct_cells
from gridsettle.readers.tabular.headers import Roles, without_role
from gridsettle.readers.tabular.leftovers import NAMES
from gridsettle.readers.tabular.records import TRUTH
from gridsettle.readers.tabular.tables import Table, normalise
from gridsettle.readers.tabular.words import says

QUALITY_WORDS = {
    "measured": "measured actual a read real good ok valid validated",
    "substituted": "substituted substitute s f manual edited",
    "estimated": "estimated estimate e",
    "missing": "missing n null bad invalid",
}
QUALITY_OF = {word: name for name, words in QUALITY_WORDS.items() for word in words.split()}
METHOD_OF = {
    "measured": Method.metered.value,
    "substituted": Method.provider_substitute.value,
    "estimated": Method.provider_estimate.value,
}
ESTIMATE = r"estim\w+|geschatzt|schatzwert|ersatzwert|geschat|stimat[oa]|interpolated|substituted?"
ESTIMATE_HEADER = r"(is)?(estimated?|substituted?|interpolated)(flag|read|reading|value)?"
DENIAL = r"not|no|non|nicht|niet"
# Under these headers, single letters are those of a quality.
QUALITY_HEADER = r"read|reading|flag|quality|status|method|estimated?|actual"


def marked_qualities(table: Table, roles: Roles) -> list[pl.Series]:
    """Return the quality that each column other than `quality` gives the rows; null for none.

    Such a column holds words of quality, or says yes or no under a header such as "Estimated", or
    has a remark that a value is an estimate.
    """
    marks = []
    for column in without_role(table, roles):
        header = table.headers[column]
        if says(header, NAMES):
            continue
        verdicts = _verdicts(table, column)
        if table.scope.anywhere(f"a quality in column {column}", verdicts):
            table.use(column, "the value's quality")
            cells = table.text(column)
            marks.append(cells.replace_strict(verdicts, default=None, return_dtype=pl.String))
    return marks


def _verdicts(table: Table, column: int) -> dict[str, str]:
    """Return the quality that each of a column's cells names, where it does."""
    header = table.headers[column]
    if re.fullmatch(ESTIMATE_HEADER, normalise(header)):
        answers = {cell: TRUTH.get(cell.lower()) for cell in distinct_cells(table, column)}
        if None not in answers.values():
            return {cell: "estimated" if yes else "measured" for cell, yes in answers.items()}
    if content_of(table, column) is not Content.TEXT:
        return {}
    cells = distinct_cells(table, column)
    named = {cell: QUALITY_OF[word] for cell in cells if (word := normalise(cell)) in QUALITY_OF}
    has_letters = any(len(cell) == 1 for cell in cells)
    if len(named) == len(cells) and (not has_letters or says(header, QUALITY_HEADER)):
        # "N" under such a header may as well mean "no" or "normal".
        return {} if "n" in map(normalise, cells) else named
    texts = pl.Series(table.labels(column), dtype=pl.String)
    likely = texts.filter(texts.str.contains("(?i)stim|sch[aä]t|ersatz|interpol|substit"))
    return {text: "estimated" for text in likely if says(text, ESTIMATE) and not says(text, DENIAL)}


def worst_quality(qualities: list[pl.Series]) -> pl.Series:
    """Return each row's worst quality among several columns; null if none gives one."""
    names = list(QUALITY_WORDS)
    if len(qualities) == 1:
        return qualities[0]
    ranks = (quality.cast(pl.Enum(names)).to_physical() for quality in qualities)
    worst = pl.select(pl.max_horizontal(map(pl.lit, ranks))).to_series()
    return worst.replace_strict(dict(enumerate(names)), default=None, return_dtype=pl.String)
