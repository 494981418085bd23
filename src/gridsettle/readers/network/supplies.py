"""The supply points of a transmission case, where its own marks fall short."""

from collections.abc import Mapping

import numpy as np

from gridsettle.errors import first_few
from gridsettle.grid.linear import components
from gridsettle.readers.files import InputFile
from gridsettle.readers.network.declarations import Record


def islands(records: Mapping[str, list[Record]]) -> dict[str, int]:
    """Return a number for each bus in service, which the buses of one island share."""
    in_service = (bus["bus_id"] for bus in records["buses"] if bus.get("in_service", True))
    row_of = {bus_id: row for row, bus_id in enumerate(dict.fromkeys(in_service))}
    switches = records.get("switches", [])
    opened = {switch.get("branch_id") for switch in switches if not switch["closed"]}
    pairs = [
        (branch["from_bus"], branch["to_bus"])
        for branch in records["impedances"]
        if branch.get("in_service", True) and branch["branch_id"] not in opened
    ]
    pairs += [(switch["bus_id"], switch.get("to_bus")) for switch in switches if switch["closed"]]
    rows = [(row_of[near], row_of[far]) for near, far in pairs if near in row_of and far in row_of]
    labels = components(len(row_of), np.array(rows, np.int64).reshape(-1, 2).T)
    return dict(zip(row_of, labels.tolist(), strict=True))


def ask_for_supply(file: InputFile, records: Mapping[str, list[Record]], problem: str) -> None:
    """Ask for `supply_buses`, unless the file or site.toml names a supply point."""
    if records["supplies"] or file.layout.supply_buses:
        return
    buses = dict.fromkeys(regulator["bus_id"] for regulator in records["regulators"])
    hint = f" Generators hold a voltage at bus {first_few(buses)}." if buses else ""
    file.ask(problem + hint, 'supply_buses = ["..."]  # the buses that balance it')
