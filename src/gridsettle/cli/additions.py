"""Print what new meters would pay, and what they would do."""

from typing import Any

import polars as pl

from gridsettle.analysis.additions import EXTREMES
from gridsettle.cli.console import say, show

MONEY = ("energy", "losses", "network", "total", "total_spread", "total_error", "others_change")


def show_additions(cases: pl.DataFrame) -> None:
    """Print a single case in full, and a sweep as a row for each case."""
    added = cases.drop_nulls("status")
    is_sweep = added.height > 1
    single = cases.filter(pl.col("status").is_null()) if is_sweep else cases
    for case in single.iter_rows(named=True):
        _show_case(case)
    if is_sweep:
        _show_sweep(added)


def _to_decimals(decimals: int, *names: str) -> pl.Expr:
    """Have some columns shown with so many decimals."""
    return pl.col(names).round(decimals).cast(pl.Decimal(18, decimals))


def _as_money(frame: pl.DataFrame) -> pl.DataFrame:
    """Give amounts two decimals, and leave out the columns that are empty."""
    shown = frame.select(column.name for column in frame if column.count())
    amounts = [name for name in MONEY if name in shown.columns]
    return shown.with_columns(_to_decimals(2, *amounts))


def _show_case(case: dict[str, Any]) -> None:
    bill = f"expected bill over {case['draws']} draws of the wind" if case["draws"] else "bill"
    meters = pl.DataFrame(case["meters"], infer_schema_length=None)
    show(f"{case['case']}: its {bill}. A negative amount is paid to it.", _as_money(meters))
    rows = [(name, case[f"baseline_{name}"], case[name]) for name in ("loss_mwh", *EXTREMES)]
    grid = pl.DataFrame(rows, ["measure", "without", "with"], orient="row")
    show("The grid", grid.with_columns(change=pl.col("with") - pl.col("without")))
    lines = [f"Everyone else's bills change by {case['others_change']:,.2f} in all."]
    if case["draws"]:
        error_percent = 100 * case["loss_error_mwh"] / (case["loss_mwh"] or 1)
        lines.append(
            f"The losses spread by {case['loss_spread_mwh']:,.3f} MWh, and their sampling error is "
            f"{case['loss_error_mwh']:,.3f} MWh, or {error_percent:.3f}%."
        )
    say(*lines, *filter(None, [case["reason"]]), "")


def _show_sweep(cases: pl.DataFrame) -> None:
    total = pl.col("meters").list.eval(pl.element().struct["total"]).list.sum()
    is_best = {"size": "is_best_size", "bus": "is_best_bus"}
    best = [pl.when(column).then(pl.lit(name)) for name, column in is_best.items()]
    table = cases.select(
        "bus_id",
        _to_decimals(1, "kw"),
        _to_decimals(3, "loss_mwh", "min_vm_pu", "max_vm_pu"),
        _to_decimals(1, "max_loading_percent"),
        total.alias("total"),
        "others_change",
        "status",
        best=pl.concat_str(best, separator=", ", ignore_nulls=True),
    )
    title = (
        f"The sweep, against losses of {cases['baseline_loss_mwh'][0]:,.3f} MWh. The best case has "
        "the least losses within the limits."
    )
    show(title, _as_money(table), keys=2)
    say(
        *(
            f"{case}: {reason}"
            for case, reason in cases.drop_nulls("reason")["case", "reason"].rows()
        )
    )
