"""Account for the columns of a delivery that its reader did not use.

Numbers and codes are harmless only under a known header. Other text is harmless unless it tells
apart rows that would otherwise be taken for the same value.
"""

import re
from collections.abc import Callable, Sequence

import polars as pl

from gridsettle.errors import first_few
from gridsettle.readers.tabular.contents import TIMES, Content, content_of, distinct_cells
from gridsettle.readers.tabular.headers import MAX_CHOICES, Roles, meaning_of
from gridsettle.readers.tabular.period_numbers import holds_periods
from gridsettle.readers.tabular.tables import Table
from gridsettle.readers.tabular.words import says, unit_in, words_of
from gridsettle.readers.tabular.zones import ZONE_LABEL
from gridsettle.site.questions import choices_of, quoted

# Words of a header whose cells may say anything, such as "Export Ltd".
NAMES = (
    r"\w*name|naam|nom|nombre|address|adresse|adres|street|strasse|city|town|ort|suburb|county"
    r"|postcode|postal|zip|plz|country|customer|client|kunde|account|tenant|owner|company"
    r"|organi[sz]ation|site|building|premises?|location|facility|school|supplier|retailer|provider"
    r"|utility|email|phone|department"
)
REMARKS = r"remarks?|comments?|notes?|annotations?|annotated|bemerkung|kommentar|opmerking"
# Why a column is harmless, and the words of its header that show it.
HARMLESS = {
    "a name or an address": NAMES,
    "a remark": REMARKS + r"|description|descriptor|beschreibung|omschrijving",
    "an identifier": r"id|ids|uuid|guid|ref|reference|serial|number|no|nr|\w+nummer|msn|icp|pod|pdl"
    r"|mrid|contract|invoice|row|key|file|version|revision|batch|source|model|manufacturer",
    "a kind of meter or customer": r"(meter|customer|connection)type|class|category|sector|segment",
    "a place": r"area|zone|region|regionid|node|bzn|hub|market|feeder|substation|lat|latitude"
    r"|lon|lng|longitude|phases?",
    "a part of the calendar": r"year|month|week|weekday|dayofweek|daytype|holiday|season|quarter"
    r"|hour|minute|period|slot|duration|resolution|days|dst|isdst|epoch|unix",
    "money": r"costs?|prices?|charges|rate|tariff|tarif|tou|tax|vat|spend|fee|currency|kosten"
    r"|preis|betrag|eur|usd|gbp|aud|chf",
    "another measurement": r"voltage|volts?|kv|current|amps?|amperes?|frequency|hz|temp|temperature"
    r"|temperatur|humidity|weather|pf|powerfactor|cos|cosphi|thd|apparent|kva|kvah|mva|mvah|co2"
    r"|co2e|carbon|emissions?|rssi",
}
LONG_NUMBER = "a long number that stays the same, as an identifier does"
NAMING = ("a name or an address", "a remark", "a kind of meter or customer", "a place", LONG_NUMBER)
# A header with one of these words may change what the values mean, whatever else it says.
TELLING = (
    r"multiplier|multiplicator|mult|factor|faktor|wandlerfaktor|constant|ratio|scale|scaling|sign"
    r"|exponent|direction|richtung|richting|sens|flow|obis|channel|register|quality|qualitat|status"
    r"|flag|flags|readtype|readingtype|validity|valid|estimated?|unit|units|uom|einheit|eenheid|unite|unidad"
)
# Phrases in which those words tell nothing of the values.
NOT_TELLING = re.compile(
    r"(?i)(power|load|emissions?)[ _]?factor|unit[ _]?(?=price|rate|cost)|estimated(?=[ _]?cost)"
    r"|(?<=account|ontract|ustomer)[ _]?status"
)
# Cells that say that a value is an ordinary one.
ORDINARY = re.compile(
    r"(?i)final|firm|confirmed|official|actual|measured|metered|interval|normal|active|ok|good|valid(ated)?"
)
ELECTRICITY = r"electric|electricity|strom|elektriciteit"
OTHER_COMMODITY = r"gas|erdgas|water|wasser|heat|steam"
CODE = re.compile(r"\S{1,3}|[\d.:*-]+|(?i:true|false)")
# A column with more distinct cells numbers the rows, and does not name their series.
MAX_SERIES = 1000
MIN_REPEATED_SHARE = 0.2
MIN_IDENTIFIER_DIGITS = 8

