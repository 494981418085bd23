"""Read one dated network model, in whatever format it has."""

from collections.abc import Sequence

from gridsettle.errors import SettlementError
from gridsettle.grid.model import Network
from gridsettle.grid.validation import validate
from gridsettle.readers.files import InputFile
from gridsettle.readers.network_tables import read_network_tables
from gridsettle.readers.pandapower_json import read_pandapower


def read_network(name: str, files: Sequence[InputFile]) -> Network:
    """`name` is a file, or a folder that holds `files`."""
    try:
        network = (
            _read_file(files[0]) if files[0].name == name else read_network_tables(name, files)
        )
        validate(network)
    except SettlementError as error:
        raise error.within(name) from None
    return network


def _read_file(file: InputFile) -> Network:
    if file.format == "text" and file.head_text.lstrip().startswith("{"):
        return read_pandapower(file)
    raise file.error(
        "This is not a network in a supported format.",
        "Use pandapower JSON, or a folder of CSV tables. Pickle files can run code and "
        "are never read.",
    )
