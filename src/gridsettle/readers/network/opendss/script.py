"""Follow a model's script through its files, and write out again what the engine may run.

The engine never sees the model's own text or files, only commands that are composed here.
"""

import math
import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from gridsettle.errors import SettlementError, first_few
from gridsettle.readers.files import MEGABYTE
from gridsettle.readers.network.opendss import policy
from gridsettle.readers.network.opendss.folder import MAX_SCRIPT_MB, ModelFolder, inside
from gridsettle.readers.network.opendss.objects import FIRST_SOURCE, Objects
from gridsettle.readers.network.opendss.syntax import (
    Parameter,
    script_lines,
    split_line,
    with_full_names,
    written,
)
from gridsettle.readers.network.opendss.vocabulary import COMMANDS, OPTIONS, spelled_out

MAX_DEPTH = 50
MAX_FILES_READ = 50_000
MAX_LINES = 2_000_000
VARIABLE = re.compile(r"(?<![^ \t,|])@[^ \t,|.^]+")
OBJECT_COMMANDS = ("new", "edit", "select", "batchedit", "enable", "disable", "open", "close")


class Statement(NamedTuple):
    """A command for the engine, and the file and line that it comes from."""

    command: str
    place: str


@dataclass
class Script:
    """What a script comes to. `coordinates` has x and y by bus."""

    statements: list[Statement] = field(default_factory=list)
    objects: Objects = field(default_factory=Objects)
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def read_script(folder: ModelFolder, master: str) -> Script:
    """Follow the master, and refuse a script with no circuit or with objects not modelled."""
    reader = _Reader(folder)
    reader.follow(master)
    script = reader.script
    objects = script.objects
    if FIRST_SOURCE not in objects.places:
        raise folder.files[master].error(
            "This script leaves no circuit.", "Declare as `master` one that leads to New Circuit."
        )
    if unmodelled := [object_id for object_id, on in objects.unmodelled.items() if on]:
        raise SettlementError(
            f"gridsettle does not model {first_few(unmodelled)}.",
            "Disable it, or replace it with lines, transformers, reactors and capacitors. "
            "What draws or injects power belongs in meters.csv.",
            objects.places[unmodelled[0]],
        )
    if objects.missing:
        script.notes.append(
            f"The script changes {first_few(sorted(objects.missing))} without having made it. "
            "As in OpenDSS, that has no effect."
        )
    if objects.shaped_sources:
        script.notes.append(
            f"The load shape of {first_few(sorted(objects.shaped_sources))} is not used. "
            "A supply_voltage point in SCADA can vary a source's voltage."
        )
    if reader.cut_short:
        script.notes.append(
            f"As in OpenDSS, what follows an empty value is ignored: {first_few(reader.cut_short)}."
        )
    return script


