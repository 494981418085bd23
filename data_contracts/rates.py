"""Published loss factors and network rates: the file that a tariff reads, and its lineage."""

from datetime import datetime

from gridsettle.data_contracts.base import Contract, Monthly, column, instant, optional
from gridsettle.data_contracts.components import METHOD_POTS

DIRECTIONS = ("withdrawal", "injection")
TABLE_ID = "The table; see planning.rate_tables."


class RateTable(Contract):
    """One row for a class or a meter, in a band and a direction. Either may be left blank."""

    class_: str = optional("As in meters.csv, or a voltage level like 20 kV.", alias="class")
    meter_id: str = optional("A meter with figures of its own, in place of its class's.")
    band: str = optional("One of [bands] in site.toml, or other. Blank: every band.")
    direction: str = optional("withdrawal or injection. Blank: both.", isin=DIRECTIONS)
    pool: str = optional("The pool that the rates recover. Blank: network.", isin=METHOD_POTS)
    loss_factor: float = optional("Energy at the supply for each kWh at the meter, like 1.04.")
    rate_per_mwh: float = optional(
        "Times the MWh. Injection is negative, so a positive rate pays for it.", gt=-1e9, lt=1e9
    )
    rate_per_mvarh: float = optional(
        "Times the Mvarh, with their sign. Blank: they are free.", gt=-1e9, lt=1e9
    )
    mwh: float = optional('The energy that the row was set on. Only scale = "revenue" needs it.')
    mvarh: float = optional("Its reactive energy.")
    hours: float = optional("The length of the time that had this energy. Blank: a year.", gt=0)

    class Config:
        name = "rates/NAME.csv"


class Rates(RateTable):
    """One row for each row of a table that `gridsettle factors` wrote."""

    table_id: str = column(TABLE_ID)

    class Config:
        name = "planning.rates"


class RateTables(Contract):
    """One row per table of factors and rates that `gridsettle factors` wrote."""

    table_id: str = column("A hash of all that it was made from.")
    path: str = column("The file: from the site's folder, or else only its name.")
    sha256: str = column(
        "The file's hash. A run that billed on it has this hash in lineage.input_files."
    )
    method: str = column("allocated, marginal or substitution.")
    options: str = column("The other choices, as a JSON object.")
    made_at: datetime = instant("When it read the site's files.")
    code_version: str = column("The version of gridsettle, and a hash of its source.")
    settings_sha256: str = column("The site.toml that gave the bands, in store/inputs.")
    meters_sha256: str = column("The meters.csv that gave the classes.")
    tariff_text: str = optional("The tariff given by --tariff, in place of the months' own.")

    class Config:
        name = "planning.rate_tables"
        unique = ["table_id"]


class RateTableRuns(Monthly):
    """One row per table of factors and rates, and month that it was made from."""

    table_id: str = column(TABLE_ID)
    run_id: str = column("The month's run; see lineage.runs.")

    class Config:
        name = "planning.rate_table_runs"
        unique = ["table_id", "month"]
