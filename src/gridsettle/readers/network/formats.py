"""Read one dated network model, in whatever format it has."""

from collections.abc import Sequence
from dataclasses import replace

from gridsettle.errors import SettlementError
from gridsettle.grid.model.balanced import Network
from gridsettle.grid.model.unbalanced import UnbalancedNetwork
from gridsettle.grid.model.validation import validate
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.matpower import is_matpower, read_matpower
from gridsettle.readers.network.network_tables import read_network_tables
from gridsettle.readers.network.opendss import is_opendss, read_opendss
from gridsettle.readers.network.pandapower_json import read_pandapower
from gridsettle.readers.network.powsybl import is_raw, read_cgmes, read_raw


def read_any_network(name: str, files: Sequence[InputFile]) -> Network | UnbalancedNetwork:
    """Read a balanced or an unbalanced model. `name` is a file, or a folder that holds `files`."""
    if is_opendss(name, files):
        return read_opendss(name, files)
    return read_network(name, files)


def read_network(name: str, files: Sequence[InputFile]) -> Network:
    """`name` is a file, or a folder that holds `files`."""
    try:
        network = _read(name, files)
        validate(network)
    except SettlementError as error:
        raise error.within(name) from None
    return network


def _read(name: str, files: Sequence[InputFile]) -> Network:
    file = files[0]
    if file.format in ("xml", "zip", "gzip"):
        return read_cgmes(replace(file, name=name), files)
    if file.name != name:
        return read_network_tables(name, files)
    if file.format == "text" and file.head_text.lstrip().startswith("{"):
        return read_pandapower(file)
    if is_matpower(file):
        return read_matpower(file)
    if is_raw(file):
        return read_raw(file)
    raise file.error(
        "This is not a network in a supported format.",
        "Use a folder of CSV tables, pandapower JSON, MATPOWER, PSS/E RAW, CGMES or OpenDSS. "
        "Pickle files can run code and are never read.",
    )
