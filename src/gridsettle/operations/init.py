"""Start a site, empty or from a network model."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

from gridsettle.data_contracts.network_files import NETWORK_TABLES
from gridsettle.data_contracts.registry import Costs, Meters, ScadaTags
from gridsettle.errors import SettlementError, first_few
from gridsettle.operations.drafting import cost_rows, meter_rows
from gridsettle.readers.files import MAX_MEMBERS, MEGABYTE, InputFile
from gridsettle.readers.network.formats import read_with_injections
from gridsettle.readers.network.opendss import is_opendss, own_master
from gridsettle.readers.network.ratings import DEFAULT_RATING_NOTE
from gridsettle.site.drafts import Row, drafted_table
from gridsettle.site.folder import SETTINGS, is_litter, parse_settings
from gridsettle.site.layouts import Layout
from gridsettle.site.settings import Settings
from gridsettle.site.templates import (
    require_empty,
    site_toml,
    table_template,
    tariff_toml,
    write_site,
)

# It still matches when the model is renamed for another day.
EVERY_MODEL = "network/*"
# No id depends on a rating, so a model that lacks some can be drafted. This one is never written.
PROVISIONAL_RATING = Layout(pattern=EVERY_MODEL, default_rating_mva=1)


def init_site(root: Path) -> None:
    """Write an empty site, with a commented template for each file."""
    year = date.today().year
    tables = {
        "meters.csv": table_template(Meters),
        "costs.csv": table_template(Costs),
        **{
            f"network/{year}-01-01/{kind}.csv": table_template(contract)
            for kind, contract in NETWORK_TABLES.items()
        },
    }
    with _whole_or_nothing(root):
        write_site(root, _common_files(root, year, []) | tables)


def _common_files(root: Path, year: int, declarations: Sequence[str]) -> dict[str, str]:
    """Return the text of the files that every new site gets, by name."""
    settings = site_toml(root.resolve().name, "UTC", "EUR")
    if declarations:
        settings += "\n".join(["", "[[sources]]", f'pattern = "{EVERY_MODEL}"', *declarations, ""])
    return {
        SETTINGS: settings,
        f"tariffs/{year}.toml": tariff_toml(year),
        "scada_tags.csv": table_template(ScadaTags),
    }


@dataclass
class _Model:
    """A network model on its way into a site.

    `name` is the model's place in the site, and `paths` has its files by their places there.
    """

    name: str
    paths: dict[str, Path]
    master: str | None = None
    notes: list[str] = field(default_factory=list)

    def files(self, settings: Settings, scratch: Path) -> list[InputFile]:
        """Return the model's files, ready for a reader."""
        return [
            InputFile(name, path, settings, scratch, self.notes)
            for name, path in sorted(self.paths.items())
        ]


def init_from_network(root: Path, source: Path, declarations: Sequence[str] = ()) -> list[str]:
    """Write a site around a copy of a model, and return what its user should be told.

    `declarations` are lines of a [[sources]] entry for the model.
    """
    require_empty(root)
    year = date.today().year
    with tempfile.TemporaryDirectory(prefix="gridsettle-") as folder:
        scratch = Path(folder)
        settings = _settings(root, year, declarations)
        model = _find_model(source, f"network/{year}-01-01", settings, scratch)
        try:
            files = model.files(settings, scratch)
            if model.master and model.master != own_master(model.name, files):
                declarations = [
                    *declarations,
                    f"master = {json.dumps(model.master, ensure_ascii=False)}",
                ]
                settings = _settings(root, year, declarations)
            drafting = settings.model_copy(
                update={"sources": (PROVISIONAL_RATING, *settings.sources)}
            )
            network, injections = read_with_injections(model.name, model.files(drafting, scratch))
        except SettlementError as error:
            raise _before_the_site(error, model, source) from None

    meters = meter_rows(network, injections.found)
    costs = cost_rows(network)
    meters_name, meters_content = drafted_table("meters", meters)
    if costs:
        costs_name, costs_content = drafted_table("costs", costs)
    else:
        costs_name = "costs.csv"
        costs_content = table_template(Costs).encode()
    with _whole_or_nothing(root):
        write_site(root, _common_files(root, year, declarations))
        (root / meters_name).write_bytes(meters_content)
        (root / costs_name).write_bytes(costs_content)
        for name, path in model.paths.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, root / name)

    return [
        f"Wrote {root}, with a copy of the model in {model.name}.",
        *_notes_on_drafts(meters_name, meters, costs_name, costs, bool(injections.found)),
        *injections.notes,
        *_notes_on_model(model.notes, settings),
        f"The model and the tariff hold from {year}-01-01, which must not be after the first month "
        "to settle. For an earlier month, rename the model and change effective_from.",
    ]


