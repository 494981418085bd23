"""gridsettle from Python. `site` is a site's folder, and a month is text like "2016-01".

Tables come back as polars frames. Bad input raises `SettlementError`.
"""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import duckdb
import polars as pl

from gridsettle.analysis import bus_rates as _bus_rates
from gridsettle.analysis import explain as _explain
from gridsettle.analysis import export as _export
from gridsettle.analysis.calculation import Calculation
from gridsettle.analysis.compare import Comparison
from gridsettle.analysis.explain import Explanation
from gridsettle.analysis.factors import Factors, derive_factors
from gridsettle.errors import SettlementError
from gridsettle.operations.issue import Approval, issue_month
from gridsettle.operations.workspace import Workspace, open_workspace
from gridsettle.periods import Month, month_range
from gridsettle.site.folder import Site
from gridsettle.stages.rates.choices import LARGE_INJECTION_KW, LARGE_KW, Choices
from gridsettle.warehouse.store import notes

__all__ = [
    "Comparison",
    "Explanation",
    "Factors",
    "SettlementError",
    "bus_rates",
    "charges",
    "compare",
    "explain",
    "export",
    "factors",
    "issue",
    "query",
    "report",
]


def _opened(site: str | Path) -> AbstractContextManager[Workspace]:
    return open_workspace(Site.at(site))


def query(site: str | Path, sql: str, parameters: Sequence[object] = ()) -> pl.DataFrame:
    """Run SQL on the published database, read-only, with instants shown in the site's zone."""
    with _opened(site) as workspace, workspace.connection() as connection:
        connection.execute("SET TimeZone = ?", [workspace.site.settings().timezone])
        try:
            relation = connection.sql(sql, params=list(parameters) or None)
            if relation is None:
                raise SettlementError("The statement returns no table.", "Give a SELECT.")
            return relation.pl()
        except duckdb.Error as error:
            raise SettlementError(
                f"The query failed. {error}",
                "Correct it. The database is read-only, and SHOW ALL TABLES lists its tables.",
            ) from None


def charges(
    site: str | Path,
    month: str,
    to: str | None = None,
    *,
    issued: bool = False,
    version: int | None = None,
) -> pl.DataFrame:
    """Return the latest charge lines, marked draft or issued, or else the ledger's.

    `issued` gives the ledger's rows of all versions, and `version` those of one.
    """
    with _opened(site) as workspace:
        return _export.charge_export(workspace, month_range(month, to), issued, version)


def issue(
    site: str | Path,
    month: str,
    *,
    override: Mapping[str, str] | None = None,
    override_quarantine: str | None = None,
    expect: str | None = None,
    by: str | None = None,
) -> int | None:
    """Freeze a settled month into the ledger. Return its version, or None if nothing was new.

    `override` gives, by a check's name, the reason to issue although that check failed. `expect` is
    the id of the run that was reviewed, and `by` is recorded.
    """
    approval = Approval(override or {}, override_quarantine, expect, by)
    with _opened(site) as workspace:
        review, issued = issue_month(workspace, Month.parse(month), approval)
    for remark in review.remarks:
        notes.warning(remark)
    return issued.version if issued else None


def bus_rates(site: str | Path, month: str, to: str | None = None) -> pl.DataFrame:
    """Return each bus's time- and energy-weighted loss factor, nodal price and locational rate."""
    with _opened(site) as workspace:
        return pl.concat(
            _bus_rates.bus_rates(Calculation.of(workspace, each_month))
            for each_month in month_range(month, to)
        )


def explain(
    site: str | Path,
    month: str,
    *,
    meter: str | None = None,
    account: str | None = None,
    version: int | None = None,
) -> Explanation:
    """Take apart a meter's or an account's latest bill, or that of an issued version."""
    with _opened(site) as workspace:
        return _explain.explain(
            Calculation.of(workspace, Month.parse(month), version), meter, account
        )


def compare(
    site: str | Path,
    month: str,
    to: str | None = None,
    *,
    tariffs: Sequence[str | Path] = (),
    without: str | None = None,
    edition: int | None = None,
    additions: str | Path | None = None,
    out: str | Path | None = None,
) -> Comparison:
    """Settle under other tariffs (files, or ids), in another edition, or with other meters.

    `additions` is a file of new meters, and `out` an HTML page to write of its cases. Billing is
    not touched.
    """
    from gridsettle.report.sweep_page import compare_and_plot  # only this needs jinja2

    months = month_range(month, to)
    with _opened(site) as workspace:
        return compare_and_plot(workspace, months, tariffs, without, edition, additions, out)


def factors(
    site: str | Path,
    month: str,
    to: str | None = None,
    *,
    out: str | Path | None = None,
    method: str = "allocated",
    cap: float | None = None,
    large_kw: float = LARGE_KW,
    large_injection_kw: float = LARGE_INJECTION_KW,
    meters: Sequence[str] = (),
    tariff: str | Path | None = None,
) -> Factors:
    """Average settled months into loss factors and network rates.

    With `out` the table is published with its lineage, and written with its statement.
    """
    from gridsettle.report.rates_statement import publish_factors  # only this needs jinja2

    named = (meters,) if isinstance(meters, str) else tuple(meters)
    choices = Choices(method, cap, float(large_kw), float(large_injection_kw), named)
    months = month_range(month, to)
    with _opened(site) as workspace:
        if out is None:
            return derive_factors(workspace, months, choices, tariff).factors
        return publish_factors(workspace, months, choices, tariff, out)[0]


def report(
    site: str | Path,
    month: str,
    out: str | Path,
    *,
    account: str | None = None,
    version: int | None = None,
) -> Path:
    """Write the month's report, or one account's statement, as one HTML file."""
    from gridsettle.report.pages import month_report, statement  # only this needs jinja2

    if Path(out).suffix.lower() not in (".html", ".htm"):
        raise SettlementError(f"Cannot write '{Path(out).name}'.", "End its name in .html.")
    with _opened(site) as workspace:
        calculation = Calculation.of(workspace, Month.parse(month), version)
        page = month_report(calculation) if account is None else statement(calculation, account)
    _export.write_whole(Path(out), lambda path: path.write_text(page, encoding="utf-8"))
    return Path(out)


def export(
    site: str | Path,
    month: str | None,
    out: str | Path,
    *,
    to: str | None = None,
    issued: bool = False,
    version: int | None = None,
    rates: bool = False,
) -> list[Path]:
    """Write `charges` with control totals, or `bus_rates`, as .csv, .xlsx or .parquet.

    A name that ends in .duckdb gets all tables in one file, and all months if `month` is None.
    """
    if _export.is_database(Path(out)):
        if rates or issued or version is not None:
            raise SettlementError(
                "A database holds every table and version.", "Name only its months, if any."
            )
        first = month or to
        with _opened(site) as workspace:
            _export.write_database(workspace, Path(out), month_range(first, to) if first else None)
        return [Path(out)]
    if month is None:
        raise SettlementError("Only a .duckdb file can hold the whole site.", "Give --month.")
    if rates and (issued or version is not None):
        raise SettlementError(
            "Bus rates are those of the latest calculation.", "Leave out the version."
        )
    if rates:
        return _export.write_tables(Path(out), "bus rates", bus_rates(site, month, to))
    lines = charges(site, month, to, issued=issued, version=version)
    return _export.write_tables(Path(out), "charges", lines, _export.control_totals(lines))
