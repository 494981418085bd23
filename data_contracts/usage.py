"""Who used what. On a large grid these are filled only on request."""

from gridsettle.data_contracts.base import Monthly, column, optional


class BranchShares(Monthly):
    """One row per meter and branch that it pays for, by its pool's method.

    Shares below a millionth are left out, and a postage stamp has none.
    """

    tariff_id: str = column("The tariff version.")
    pool: str = column("The cost pool.")
    branch_id: str = column("The branch.")
    meter_id: str = column("The meter.")
    account_id: str = column("Its account.")
    share: float = column("Its share of the branch's cost. Negative where counter-flow is paid.")
    amount: float = column("That share of the cost, after any surplus offset, unrounded.")

    class Config:
        name = "allocation.branch_shares"
        unique = ["month", "tariff_id", "pool", "branch_id", "meter_id", "account_id"]


class GenerationToLoad(Monthly):
    """One row per source and meter that it supplied, by flow tracing, whatever the tariff."""

    generator_id: str = optional("The meter that injected. Null for the supply points.")
    load_id: str = column("The meter that withdrew.")
    kwh: float = column("The energy, as it arrived. Less than a watt-hour is left out.", gt=0)

    class Config:
        name = "allocation.generation_to_load"
        unique = ["month", "generator_id", "load_id"]
