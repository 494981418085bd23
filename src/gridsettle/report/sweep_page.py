"""The page of a study of new meters: a plot of its cases, and their figures."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl

from gridsettle.analysis.compare import Comparison, compare
from gridsettle.analysis.export import write_whole
from gridsettle.errors import SettlementError
from gridsettle.operations.workspace import Workspace
from gridsettle.periods import Month
from gridsettle.report.templates import templates


def compare_and_plot(
    workspace: Workspace,
    months: Sequence[Month],
    tariffs: Sequence[str | Path],
    without: str | None,
    edition: int | None,
    additions: str | Path | None,
    out: str | Path | None,
) -> Comparison:
    """Compare, and write the page of the additions to `out`, if that is given."""
    if out is not None:
        _require_page(Path(out), additions)
    comparison = compare(workspace, months, tariffs, without, edition, additions)
    if out is not None:
        page = _page(workspace, months, comparison.additions.drop_nulls("status"))
        write_whole(Path(out), lambda path: path.write_text(page, encoding="utf-8"))
    return comparison


def _require_page(path: Path, additions: str | Path | None) -> None:
    """Refuse a page that could not be written, before the study is made."""
    if additions is None:
        raise SettlementError("Only a study of additions has a page.", "Give their file too.")
    if path.suffix.lower() not in (".html", ".htm"):
        raise SettlementError(f"Cannot write '{path.name}'.", "End its name in .html.")
    if not path.parent.is_dir():
        raise SettlementError(f"There is no folder {path.parent}.", "Create it.")


def _page(workspace: Workspace, months: Sequence[Month], cases: pl.DataFrame) -> str:
    """Return the page as HTML that needs no other file."""
    from plotly.offline import get_plotlyjs

    settings = workspace.site.settings()
    total = pl.col("meters").list.eval(pl.element().struct["total"]).list.sum()
    rows = cases.with_columns(total=total).drop("meters")
    return (
        templates()
        .get_template("sweep.html")
        .render(
            settings=settings,
            months=months,
            cases=rows.to_dicts(),
            best_sizes=rows.filter("is_best_size").to_dicts(),
            best_buses=rows.filter("is_best_bus").sort("kw").to_dicts(),
            plotly=get_plotlyjs(),
        )
    )