# Gives the lines by which a column could be read, for its name and what its cells are.
Offer = Callable[[str, Content], Sequence[str]]


def account_for_rest(table: Table, roles: Roles, keys: pl.DataFrame | None, offer: Offer) -> None:
    """Judge every column that is still open, and enter all columns in the file's account.

    `keys` tells, for each row of the table, which series and time its value belongs to.
    """
    rest = [
        (column, content)
        for column, _ in table.open_columns()
        if (content := content_of(table, column)) is not Content.BLANK or table.headers[column]
    ]
    labels = [column for column, content in rest if content not in (Content.BLANK, *TIMES)]
    if labels and keys is not None:
        _question_hidden_series(table, keys, labels, offer)
    for column, content in rest:
        if column in table.fates:
            continue
        meaning = meaning_of(table.headers[column])
        # Once one column gives the direction, another of its kind only names the register.
        if meaning and meaning.role == "channel" and roles.columns.get("channel") in table.fates:
            table.leave(column, "it names the register")
        else:
            _judge(table, column, content, offer, keys)
    table.close_account()


def _judge(
    table: Table, column: int, content: Content, offer: Offer, keys: pl.DataFrame | None
) -> None:
    name = table.name(column)
    cells = distinct_cells(table, column)
    why = why_harmless(table, column, content)
    # Under "Site 2" or "Phase 1", numbers that change from row to row are no name of anything.
    if why in NAMING and content is Content.NUMBER and _varies_in_time(table, column, keys):
        why = None
    if content is Content.NUMBER and _is_one_of_a_set(table, column):
        why = None
    if why:
        table.leave(column, why)
    elif any(says(cell, OTHER_COMMODITY) for cell in cells):
        choices = choices_of(f"where.{quoted(name)}", *cells[:MAX_CHOICES])
        table.unknown(column, f"By '{name}', it holds more than electricity.", choices)
    elif content is Content.TEXT and all(_is_ordinary(name, cell) for cell in cells):
        table.leave(column, "it says that the values are ordinary ones")
    elif content is Content.NUMBER:
        problem = f"Cannot tell what '{name}' holds: it has numbers such as {cells[-1][:20]}."
        table.unknown(column, problem, offer(name, content))
    elif says(name, TELLING) or all(map(CODE.fullmatch, cells)):
        problem = f"Cannot tell what '{name}' means by {first_few(map(repr, cells), 4)}."
        table.unknown(column, problem, offer(name, content))
    else:
        table.leave(column, "text that is not understood")
        table.file.notes.append(
            f"The column '{name}', with text such as '{cells[0][:40]}', is not read. If no bill "
            f"depends on it, list it under `ignore` in site.toml."
        )


def _is_ordinary(header: str, cell: str) -> bool:
    return bool(ORDINARY.fullmatch(cell)) or (says(cell, ELECTRICITY) and not _is_telling(header))


def _is_one_of_a_set(table: Table, column: int) -> bool:
    """Return whether a header differs only in a number from that of the values: "Rate 2"."""

    def stem(header: str) -> list[str]:
        """Return a header's words without its numbers."""
        return [word for word in words_of(header) if not word.isdecimal()]

    own = stem(table.headers[column])
    read = (other for other, fate in table.fates.items() if fate.used)
    return bool(own) and any(stem(table.headers[other]) == own for other in read)


def _varies_in_time(table: Table, column: int, keys: pl.DataFrame | None) -> bool:
    """Return whether a column has over two values in a series, on average."""
    if keys is None:
        return False
    series = keys.drop("interval_start", "updated_at", strict=False)
    series = series.with_columns(cell=table.column(column), whole=True)
    return series.n_unique() > 2 * series.drop("cell").n_unique()


