"""The files of a model, found as Windows would find them, and its master among them."""

import posixpath
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

from gridsettle.errors import SettlementError, first_few
from gridsettle.readers.files import MEGABYTE, InputFile, zip_members
from gridsettle.readers.network.opendss.syntax import script_lines, split_line
from gridsettle.readers.network.opendss.vocabulary import COMMANDS, spelled_out
from gridsettle.site.folder import is_litter
from gridsettle.site.layouts import Layout
from gridsettle.site.questions import choices_of
from gridsettle.text import decode, marked_encoding

MAX_SCRIPT_MB = 200
SCRIPT_SUFFIXES = (".dss", ".txt")
NEW_CIRCUIT = re.compile(r"""(?im)^[ \t]*ne?w?[ \t,]+(o\w*[ \t]*=[ \t]*)?["'(\[{]?circuit\.""")
MAY_LEAD_ON = re.compile(r"(?i)[ \t]*(c|red)")
ABSOLUTE = re.compile(r"/|[a-zA-Z]:")


def is_opendss(name: str, files: Sequence[InputFile]) -> bool:
    """Return whether the file or folder `name`, which holds `files`, is an OpenDSS model."""
    return any(_is_script(file) or _is_zipped_model(file) for file in files)


def _is_script(file: InputFile) -> bool:
    if file.name.lower().endswith(".txt"):
        return bool(NEW_CIRCUIT.search(file.head_text))
    return file.name.lower().endswith(".dss")


def _is_zipped_model(file: InputFile) -> bool:
    if not file.head.startswith(b"PK"):
        return False
    try:
        with zipfile.ZipFile(file.path) as archive:
            names = [posixpath.basename(name) for name in archive.namelist()]
    except zipfile.BadZipFile:
        return False
    return any(name.lower().endswith(".dss") and not is_litter(name) for name in names)


@dataclass
class ModelFolder:
    """A model's `files`, by their paths inside it, with forward slashes.

    `whole` stands for the model in messages and in site.toml, and takes the notes on it.
    """

    whole: InputFile
    files: dict[str, InputFile]
    assumed_encoding: set[str] = field(default_factory=set)

    @property
    def layout(self) -> Layout:
        """What site.toml declares about the model."""
        return self.whole.layout

    @cached_property
    def _spellings(self) -> dict[str, list[str]]:
        spellings: dict[str, list[str]] = {}
        for path in self.files:
            spellings.setdefault(path.lower(), []).append(path)
        return spellings

    def find(self, reference: str, directory: str) -> str | None:
        """Return the file that a script in `directory` means by `reference`, in any letter case."""
        wanted = inside(reference, directory)
        for path in (wanted, f"{wanted}.dss"):
            if path in self.files:
                return path
            spellings = self._spellings.get(path.lower(), [])
            if len(spellings) > 1:
                raise SettlementError(
                    f"'{reference}' could be any of {first_few(spellings)}.", "Keep one of them."
                )
            if spellings:
                return spellings[0]
        return None

    def text(self, path: str) -> str:
        """Return a file's text, and remember if its encoding was assumed."""
        file = self.files[path]
        if file.path.stat().st_size > MAX_SCRIPT_MB * MEGABYTE:
            raise file.error(f"It is larger than {MAX_SCRIPT_MB} MB.", "Split the model.")
        raw = file.path.read_bytes()
        if not marked_encoding(raw) and not file.layout.encoding:
            # Some exporters leave zero bytes at the end of a line, which OpenDSS passes over.
            raw = re.sub(rb"\0+(?=[\r\n])", b"", raw) if b"\0" in raw else raw
        text, assumed = decode(raw, file.name, file.layout.encoding)
        if assumed:
            self.assumed_encoding.add(path)
        return text


def inside(reference: str, directory: str) -> str:
    """Return a script's path from `directory` as one from the model's top, or refuse it."""
    slashed = reference.strip().replace("\\", "/")
    path = posixpath.normpath(posixpath.join(directory, slashed))
    if ABSOLUTE.match(slashed) or path.partition("/")[0] == "..":
        raise SettlementError(
            f"'{reference}' is outside the model's folder.",
            "Put what it needs in the folder, and refer to it by a relative path.",
        )
    return path


