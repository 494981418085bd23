"""The files of an empty site."""

import json
from pathlib import Path
from typing import get_args

from gridsettle.allocation.peaks import PeakKind
from gridsettle.allocation.registry import LATEST_EDITION, LOSS_OPTIONS, NETWORK_OPTIONS
from gridsettle.data_contracts.base import Contract, describe
from gridsettle.errors import SettlementError
from gridsettle.site.folder import INBOXES, is_litter
from gridsettle.site.settings import Limits, Schedule, Validation

SITE = """\
name = {name}
timezone = "{timezone}"  # IANA name; months, and times without an offset, are in this zone
currency = "{currency}"
interval_minutes = 60  # or 30, 15
# country = "DE"  # gives public holidays, for profiles and like days
# subdivision = "BY"

# Declare a file's layout only when gridsettle asks: its message gives the lines.
# [[sources]]
# pattern = "inbox/meter/provider_*.csv"
# date_order = "day_first"

# Time bands, for published loss factors and rates. The first that matches holds.
# [bands]
# peak = {{ months = [11, 12, 1, 2], days = "weekday", from = "16:00", to = "19:00" }}

# The defaults:
# [validation]
{validation}
# [limits]
{limits}
# [schedule]
{schedule}

# To run the heavy stages on a cluster that shares this folder:
# [dask]
# scheduler = "tcp://127.0.0.1:8786"
"""

TARIFF = """\
id = "{year}"
edition = {edition}  # of the methods' rules; an upgrade never changes an edition
effective_from = {year}-01-01  # holds until the next version starts
# year_starts = 4  # the month in which the tariff year begins, if not January

[energy]
enabled = true  # also bill energy at the supply point's price

[losses]
method = "marginal"  # {loss_methods}
offset_surplus = true  # the marginal surplus lowers the network's cost

[network]
# {network_methods}
method = "amp_mile_peak"
# peak = "branch"  # {peak_kinds}
# peak_count = 3  # bill on the peaks of so many days
# peak_window = "year"  # bill on the year's peaks so far, and true up in its last month
# residual = "all"  # generators share what is left of the cost too
"""


def site_toml(name: str, timezone: str, currency: str) -> str:
    """Return a new site.toml, with the defaults as comments."""

    def defaults(section: Validation | Limits | Schedule) -> str:
        """Return a section's keys and values as lines of comment."""
        return "\n".join(
            f"# {key} = {json.dumps(value)}"
            for key, value in section.model_dump(exclude_none=True).items()
        )

    return SITE.format(
        name=json.dumps(name, ensure_ascii=False),
        timezone=timezone,
        currency=currency,
        validation=defaults(Validation()),
        limits=defaults(Limits()),
        schedule=defaults(Schedule()),
    )


def tariff_toml(year: int) -> str:
    """Return a tariff that starts with the year, with the other methods as comments."""
    return TARIFF.format(
        year=year,
        edition=LATEST_EDITION,
        peak_kinds=" | ".join(get_args(PeakKind)),
        loss_methods=" | ".join(LOSS_OPTIONS),
        network_methods=" | ".join(NETWORK_OPTIONS),
    )


def table_template(contract: type[Contract]) -> str:
    """Return an empty CSV table, explained in rows above its header, which readers skip."""
    table = describe(contract)
    notes = [table.meaning, *(f"{column.name}: {column.meaning}" for column in table.columns)]
    return "".join(f'"# {note}"\n' for note in notes) + ",".join(table.dtypes) + "\n"


def require_empty(root: Path) -> None:
    """Refuse a path that exists and is anything but an empty folder."""
    if root.exists() and (
        not root.is_dir() or any(not is_litter(path.name) for path in root.iterdir())
    ):
        raise SettlementError(f"{root} is not empty.", "Choose a new or empty folder.")


def write_site(root: Path, files: dict[str, str]) -> None:
    """Make a site in an empty folder: its inboxes, and these texts under their names."""
    require_empty(root)
    for inbox in INBOXES:
        (root / inbox).mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text, encoding="utf-8")
