"""SCADA samples from a historian's export, with a row for each sample or a column for each tag."""

import re
from functools import partial

import polars as pl

from gridsettle.data_contracts.deliveries import Delivery, delivery
from gridsettle.errors import counted, first_few
from gridsettle.readers.files import InputFile
from gridsettle.readers.scada.quality_codes import is_good, quality_columns
from gridsettle.readers.tabular.broken_rows import refuse_second_header, shifted_rows
from gridsettle.readers.tabular.clock import series_numbers
from gridsettle.readers.tabular.contents import TIMES, Content, content_of, distinct_cells
from gridsettle.readers.tabular.headers import (
    Roles,
    column_choices,
    find_roles,
    header_score,
    listed,
    without_role,
)
from gridsettle.readers.tabular.leftovers import REMARKS, account_for_rest
from gridsettle.readers.tabular.numbers import read_numbers
from gridsettle.readers.tabular.rejects import NO_TIME, TOO_WIDE, Rule, accepted, judged, rejected
from gridsettle.readers.tabular.series import read_series_table
from gridsettle.readers.tabular.tables import ROW, Table, normalise
from gridsettle.readers.tabular.time_columns import TimeCells, find_time_cells
from gridsettle.readers.tabular.timing import read_instants
from gridsettle.readers.tabular.words import says
from gridsettle.site.questions import MAX_QUESTIONS, choices_of, quoted

STATES = {
    **dict.fromkeys(["closed", "close", "true", "on"], "closed"),
    **dict.fromkeys(["open", "opened", "false", "off"], "open"),
}
# What historians write in place of a value that they do not have.
NO_VALUE = re.compile(
    r"timeout|bad|shutdown|no ?(data|result|sample)|fail|error|created|scan off|invalid|connect"
    r"|configure|intf shut|range|offline|intermediate|transit|undefined|unknown|#"
)
# Columns that say how a sample was stored, and not whether it is good.
STORAGE = re.compile(r"substituted|annotated|qualitydetail|vvalue|svalue|flags|index|ww\w+")
UNIT_HEADERS = ("unitsabbreviation", "engunits", "engineeringunits")
OWN_QUALITY = re.compile(r"(?i)(.+?)[ ._:/-]+\(?(quality|status)\)?")
RULES = [TOO_WIDE, Rule(pl.col("tag").is_null(), "no_id", "The tag is blank."), NO_TIME]


def read_scada_table(file: InputFile) -> Delivery:
    """Read a table of samples. A bad sample is kept, without a value."""
    table = read_series_table(file, partial(header_score, file))
    roles = find_roles(table)
    times = find_time_cells(table, roles)
    for column in times.columns:
        table.use(column, "the time")
    qualities = quality_columns(table, roles)
    verdicts = (is_good(table, column, column == qualities[0]) for column in qualities)
    rows = table.cells.select(ROW).with_columns(good=pl.all_horizontal(True, *verdicts))
    rows = rows.with_columns(overflowing=shifted_rows(table))

    if _has_column_for_each_tag(table, roles, times):
        frame = _wide_samples(table, roles, times, rows)
        keys = None
    else:
        frame = _long_samples(table, roles, times, rows)
        keys = frame.select("tag", "interval_start")
    for column, header in table.open_columns():
        if STORAGE.fullmatch(normalise(header)) and (qualities or "value" in normalise(header)):
            table.leave(column, "it says how the sample was stored")
    account_for_rest(table, roles, keys, partial(_offer, bool(qualities)))

    frame = judged(_with_states(table, frame).with_columns(meter_id="tag"), RULES)
    delivered = delivery(samples=accepted(frame), rejects=rejected(frame, table))
    refuse_second_header(table, delivered.get("rejects"))
    return delivered


def _offer(has_quality: bool, name: str, content: Content) -> list[str]:
    return [] if has_quality else [f"columns.quality = {quoted(name)}"]


def _value_column(table: Table, roles: Roles) -> int | None:
    return roles.columns.get("value", table.find("value"))


def _holds_samples(table: Table, column: int) -> bool:
    """Return whether a column's cells are numbers or states, and not names."""
    if content_of(table, column) is not Content.TEXT:
        return content_of(table, column) not in TIMES
    known = {*STATES, *(word.lower() for word in table.file.layout.states)}
    cells = [cell.lower() for cell in distinct_cells(table, column)]
    return any(cell in known or NO_VALUE.search(cell) for cell in cells)


def _may_be_tag(table: Table, column: int) -> bool:
    """Return whether a column has a header, and holds neither times nor remarks."""
    header = table.headers[column]
    content = content_of(table, column)
    is_remark = content is not Content.NUMBER and says(header, REMARKS)
    return bool(header) and content not in TIMES and not is_remark


def _has_column_for_each_tag(table: Table, roles: Roles, times: TimeCells) -> bool:
    """Return whether no column names the tag, and no time has several rows that would need one."""
    if "tag" in roles.columns or _value_column(table, roles) is not None:
        return False
    stamps = pl.DataFrame(times.cells)
    if times.period is not None:
        stamps = stamps.with_columns(period=table.column(times.period))
    if stamps.n_unique() < 0.75 * stamps.height:
        return False
    named = [column for column in without_role(table, roles) if _may_be_tag(table, column)]
    samples = [column for column in named if _holds_samples(table, column)]
    names = [
        column
        for column in named
        if column not in samples
        and content_of(table, column) is Content.TEXT
        and not OWN_QUALITY.fullmatch(table.headers[column])
    ]
    return len(samples) > len(names)


