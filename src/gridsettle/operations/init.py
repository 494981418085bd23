"""Start an empty site."""

from datetime import date
from pathlib import Path

from gridsettle.data_contracts.network_files import NETWORK_TABLES
from gridsettle.data_contracts.registry import Costs, Meters, ScadaTags
from gridsettle.site.templates import site_toml, table_template, tariff_toml, write_site


def init_site(root: Path) -> None:
    year = date.today().year
    write_site(
        root,
        {
            "site.toml": site_toml(root.resolve().name, "UTC", "EUR"),
            f"tariffs/{year}.toml": tariff_toml(year),
            "meters.csv": table_template(Meters),
            "costs.csv": table_template(Costs),
            "scada_tags.csv": table_template(ScadaTags),
            **{
                f"network/{year}-01-01/{kind}.csv": table_template(contract)
                for kind, contract in NETWORK_TABLES.items()
            },
        },
    )
