"""What a delivery would give with each of the lines that a refusal offers."""

import re
import tomllib
from collections.abc import Callable
from dataclasses import replace

import polars as pl
from pydantic import ValidationError

from gridsettle.data_contracts.deliveries import Delivery
from gridsettle.data_contracts.metering import Method
from gridsettle.errors import SettlementError, counted, first_few
from gridsettle.readers.accounts import FileAccount
from gridsettle.readers.files import MEGABYTE, InputFile
from gridsettle.readers.totals import energy_rows
from gridsettle.site.layouts import Layout
from gridsettle.site.questions import TABLE_KEYS, Question
from gridsettle.text import marked_encoding

Reader = Callable[[InputFile], Delivery]
PLACEHOLDER = re.compile(r'\.\.\."')
# Each choice costs one more reading of the file, so both are bounded.
MAX_PREVIEWS = 40
MAX_PREVIEW_BYTES = MEGABYTE // 2


def with_outcomes(file: InputFile, read: Reader) -> list[Question]:
    """Return the file's questions, with what tells the choices of each apart."""
    questions = file.account.questions()
    if (sample := _sample(file)) is None:
        return questions
    prefix = "" if sample is file else "in the first rows, "
    sample = replace(sample, parsed={})
    left = MAX_PREVIEWS
    previewed = []
    for question in sorted(questions, key=lambda question: not question.needed):
        choices = [choice for choice in question.choices if not PLACEHOLDER.search(choice)]
        if len(choices) <= left:
            left -= len(choices)
            results = {choice: _facts(sample, read, choice) for choice in choices}
            outcomes = {choice: prefix + text for choice, text in _differences(results).items()}
            question = replace(question, outcomes=outcomes)
        previewed.append(question)
    return previewed


def _sample(file: InputFile) -> InputFile | None:
    """Return a small file itself, the first lines of a long text, and else None."""
    if file.path.stat().st_size <= MAX_PREVIEW_BYTES:
        return file
    if file.format != "text" or marked_encoding(file.head) not in (None, "utf-8"):
        return None
    with file.path.open("rb") as stream:
        start = stream.read(MAX_PREVIEW_BYTES // 4)
    path = file.scratch_path()
    path.write_bytes(start.rpartition(b"\n")[0])
    return replace(file, path=path)


def _with_line(file: InputFile, line: str) -> InputFile:
    """Return the file as it would be read with one more line in site.toml."""
    keys = tomllib.loads(line)
    declared = file.layout.model_dump(include=set(TABLE_KEYS) & set(keys), exclude_none=True)
    tables = {key: table | keys[key] for key, table in declared.items()}
    entry = Layout.model_validate({"pattern": "*", **keys, **tables})
    settings = file.settings.model_copy(update={"sources": (*file.settings.sources, entry)})
    return replace(file, settings=settings, notes=[], account=FileAccount())


def _facts(file: InputFile, read: Reader, line: str) -> dict[str, str]:
    """Return what the file gives with a line, by subject; nothing if it cannot then be read."""
    try:
        delivered = read(_with_line(file, line))
    except (SettlementError, ValidationError, tomllib.TOMLDecodeError):
        return {}
    energy = energy_rows(delivered)
    if energy.height:
        facts = _of_energy(energy) | _of_times(file, energy)
    elif "prices" in delivered:
        prices = delivered["prices"]
        mean = prices.select(pl.col("price_per_mwh").mean()).item()
        facts = {"amount": f"a mean of {mean:,.2f} {file.settings.currency}/MWh"}
        facts |= _of_times(file, prices)
    elif "samples" in delivered:
        facts = _of_samples(delivered["samples"]) | _of_times(file, delivered["samples"])
    else:
        facts = {"amount": "no values"}
    if "rejects" in delivered:
        facts["rejects"] = f"{counted(delivered['rejects'].height, 'row')} quarantined"
    return facts


def _of_energy(energy: pl.DataFrame) -> dict[str, str]:
    amounts = []
    for column, unit in (("kwh", "kWh"), ("kvarh", "kvarh")):
        for sign, way in ((1, "withdrawn"), (-1, "injected")):
            if total := (sign * energy[column]).clip(0).sum():
                amounts.append(f"{round(total, 6):,.10g} {unit} {way}")
    facts = {
        "amount": " and ".join(amounts) or "no energy",
        "meters": f"meter {first_few(energy['meter_id'].unique(maintain_order=True), 2)}",
    }
    for method, name in (
        (Method.provider_estimate, "estimated"),
        (Method.provider_substitute, "substituted"),
    ):
        if count := int((energy["method"] == method.value).sum()):
            facts[name] = f"{counted(count, 'value')} {name}"
    return facts


def _of_samples(samples: pl.DataFrame) -> dict[str, str]:
    good = samples["value"].count() + samples["state"].count()
    facts = {
        "amount": f"{good:,} of {counted(samples.height, 'sample')} good",
        "tags": f"tag {first_few(samples['tag'].unique(maintain_order=True), 2)}",
    }
    if samples["state"].count():
        facts["states"] = f"{samples['state'].sum():,} closed"
    if samples["value"].count():
        facts["values"] = f"a mean of {samples.select(pl.col('value').mean()).item():,.6g}"
    return facts


def _of_times(file: InputFile, rows: pl.DataFrame) -> dict[str, str]:
    """Return the first time and the last end, on the site's clock."""
    start = pl.col("interval_start").dt.convert_time_zone(file.settings.timezone)
    length = pl.col("minutes").fill_null(0) if "minutes" in rows.columns else pl.lit(0)
    first, last = rows.select(
        first=start.min(), last=(start + pl.duration(minutes=length)).max()
    ).row(0)
    return {"times": f"from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M %Z}"}


def _differences(results: dict[str, dict[str, str]]) -> dict[str, str]:
    """Return, for each choice, the facts in which the choices differ, or else the main ones."""
    readable = {choice: facts for choice, facts in results.items() if facts}
    subjects = dict.fromkeys(subject for facts in readable.values() for subject in facts)
    differing = [
        subject
        for subject in subjects
        if len({facts.get(subject) for facts in readable.values()}) > 1
    ]
    return {
        choice: ", ".join(facts[subject] for subject in differing if subject in facts)
        or ", ".join(facts[subject] for subject in ("amount", "times") if subject in facts)
        for choice, facts in readable.items()
    }