def _wide_samples(table: Table, roles: Roles, times: TimeCells, rows: pl.DataFrame) -> pl.DataFrame:
    """Return a row for each cell that is not blank. A header is its column's tag."""
    rows = rows.with_columns(
        interval_start=read_instants(table, times, pl.zeros(rows.height, eager=True))
    )
    tags = {column: header for column, header in table.open_columns() if _may_be_tag(table, column)}
    quality_of = {
        own[1]: column
        for column, header in tags.items()
        if (own := OWN_QUALITY.fullmatch(header)) and own[1] in tags.values()
    }
    columns = [column for column in tags if column not in quality_of.values()]
    frames = []
    for column, numbers in zip(columns, read_numbers(table, columns), strict=True):
        tag = tags[column]
        table.use(column, f"the samples of the tag {tag}")
        good = is_good(table, quality_of[tag]) if tag in quality_of else True
        samples = rows.with_columns(
            pl.col("good") & pl.lit(good),
            tag=pl.lit(tag),
            unit=pl.lit(None, pl.String),
            number=numbers,
            text=table.column(column).cast(pl.String),
        )
        frames.append(samples.drop_nulls("text"))
    return pl.concat(frames)


def _long_samples(table: Table, roles: Roles, times: TimeCells, rows: pl.DataFrame) -> pl.DataFrame:
    """Return a row for each row of the table, and ask for the columns that no header names."""
    if (value := _value_column(table, roles)) is not None:
        roles.columns["value"] = value
    if "value" not in roles.columns:
        free = without_role(table, roles)
        filled = [column for column in free if content_of(table, column) is not Content.BLANK]
        _ask_for(table, roles, "value", [col for col in filled if _holds_samples(table, col)])
    if "tag" not in roles.columns:
        free = [column for column, _ in table.open_columns() if column != roles.columns["value"]]
        usable = (Content.TEXT, Content.NUMBER)
        _ask_for(table, roles, "tag", [col for col in free if content_of(table, col) in usable])
    table.use(roles.columns["tag"], "the tag")
    table.use(roles.columns["value"], "the sample's value")

    rows = rows.with_columns(tag=table.text(roles.columns["tag"]))
    return rows.with_columns(
        interval_start=read_instants(table, times, series_numbers(rows, ["tag"])),
        unit=_units(table, roles),
        number=read_numbers(table, [roles.columns["value"]])[0],
        text=table.column(roles.columns["value"]).cast(pl.String),
    )


def _ask_for(table: Table, roles: Roles, role: str, candidates: list[int]) -> None:
    """Ask which column has a role, and go on with the first that may."""
    problem = f"Cannot tell the {role} among {listed(table)}."
    choices = column_choices(table, role, candidates)
    if not candidates:
        raise table.file.undeclared(
            f"{problem} A column of values may be headed by its tag.", *choices
        )
    table.file.ask(problem, *choices)
    roles.columns[role] = candidates[0]


def _units(table: Table, roles: Roles) -> pl.Series | pl.Expr:
    """Return each row's unit, which the tag's own must later agree with."""
    named = (column for column, header in table.open_columns() if normalise(header) in UNIT_HEADERS)
    if (column := roles.columns.get("unit", next(named, None))) is None:
        return pl.lit(None, pl.String)
    table.use(column, "the sample's unit, which must agree with scada_tags.csv")
    return table.text(column)


def _with_states(table: Table, frame: pl.DataFrame) -> pl.DataFrame:
    """Give good samples their `value`, or the `state` that their text names.

    Other text is a bad sample. It is asked about where a tag has no number at all.
    """
    declared = {word.lower(): state for word, state in table.file.layout.states.items()}
    states = STATES | declared
    word = pl.col("text").str.to_lowercase()
    state = pl.when(pl.col("number").is_nan()).then(word.replace_strict(states, default=None))
    frame = frame.with_columns(named=state)
    texts = frame.filter(pl.col("number").is_nan(), pl.col("named").is_null(), "good")
    texts = texts.filter(~word.str.contains(NO_VALUE.pattern))
    if texts.height:
        _question_texts(table, frame, texts)

    is_closed = pl.col("named").replace_strict({"closed": True, "open": False}, default=None)
    frame = frame.with_columns(
        value=pl.when("good").then(pl.col("number").fill_nan(None)),
        state=pl.when("good").then(is_closed.cast(pl.Boolean)),
    )
    if frame.height and not frame["good"].any():
        table.file.notes.append("By its quality codes, all its samples are bad.")
    return frame


def _question_texts(table: Table, frame: pl.DataFrame, texts: pl.DataFrame) -> None:
    """Note the unknown words that make samples bad, and ask about those that may be states."""
    numeric_tags = frame.filter(pl.col("number").is_finite())["tag"].unique()
    words = texts.filter(~pl.col("tag").is_in(numeric_tags.implode())).drop_nulls("interval_start")
    for row, text in words.unique("text", keep="first", maintain_order=True)[ROW, "text"].rows():
        choices = choices_of(f"states.{quoted(text)}", "open", "closed", "bad")
        table.file.ask(f"The meaning of the value '{text}' is not known.", *choices, row=row)
        if len(table.file.account.asked) > MAX_QUESTIONS:
            break
    table.file.notes.append(
        f"Text in place of a number makes {counted(texts.height, 'bad sample')}: "
        f"{first_few(map(repr, texts['text'].unique(maintain_order=True)))}."
    )