@contextmanager
def opened(name: str, files: Sequence[InputFile]) -> Iterator[ModelFolder]:
    """Yield the model in a folder, a zip or a script. What is unpacked is removed afterwards."""
    whole = replace(files[0], name=name)
    archives = [] if any(map(_is_script, files)) else list(filter(_is_zipped_model, files))
    if len(archives) > 1:
        listed = first_few(archive.name for archive in archives)
        raise whole.error(f"It holds several zipped models: {listed}.", "Keep one.")
    if not archives:
        top = posixpath.dirname(name) if files[0].name == name else name
        yield ModelFolder(whole, _by_path(files, top))
        return
    members: list[InputFile] = []
    try:
        for member in zip_members(archives[0]):
            members.append(member)
        yield ModelFolder(archives[0], _by_path(members, archives[0].name))
    finally:
        for member in members:
            member.path.unlink()


def _by_path(files: Sequence[InputFile], top: str) -> dict[str, InputFile]:
    by_path: dict[str, InputFile] = {}
    for file in files:
        path = file.name.removeprefix(top).replace("\\", "/").lstrip("/")
        if by_path.setdefault(path, file) is not file:
            raise file.error("The model holds two files of this name.", "Keep one.")
    return by_path


def find_master(folder: ModelFolder) -> str:
    """Return the declared master, or the one script that leads to a circuit and none leads to."""
    if folder.layout.master:
        return _declared_master(folder, folder.layout.master)
    with_circuit, redirects = _survey(folder)
    leading = set(with_circuit)
    while more := {path for path in redirects if redirects[path] & leading} - leading:
        leading |= more
    led_to = {target for path in redirects for target in redirects[path] - {path}}
    masters = sorted(leading - led_to)
    if len(masters) == 1:
        return masters[0]
    if not leading:
        raise folder.whole.error(
            "No script in it has New Circuit.", "Add the master file of the model."
        )
    raise folder.whole.undeclared(
        f"Its master could be any of {first_few(sorted({*masters, *with_circuit}), 20)}.",
        *choices_of("master", *sorted({*masters, *with_circuit})[:20]),
    )


def own_master(name: str, files: Sequence[InputFile]) -> str | None:
    """Return the master that a model is read by as things stand; None if that is not clear."""
    with opened(name, files) as folder, suppress(SettlementError):
        return find_master(folder)
    return None


def _declared_master(folder: ModelFolder, declared: str) -> str:
    tops = {path.partition("/")[0] for path in folder.files}
    # A zip often wraps the model in one folder, which the declaration may leave out.
    for directory in ("", *tops) if len(tops) == 1 else ("",):
        if master := folder.find(declared, directory):
            return master
    scripts = sorted(path for path in folder.files if path.lower().endswith(".dss"))
    raise folder.whole.error(
        f"It has no file '{declared}', which site.toml declares as its master.",
        f"Correct `master` under [[sources]]. The scripts are {first_few(scripts, 20)}.",
    )


def _survey(folder: ModelFolder) -> tuple[list[str], dict[str, set[str]]]:
    """Return the scripts that have New Circuit, and the files to which each script redirects."""
    with_circuit = []
    redirects = {}
    unreadable = []
    for path in sorted(folder.files):
        if not path.lower().endswith(SCRIPT_SUFFIXES):
            continue
        try:
            lines = [line for _, line in script_lines(folder.text(path))]
        except SettlementError as error:
            unreadable.append(error)
            continue
        if any(map(NEW_CIRCUIT.match, lines)):
            with_circuit.append(path)
        redirects[path] = _redirects(folder, path, lines)
    # Scripts that the master never reads are no part of the model.
    folder.assumed_encoding.clear()
    if unreadable and not with_circuit:
        raise unreadable[0]
    return with_circuit, redirects


def _redirects(folder: ModelFolder, path: str, lines: list[str]) -> set[str]:
    targets = set()
    directory = posixpath.dirname(path)
    for line in filter(MAY_LEAD_ON.match, lines):
        parameters, _ = split_line(line)
        if len(parameters) < 2 or parameters[0].name:
            continue
        command = spelled_out(parameters[0].value, COMMANDS)
        # A bad path is refused later, if the master comes to it.
        with suppress(SettlementError):
            if command == "cd":
                directory = inside(parameters[1].value, directory)
            elif command in ("redirect", "compile") and (
                target := folder.find(parameters[1].value, directory)
            ):
                targets.add(target)
                directory = posixpath.dirname(target) if command == "compile" else directory
    return targets