def _notes_on_drafts(
    meters_name: str, meters: list[Row], costs_name: str, costs: list[Row], has_injections: bool
) -> list[str]:
    """Return what is left to fill in, in the two drafted tables."""
    notes = []
    if has_injections:
        notes.append(
            f"{meters_name} has {len(meters):,} meters, each its own account. Give them the ids "
            "that your readings and bills use."
        )
    else:
        notes.append(
            f"The model has no loads or generators, so {meters_name} lists its {len(meters):,} "
            f"buses ({first_few(row['bus_id'] for row in meters)}). Fill in a row for each meter, "
            "and remove the others."
        )
    notes.append(f"{costs_name} has {len(costs):,} branches. Fill in each annual_cost, even if 0.")
    if ".xlsx" in meters_name + costs_name:
        notes.append("A workbook is used where a spreadsheet would run an id in CSV as a formula.")
    return notes


def _settings(root: Path, year: int, declarations: Sequence[str]) -> Settings:
    """Return the settings that the new site will have, or refuse a bad declaration."""
    try:
        return parse_settings(_common_files(root, year, declarations)[SETTINGS].encode())
    except SettlementError as error:
        if not declarations:
            raise
        raise SettlementError(error.problem, error.remedy, "--declare") from None


def _notes_on_model(notes: list[str], settings: Settings) -> list[str]:
    """Return the reader's notes, without any word of the provisional rating."""
    if any(layout.default_rating_mva for layout in settings.sources):
        return notes
    unrated = "have no rating. Give each its own, or declare default_rating_mva in site.toml."
    return [note.replace(DEFAULT_RATING_NOTE, unrated) for note in notes]


def _before_the_site(error: SettlementError, model: _Model, source: Path) -> SettlementError:
    """Reword a refusal for someone who has only the model, and no site.toml yet."""
    original = source.parent if model.master else source
    remedy = error.remedy
    if SETTINGS in remedy:
        remedy += f"\n\nThere is no {SETTINGS} yet, so give that with --declare 'KEY = VALUE'."
    return SettlementError(error.problem, remedy, error.where.replace(model.name, str(original), 1))


def _find_model(source: Path, name: str, settings: Settings, scratch: Path) -> _Model:
    """Return the model in a folder, in a file, or around an OpenDSS master."""
    if source.is_dir():
        return _Model(name, _folder_files(source, name, settings))
    if not source.is_file():
        raise SettlementError(f"There is no file or folder {source}.", "Check the path.")
    file = InputFile(str(source), source, settings, scratch)
    if source.stat().st_size > settings.limits.max_file_mb * MEGABYTE:
        raise file.error(f"It is larger than {settings.limits.max_file_mb:,} MB.", "Split it.")
    if file.format != "zip" and is_opendss(file.name, [file]):
        return _Model(name, _folder_files(source.parent, name, settings), master=source.name)
    if not is_litter(name + source.suffix):
        name += source.suffix
    return _Model(name, {name: source})


def _folder_files(top: Path, name: str, settings: Settings) -> dict[str, Path]:
    """Return a folder's files by their places in the site. Refuse links out, or too much."""
    paths = {}
    size = 0
    for path in _walk(top):
        if not path.is_file() or not path.resolve().is_relative_to(top.resolve()):
            raise SettlementError(
                "This is not a plain file inside the model's folder.",
                "Replace the link with a copy, or move it out of the folder.",
                str(path),
            )
        paths[f"{name}/{path.relative_to(top).as_posix()}"] = path
        size += path.stat().st_size
        if len(paths) > MAX_MEMBERS or size > settings.limits.max_unpacked_mb * MEGABYTE:
            raise SettlementError(
                f"It holds more than {MAX_MEMBERS:,} files or "
                f"{settings.limits.max_unpacked_mb:,} MB, all of which would be copied.",
                "Put the model in a folder of its own.",
                str(top),
            )
    if not paths:
        raise SettlementError(f"{top} is empty.", "Give the folder that holds the model.")
    return paths


def _walk(folder: Path) -> Iterator[Path]:
    """Yield everything below a folder but litter and other sites. A link is not followed."""
    with os.scandir(folder) as entries:
        paths = sorted(Path(entry.path) for entry in entries if not is_litter(entry.name))
    for path in paths:
        if path.is_symlink() or not path.is_dir():
            yield path
        elif not (path / SETTINGS).exists():
            yield from _walk(path)


@contextmanager
def _whole_or_nothing(root: Path) -> Iterator[None]:
    """Take back what was written if the writing fails."""
    require_empty(root)
    new_folders = [folder for folder in (root, *root.parents) if not folder.exists()]
    litter = set(root.iterdir()) if root.exists() else set()
    try:
        yield
    except BaseException:
        with suppress(OSError):
            for path in set(root.iterdir()) - litter:
                if path.is_dir():
                    shutil.rmtree(path)
                else:
                    path.unlink()
            for folder in new_folders:
                folder.rmdir()
        raise