def why_harmless(table: Table, column: int, content: Content, label: str = "") -> str | None:
    """Return why no bill can depend on a column; None if that is not known.

    `label` stands in for its header.
    """
    header = label or table.headers[column]
    cells = distinct_cells(table, column)
    if content is Content.BLANK:
        return "it is blank"
    if content is not Content.TEXT and _counts_rows(table, column):
        return "it counts the rows"
    if ZONE_LABEL.fullmatch("".join(words_of(header))):
        return "the time zone"
    if _is_telling(header):
        return "it is 1 throughout" if _is_unit_factor(header, cells) else None
    if content in TIMES:
        return "another time than the one that is read"
    meaning = meaning_of(header)
    if meaning and meaning.role in ("meter_id", "tag", "sequence"):
        return "an identifier"
    if meaning and meaning.role == "date" and content is Content.NUMBER:
        # "Day" may also head a tariff's energy, beside "Night".
        is_day = all(cell.isdecimal() and len(cell) < 3 for cell in cells)
        return "a part of the calendar" if is_day and table.find("night") is None else None
    if meaning:
        return "a part of the calendar" if meaning.role != "currency" else "money"
    if content is Content.NUMBER and (unit_in(header) or says(header, r"import|export")):
        return None
    if content is Content.TEXT and says(header, "state") and all(map(str.isalpha, cells)):
        return "a place"
    if re.search("[$€£]", header + cells[0]):
        return "money"
    has_fractions = content is Content.NUMBER and not all(map(_is_whole, cells))
    for why, words in HARMLESS.items():
        if says(header, words) and (not has_fractions or _may_have_fractions(why, header)):
            return why
    is_long = all(cell.isdecimal() and len(cell) >= MIN_IDENTIFIER_DIGITS for cell in cells)
    return LONG_NUMBER if is_long else None


def _is_telling(header: str) -> bool:
    return says(NOT_TELLING.sub("", header), TELLING)


def _is_unit_factor(header: str, cells: list[str]) -> bool:
    is_factor = says(header, r"mult\w*|\w*fa[ck]tor|constant|ratio|scal\w+")
    return is_factor and all(re.fullmatch(r"1([.,]0*)?", cell) for cell in cells)


def _is_whole(cell: str) -> bool:
    return not re.search(r"[.,]\d*[1-9]", cell)


def _may_have_fractions(why: str, header: str) -> bool:
    """Return whether fractions are at home under a header. Under "Site A" they may be energy."""
    return why in ("money", "another measurement") or says(header, r"lat\w*|lon\w*|lng|version")


def _counts_rows(table: Table, column: int) -> bool:
    """Return whether a column is an index, such as pandas writes without a header."""
    words = "".join(words_of(table.headers[column]))
    if not re.fullmatch(r"|unnamed\d*|index(level\d)?|idx|n", words):
        return False
    sample = table.sample(column).cast(pl.Int64, strict=False)
    if sample.has_nulls() or not (sample.diff() > 0).all():
        return False
    if table.scope.is_batch:
        # Only numbers that keep step with the rows are known to rise from batch to batch.
        ahead = table.column(column).cast(pl.Int64, strict=False) - table.rows
        for answer in ahead.unique().head(2):
            table.scope.agree(f"how '{table.name(column)}' counts the rows", answer)
    return True


def _question_hidden_series(
    table: Table, keys: pl.DataFrame, columns: list[int], offer: Offer
) -> None:
    """Ask about a column that alone tells apart many rows of one series and time."""
    varying = [column for column in columns if 1 < table.sample(column).n_unique() <= MAX_SERIES]
    if not varying:
        return
    timed = keys["interval_start"].is_not_null()
    keys = keys.filter(timed)
    repeated = keys.height - keys.n_unique()
    if not repeated or repeated < MIN_REPEATED_SHARE * keys.height:
        return
    table.scope.require_whole("many of its rows repeat the meter and time of another")

    def still_repeated(column: int) -> int:
        """Count the rows that repeat another's series and time, and its cell in this column."""
        return keys.height - keys.with_columns(label=table.column(column).filter(timed)).n_unique()

    column = min(
        varying, key=lambda column: (still_repeated(column), table.column(column).n_unique())
    )
    cells = distinct_cells(table, column)
    name = table.name(column)
    as_period = choices_of("columns.period", name) if holds_periods(table, column) else []
    # A column that only numbers the rows of two overlapping exports names no series.
    numbers_rows = len(cells) > keys.height / 2 + 1 and repeated <= keys.height / 2
    if still_repeated(column) > repeated / 2 or numbers_rows:
        return
    table.file.ask(
        f"It has several values for each time, which differ in '{name}': "
        f"{first_few(map(repr, cells))}.",
        *as_period,
        *choices_of(f"where.{quoted(name)}", *cells[:MAX_CHOICES]),
        *offer(name, Content.TEXT),
    )
    table.leave(column, "in question")
