"""Pick out the few buses, lines and switches of a network's tables that need a closer look.

Declarations, notes and validation work on an object for each element. A large network is nearly all
plain elements, which none of those would change, mention or refuse, so they can stay in columns.
This must find every element that a rule of `grid.model.validation` could refuse. More do no harm.
"""

from collections.abc import Mapping, Sequence

import polars as pl

from gridsettle.grid.model.two_ports import LEAST_IMPEDANCE
from gridsettle.grid.model.validation import GREATEST, LEAST_POSITIVE
from gridsettle.readers.network.columns import BRANCH_KINDS, looked_up

NUMEROUS_KINDS = ("buses", "lines", "switches")
BUS_COLUMNS = ("bus_id", "from_bus", "to_bus", "held_bus")


def notable_rows(
    tables: Mapping[str, pl.DataFrame], supply_buses: Sequence[str]
) -> dict[str, pl.Series]:
    """Return, for each of the `NUMEROUS_KINDS`, which rows are not plain.

    Those include whatever the other notable elements refer to, so that together with all elements
    of the other kinds they make a network with the same faults as the whole.

    tables: one for every kind, with nulls for blank cells.
    supply_buses: those that site.toml declares.
    """
    buses = tables["buses"]
    nominal_kv = buses.select("bus_id", "nominal_kv").unique("bus_id")
    ends = pl.concat(
        tables[kind].select("branch_id", "from_bus", "to_bus") for kind in BRANCH_KINDS
    )
    lines = tables["lines"]
    switches = tables["switches"]

    notable = {"switches": ~_plain_switches(switches, nominal_kv, ends.unique("branch_id"))}
    switched = switches["branch_id"].filter(notable["switches"])
    notable["lines"] = (
        ~_plain_lines(lines, nominal_kv)
        | ends["branch_id"].is_duplicated().head(lines.height)
        | lines["branch_id"].is_in(switched.implode())
    )

    declared = pl.Series(supply_buses, dtype=pl.String)
    named = [
        table[name].filter(notable[kind]) if kind in notable else table[name]
        for kind, table in tables.items()
        for name in BUS_COLUMNS
        if kind != "buses" and name in table.columns
    ]
    # The refusal of an unknown supply bus counts all the others.
    lacks_declared = not declared.is_in(buses["bus_id"].implode()).all()
    notable["buses"] = (
        ~buses["nominal_kv"].is_between(LEAST_POSITIVE, GREATEST)
        | buses["bus_id"].is_duplicated()
        | buses["bus_id"].is_in(pl.concat([declared, *named]).implode())
        | lacks_declared
    )
    return notable


def _plain_lines(lines: pl.DataFrame, nominal_kv: pl.DataFrame) -> pl.Series:
    is_sound = pl.all_horizontal(
        (pl.col(pl.Float64).abs() <= GREATEST).fill_null(True),
        pl.col("rating_a").fill_null(0) >= LEAST_POSITIVE,
        pl.col("r_ohm") >= 0,
        pl.max_horizontal(pl.col("r_ohm", "x_ohm").abs()) >= LEAST_IMPEDANCE,
    )
    on_one_level = _on_one_level(lines["from_bus"], lines["to_bus"], nominal_kv)
    return lines.select(is_sound).to_series() & on_one_level


def _plain_switches(
    switches: pl.DataFrame, nominal_kv: pl.DataFrame, ends: pl.DataFrame
) -> pl.Series:
    """A switch at the end of a branch is on a known bus, or else that branch is notable."""
    bus_ids = switches["bus_id"]
    branch_ids = switches["branch_id"]
    at_from = bus_ids.eq_missing(looked_up(branch_ids, ends.select("branch_id", "from_bus")))
    at_to = bus_ids.eq_missing(looked_up(branch_ids, ends.select("branch_id", "to_bus")))
    to_branch = switches["to_bus"].is_null() & (at_from | at_to)
    to_bus = branch_ids.is_null() & _on_one_level(bus_ids, switches["to_bus"], nominal_kv)
    return (to_branch | to_bus) & switches["switch_id"].is_unique()


def _on_one_level(near: pl.Series, far: pl.Series, nominal_kv: pl.DataFrame) -> pl.Series:
    """Say which pairs of ids are two known buses of the very same voltage."""
    is_level = looked_up(near, nominal_kv) == looked_up(far, nominal_kv)
    return (is_level & (near != far)).fill_null(False)