class _Reader:
    """The state of OpenDSS's parser, as it would be at each line of a script."""

    def __init__(self, folder: ModelFolder) -> None:
        self.folder = folder
        self.script = Script()
        self.directory = ""
        self.place = ""
        self.open_files: list[str] = []
        self.variables: dict[str, str] = {}
        self.cut_short: list[str] = []
        self.files_read = 0
        self.lines_read = 0
        self.characters_read = 0

    def follow(self, path: str) -> None:
        """Read a file line by line, with the files to which it redirects."""
        if path in self.open_files or len(self.open_files) == MAX_DEPTH:
            chain = " > ".join([*self.open_files[-5:], path])
            raise SettlementError(
                f"The redirects never end, or are over {MAX_DEPTH} deep: {chain}.",
                "Remove this one.",
            )
        self.open_files.append(path)
        self.directory = posixpath.dirname(path)
        for number, line in script_lines(self._text(path)):
            self.place = f"{self.folder.files[path].name}, line {number}"
            try:
                self._line(line)
            except SettlementError as error:
                raise error.within(self.place) from None
        self.open_files.pop()

    def _text(self, path: str) -> str:
        text = self.folder.text(path)
        self.files_read += 1
        self.lines_read += text.count("\n")
        self._count(text)
        return text

    def _count(self, text: str) -> None:
        """Count text that is read, since redirects and variables can multiply a small script."""
        self.characters_read += len(text)
        if (
            self.files_read > MAX_FILES_READ
            or self.lines_read > MAX_LINES
            or self.characters_read > MAX_SCRIPT_MB * MEGABYTE
        ):
            raise SettlementError(
                f"The script comes to more than {MAX_FILES_READ:,} files, {MAX_LINES:,} lines or "
                f"{MAX_SCRIPT_MB} MB.",
                "Remove repeated redirects, or split the model.",
                self.place or self.folder.whole.name,
            )

    def _emit(self, command: str | None) -> None:
        if command is not None:
            self.script.statements.append(Statement(command, self.place))

    def _line(self, line: str) -> None:
        parameters, dropped = split_line(line)
        if "@" in line:
            parameters = [
                Parameter(name, VARIABLE.sub(self._variable, value)) for name, value in parameters
            ]
        if not parameters:
            return
        if dropped:
            self.cut_short.append(self.place)
        first, *rest = parameters
        if first.name:
            # Like Line.L1.length=2, or length=2 for the active object.
            reference, _, name = first.name.rpartition(".")
            if reference:
                self.script.objects.select(reference)
            self._emit(self.script.objects.edit([Parameter(name, first.value), *rest]))
        elif command := spelled_out(first.value, COMMANDS):
            self._command(command, rest)
        else:
            raise SettlementError(
                f"'{first.value[:80]}' is not an OpenDSS command.",
                "Correct it, or make the line a comment with !.",
            )

    def _variable(self, match: re.Match[str]) -> str:
        value = self.variables.get(match[0].lower(), match[0])
        self._count(value)
        return value

    def _command(self, command: str, parameters: list[Parameter]) -> None:
        argument = parameters[0].value if parameters else ""
        if command in OBJECT_COMMANDS:
            self._emit(self._object_command(command, argument, parameters[1:]))
        elif command in ("~", "m", "more"):
            self._emit(self.script.objects.edit(parameters))
        elif command in ("redirect", "compile"):
            self._redirect(argument, stay=command == "compile")
        elif command == "cd":
            self.directory = inside(argument, self.directory)
        elif command == "var":
            self.variables |= {name.lower(): value for name, value in parameters}
        elif command in ("clear", "clearall"):
            self.script = Script(self.script.statements)
            self._emit("clear")
        elif command == "set":
            self._options(parameters)
        elif command in ("solve", "solveall", "makebuslist", "reprocessbuses"):
            self._options([] if argument.lower() == "all" else parameters)
            # Later commands may need the list of buses that a solution leaves behind.
            self._emit("makebuslist")
        elif command == "calcvoltagebases":
            self._emit(command)
        elif command == "setkvbase":
            self._set_base(parameters)
        elif command == "reset":
            # Resetting the controls puts switches in their normal state.
            self._emit("reset controls" if argument[:1].lower() in ("", "c") else None)
        elif command in ("buscoords", "latlongcoords"):
            self._coordinate_file(argument, latitude_first=command == "latlongcoords")
        elif command == "setbusxy":
            given = dict(with_full_names(parameters, ("bus", "x", "y"), "SetBusXY"))
            if not self._locate(given.get("bus", ""), given.get("x", ""), given.get("y", "")):
                self.script.notes.append(f"The coordinates at {self.place} are not numbers.")
        elif command not in policy.SKIPPED_COMMANDS:
            raise _refusal_of(command)

    def _object_command(
        self, command: str, reference: str, parameters: list[Parameter]
    ) -> str | None:
        objects = self.script.objects
        if command == "new":
            return objects.new(reference, parameters, self.place)
        if command == "batchedit":
            return objects.batch_edit(reference, parameters)
        if command in ("enable", "disable"):
            return objects.enable(command, reference)
        if command in ("open", "close"):
            return objects.switch(command, reference, parameters)
        objects.select(reference)
        return objects.edit(parameters) if command == "edit" else None

    def _redirect(self, reference: str, stay: bool) -> None:
        """Follow another file. Compile stays in that file's folder, and Redirect comes back."""
        path = self.folder.find(reference, self.directory)
        if path is None:
            raise SettlementError(
                f"The model has no file '{reference}'.", "Add it to the model, or remove this line."
            )
        directory = posixpath.dirname(path) if stay else self.directory
        self.follow(path)
        self.directory = directory

    def _options(self, parameters: Sequence[Parameter]) -> None:
        for name, value in with_full_names(parameters, OPTIONS, "Set"):
            if name in policy.PASSED_OPTIONS:
                self._emit(f"set {name}={written(value)}")
            elif name == "datapath":
                self.directory = inside(value, self.directory)
            elif name in ("object", "element"):
                self.script.objects.select(value)
            elif name in ("class", "type"):
                self.script.objects.last_class = value.lower()

    def _set_base(self, parameters: Sequence[Parameter]) -> None:
        named = with_full_names(parameters, ("bus", "kvll", "kvln"), "SetkVBase")
        self._emit("setkvbase " + " ".join(f"{name}={written(value)}" for name, value in named))

    def _coordinate_file(self, reference: str, latitude_first: bool) -> None:
        """Read bus coordinates. They only draw the network, so a fault gets a note."""
        path = self.folder.find(reference, self.directory)
        if path is None:
            self.script.notes.append(f"The model has no file '{reference}' of bus coordinates.")
            return
        unread = []
        for number, line in script_lines(self._text(path)):
            values = [parameter.value for parameter in split_line(line)[0]]
            bus_id, first, second, *_ = [*values, "", "", ""]
            x, y = (second, first) if latitude_first else (first, second)
            if values and not self._locate(bus_id, x, y):
                unread.append(number)
        if unread:
            self.script.notes.append(f"{path} has no coordinates on line {first_few(unread)}.")

    def _locate(self, bus_id: str, x: str, y: str) -> bool:
        """Give a bus its coordinates, and return whether they are numbers."""
        try:
            point = (float(x), float(y))
        except ValueError:
            return False
        if not all(map(math.isfinite, point)):
            return False
        self.script.coordinates[bus_id.lower()] = point
        return True


def _refusal_of(command: str) -> SettlementError:
    if command in policy.REWRITING_COMMANDS:
        return SettlementError(
            f"The command {command} rewrites the network, which gridsettle does not do.",
            "Remove it, or run it in OpenDSS and use the model that Save Circuit then writes.",
        )
    return SettlementError(
        f"The command {command} would start a program, a connection or another engine.",
        "Remove it. A model may only describe its network.",
    )
