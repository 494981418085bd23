"""The tables in a site's planning folder."""

from gridsettle.data_contracts.base import Contract, column, optional

YEARS = {"ge": 1900, "le": 2200}
ROBUSTNESS = "From 0 to 1: one less the possibility that a limit is passed."


class Periods(Contract):
    """One row for each planning period. Each starts in the year after the one before."""

    period: str = column("Its name.")
    first_year: float = column("Its first calendar year.", **YEARS)
    last_year: float = column("Its last, which is included.", **YEARS)

    class Config:
        name = "planning/periods.csv"


class _Facilities(Contract):
    status: str = column("existing or candidate.", isin=["existing", "candidate"])
    cost: float = column(
        "The investment. For an existing facility, the value still to be recovered.", ge=0, lt=1e13
    )
    rating_mva: float = column("At nominal voltage; it limits the current.", gt=0)
    r_ohm: float = column("Resistance at the study's voltage.", ge=0)
    x_ohm: float = column("Reactance at the study's voltage.", ge=0)
    outage_rate: float = column("The share of the time that it is out.", ge=0, le=1)


class Branches(_Facilities):
    """One row for each route. A reinforcement is a candidate beside the branch that it replaces."""

    branch_id: str = column("The branch.")
    from_bus: str = column("One end.")
    to_bus: str = column("The other.")

    class Config:
        name = "planning/branches.csv"


class Substations(_Facilities):
    """One row for each. An enlargement is a candidate at the same bus, with the whole rating."""

    substation_id: str = column("The substation.")
    bus_id: str = column("The bus that it feeds.")

    class Config:
        name = "planning/substations.csv"


class Injections(Contract):
    """One row per period, bus and kind: a trapezoid of MW. Without a row there is none."""

    period: str = column("The period.")
    bus_id: str = column("The bus.")
    kind: str = column("load or generation.", isin=["load", "generation"])
    min_mw: float = column("The least that is possible.", ge=0)
    core_low_mw: float = column("The low end of what is fully possible.", ge=0)
    core_high_mw: float = column("Its high end.", ge=0)
    max_mw: float = column("The most that is possible.", ge=0)
    power_factor: float = column("Positive: Mvar go the same way as the MW.", ge=-1, le=1, ne=0)
    annual_mwh: float = optional(
        "The energy that prices are spread over. Blank: 8,760 h x the centroid.", ge=0
    )

    class Config:
        name = "planning/injections.csv"


class Investments(Contract):
    """One row per robustness level and period, for plans made elsewhere. It replaces the search."""

    robustness: float = column(ROBUSTNESS, ge=0, le=1)
    period: str = column("The period.")
    without_generation: float = column(
        "Investment up to and including the period, in the plan without generation.", ge=0, lt=1e13
    )
    with_generation: float = column("The same in the plan with generation.", ge=0, lt=1e13)

    class Config:
        name = "planning/investments.csv"


class PriceList(Contract):
    """One row per robustness level and period. `gridsettle plan` writes it, and bills read it."""

    robustness: float = column(ROBUSTNESS, ge=0, le=1)
    first_year: float = column("The first calendar year of these prices.", **YEARS)
    last_year: float = column("Their last, which is included.", **YEARS)
    consumer_price_per_mwh: float = optional(
        "Paid on withdrawal. Blank: there is no forecast load."
    )
    generator_price_per_mwh: float = optional(
        "Received on injection, or paid if negative. Blank: there is no forecast generation."
    )

    class Config:
        name = "planning/prices.csv"
