"""Read one dated network model, in whatever format it has."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from gridsettle.errors import SettlementError
from gridsettle.grid.model.balanced import Network
from gridsettle.grid.model.unbalanced import UnbalancedNetwork
from gridsettle.grid.model.validation import validate
from gridsettle.readers.accounts import FileAccount
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.cgmes import cgmes_injections, read_cgmes
from gridsettle.readers.network.columns import Model, NetworkColumns
from gridsettle.readers.network.injections import Injections
from gridsettle.readers.network.matpower import is_matpower, matpower_injections, read_matpower
from gridsettle.readers.network.network_tables import TabledNetwork, read_network_tables
from gridsettle.readers.network.opendss import is_opendss, read_model, read_opendss
from gridsettle.readers.network.pandapower_json import pandapower_injections, read_pandapower
from gridsettle.readers.network.raw import is_raw, is_rawx, raw_injections, read_raw


def read_any_network(name: str, files: Sequence[InputFile]) -> Network | UnbalancedNetwork:
    """Read a balanced or an unbalanced model. `name` is a file, or a folder that holds `files`."""
    if is_opendss(name, files):
        return read_opendss(name, files)
    return read_network(name, files)


def read_compactly(name: str, files: Sequence[InputFile]) -> Network | Model:
    """Read any model, but leave one that is given as tables in columns."""
    if is_opendss(name, files):
        return read_opendss(name, files)
    return _validated(name, files)


def read_network(name: str, files: Sequence[InputFile]) -> Network:
    """Read and validate a balanced model. `name` is a file, or a folder that holds `files`."""
    model = _validated(name, files)
    return model if isinstance(model, Network) else model.network()


def _validated(name: str, files: Sequence[InputFile]) -> Network | NetworkColumns:
    try:
        model = _read(name, files)
        for file in files:
            file.require_answers()
        validate(model if isinstance(model, Network) else model.notable)
    except SettlementError as error:
        raise error.within(name) from None
    return model if isinstance(model, Network) else model.take_columns()


def read_with_injections(
    name: str, files: Sequence[InputFile]
) -> tuple[Network | UnbalancedNetwork, Injections]:
    """Return a model in any format, and the loads, generators and storage that it has."""
    if is_opendss(name, files):
        return read_model(name, files)
    network = read_network(name, files)
    # The first reading has said all that there is to say of the file.
    file = replace(files[0], notes=[], account=FileAccount())
    supply_buses = {supply.bus_id for supply in network.supplies}
    try:
        match _format(name, file):
            case "cgmes":
                return network, cgmes_injections(replace(file, name=name), files, supply_buses)
            case "tables":
                return network, Injections()
            case "pandapower":
                return network, pandapower_injections(file)
            case "matpower":
                return network, matpower_injections(file, supply_buses)
            case "raw":
                return network, raw_injections(file, supply_buses)
    except SettlementError as error:
        raise error.within(name) from None


def _read(name: str, files: Sequence[InputFile]) -> Network | TabledNetwork:
    file = files[0]
    match _format(name, file):
        case "cgmes":
            return read_cgmes(replace(file, name=name), files)
        case "tables":
            return read_network_tables(name, files)
        case "pandapower":
            return read_pandapower(file)
        case "matpower":
            return read_matpower(file)
        case "raw":
            return read_raw(file)


def _format(
    name: str, file: InputFile
) -> Literal["cgmes", "tables", "pandapower", "matpower", "raw"]:
    """Return the format of a balanced model, from its first file."""
    if file.format in ("xml", "zip", "gzip"):
        return "cgmes"
    if file.name != name:
        return "tables"
    if is_rawx(file):
        raise file.error(
            "This is PSS/E's RAWX format, which is not read.",
            "Save the case from PSS/E as RAW, version 35.",
        )
    if file.format == "text" and file.head_text.lstrip().startswith("{"):
        return "pandapower"
    if is_matpower(file):
        return "matpower"
    if is_raw(file):
        return "raw"
    raise file.error(
        "This is not a network in a supported format.",
        "Use a folder of CSV tables, pandapower JSON, MATPOWER, PSS/E RAW, CGMES or OpenDSS. "
        "Pickle files can run code and are never read.",
    )
