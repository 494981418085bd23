"""The figures by which a study judges a grid: its losses, voltages and loadings."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from gridsettle.errors import counted
from gridsettle.site.additions import Additions
from gridsettle.stages.grid.outputs import PowerFlowOutput
from gridsettle.stages.grid.sections import GridPiece
from gridsettle.warehouse.store import Store

# Where a limit was passed before, a newcomer answers for it only beyond these.
VOLTAGE_MARGIN_PU = 0.001
LOADING_MARGIN_PERCENT = 1.0


@dataclass(frozen=True, eq=False)
class GridFigures:
    """The losses of some time, and the extremes in it.

    buses: bus_id, min_vm_pu and max_vm_pu, of any phase while it is energised.
    branches: branch_id and max_loading_percent.
    """

    loss_mwh: float
    buses: pl.DataFrame
    branches: pl.DataFrame

    @classmethod
    def of(cls, power_flow: PowerFlowOutput) -> "GridFigures":
        """Return a month's figures."""
        loss_mwh = float(power_flow.loss_mw.sum()) * power_flow.period.interval_hours
        buses = pl.concat(power_flow.map(_voltage_ranges, power_flow.pieces()))
        loading = 100 * pl.col("highest_use")
        branches = power_flow.branches.select("branch_id", max_loading_percent=loading)
        return cls.joined([cls(loss_mwh, buses, branches)])

    @classmethod
    def joined(cls, figures: Iterable["GridFigures"]) -> "GridFigures":
        """Add up the losses of several times, and take the extremes of all."""
        parts = list(figures)
        buses = pl.concat(part.buses for part in parts).group_by("bus_id", maintain_order=True)
        branches = pl.concat(part.branches for part in parts)
        return cls(
            sum(part.loss_mwh for part in parts),
            buses.agg(pl.col("min_vm_pu").min(), pl.col("max_vm_pu").max()),
            branches.group_by("branch_id", maintain_order=True).max(),
        )

    @property
    def extremes(self) -> dict[str, float | None]:
        """The whole grid's min_vm_pu, max_vm_pu and max_loading_percent."""
        voltages = self.buses.select(pl.col("min_vm_pu").min(), pl.col("max_vm_pu").max())
        loading = self.branches.select(pl.col("max_loading_percent").max())
        return voltages.hstack(loading).row(0, named=True)


def _voltage_ranges(store: Store, piece: GridPiece) -> pl.DataFrame:
    solved = piece.solve(store)
    lowest, highest = solved.bus_voltages.range_pu()
    ranges = {"bus_id": solved.rows.bus_ids, "min_vm_pu": lowest, "max_vm_pu": highest}
    return pl.DataFrame(ranges).filter(np.isfinite(lowest))


def limits_passed(before: GridFigures, after: GridFigures, limits: Additions) -> Iterator[str]:
    """Yield a sentence on each limit that is passed where it was not, or further than it was."""
    voltage = ("bus", before.buses, after.buses, VOLTAGE_MARGIN_PU, "{:.3f} pu")
    loading = ("branch", before.branches, after.branches, LOADING_MARGIN_PERCENT, "{:.1f}%")
    for name, sign, (noun, was, now, margin, form) in (
        ("min_vm_pu", -1, voltage),
        ("max_vm_pu", 1, voltage),
        ("max_loading_percent", 1, loading),
    ):
        limit = getattr(limits, name)
        key = f"{noun}_id"
        both = now.join(was.select(key, before=name), on=key, how="left", maintain_order="left")
        excess = sign * (pl.col(name) - limit)
        excess_before = (sign * (pl.col("before") - limit)).fill_null(0)
        is_worse = (excess_before <= 0) | (excess > excess_before + margin)
        passed = both.filter(excess > 0, is_worse).sort(
            excess, descending=True, maintain_order=True
        )
        if passed.height:
            element_id, value = passed.select(key, name).row(0)
            others = f", along with {counted(passed.height - 1, 'other')}" * (passed.height > 1)
            yield f"At {form.format(value)}, {noun} {element_id} passes {name} = {limit:g}{others}."
