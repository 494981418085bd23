"""What new meters would pay, and what they would do to the grid and to everyone else's bill."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gridsettle.allocation.inputs import KWH_PER_MWH
from gridsettle.billing.money import total_of
from gridsettle.errors import SettlementError
from gridsettle.grid.arrays import Floats
from gridsettle.site.additions import MOST_DRAWS, ROOFTOP, Additions
from gridsettle.site.documents import parse_document
from gridsettle.stages.additions.cases import Case, cases_of
from gridsettle.stages.additions.draws import (
    GROUPS,
    LOSS_ERROR,
    Draws,
    FindRun,
    added_bills,
    bill_of,
    bills_by_meter,
    settle_case,
)
from gridsettle.stages.additions.figures import GridFigures, limits_passed
from gridsettle.stages.additions.newcomers import Newcomers
from gridsettle.stages.allocation.stretches import Stretch
from gridsettle.stages.settled_month import SettledMonth
from gridsettle.text import decode
from gridsettle.warehouse.store import DamagedEvidence, DamagedTable

EXTREMES = ("min_vm_pu", "max_vm_pu", "max_loading_percent")
METER = pl.Struct(
    {
        "meter_id": pl.String,
        "bus_id": pl.String,
        **dict.fromkeys(("kw", "mwh", "capacity_factor", *GROUPS), pl.Float64),
        **dict.fromkeys(("total", "total_spread", "total_error"), pl.Float64),
    }
)
CASES: dict[str, Any] = {
    "case": pl.String,
    "bus_id": pl.String,
    "kw": pl.Float64,
    "status": pl.String,
    "reason": pl.String,
    "is_best_size": pl.Boolean,
    "is_best_bus": pl.Boolean,
    **dict.fromkeys(("loss_mwh", "loss_change_mwh", *EXTREMES, "others_change"), pl.Float64),
    **{f"baseline_{name}": pl.Float64 for name in ("loss_mwh", *EXTREMES)},
    "draws": pl.Int64,
    **dict.fromkeys(("loss_spread_mwh", "loss_error_mwh"), pl.Float64),
    "meters": pl.List(METER),
}
NO_CASES = pl.DataFrame(schema=CASES)
MOST_FILE_BYTES = 4_000_000


@dataclass(frozen=True, eq=False)
class Outcome:
    """Some months' grid, and their `bills_by_meter`, summed over `draws`."""

    figures: GridFigures
    bills: pl.DataFrame
    draws: int = 1

    @classmethod
    def of(cls, months: Sequence[SettledMonth]) -> "Outcome":
        """Return that of settled months. Each is read through a fresh view, and let go."""
        return cls(
            GridFigures.joined(GridFigures.of(replace(settled).power_flow) for settled in months),
            added_bills([bills_by_meter(replace(settled).charges.lines) for settled in months]),
        )

    @property
    def total(self) -> float:
        """What everyone pays in a mean draw."""
        return float(sum(total_of(self.bills[group]) for group in GROUPS) / self.draws)


@dataclass(frozen=True, eq=False)
class StudiedCase:
    """A case's row of `CASES`. Unless it failed, also its expected bills and its new meters."""

    row: dict[str, Any]
    bills: pl.DataFrame | None = None
    registry: pl.DataFrame | None = None


def read_additions(path: str | Path, site_root: Path) -> Additions:
    """Read an additions file, which may also be named from the site's folder."""
    for place in (Path(path), site_root / path):
        if place.is_file():
            with place.open("rb") as stream:
                text = decode(stream.read(MOST_FILE_BYTES), str(path))[0]
            return parse_document(Additions, text, str(path))
    raise SettlementError(f"There is no file '{path}'.", "Give a TOML file with an [[add]].")


def study(newcomers: Newcomers, find_run: FindRun) -> Iterator[StudiedCase]:
    """Yield each case. In a sweep, one that cannot be settled is marked, and the rest go on."""
    newcomers.check()
    baseline = Outcome.of(newcomers.months)
    cases = cases_of(newcomers.additions)
    for case in cases:
        try:
            yield _settled(newcomers, case, settle_case(newcomers, case, find_run), baseline)
        except (DamagedEvidence, DamagedTable):
            raise
        except SettlementError as refusal:
            if len(cases) == 1:
                problem = f"The case {case.label} fails. {refusal.problem}"
                raise SettlementError(problem, refusal.remedy, refusal.where) from None
            failed = {"status": "failed", "reason": refusal.problem}
            yield StudiedCase(_place(newcomers, case) | _baseline(baseline) | failed)
        newcomers.inbox.tracker.month_ended()


def _place(newcomers: Newcomers, case: Case) -> dict[str, Any]:
    """Return a case's label, and the bus and size of what is swept, or else of all it adds."""
    rooftop = newcomers.additions.rooftop
    sweeps_rooftop = bool(rooftop and len(rooftop.penetration_percent) > 1)
    swept = [unit for unit in case.units if unit.entry.is_swept]
    counts_all = not (swept or sweeps_rooftop)
    units = case.units if counts_all else swept
    buses = [unit.bus_id for unit in units]
    kw = sum(map(newcomers.kw, units))
    if rooftop and (sweeps_rooftop or counts_all):
        buses.append(ROOFTOP)
        kw += newcomers.rooftop_kw(case)
    return {"case": case.label, "bus_id": " + ".join(buses), "kw": kw}


def _baseline(baseline: Outcome) -> dict[str, Any]:
    figures = {"loss_mwh": baseline.figures.loss_mwh, **baseline.figures.extremes}
    return {f"baseline_{name}": value for name, value in figures.items()}


def _changes(before: Outcome, after: Outcome, meters: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the columns that compare the months with some meters, and without them."""
    own = sum(meter["total"] for meter in meters)
    return {
        **_baseline(before),
        **after.figures.extremes,
        "loss_mwh": after.figures.loss_mwh,
        "loss_change_mwh": after.figures.loss_mwh - before.figures.loss_mwh,
        "others_change": after.total - before.total - own,
        "meters": meters,
    }


def _settled(newcomers: Newcomers, case: Case, draws: Draws, baseline: Outcome) -> StudiedCase:
    """Describe a case by the means of its draws. Its extremes are those of any draw."""
    losses = np.array(draws.loss_mwh)
    assert draws.bills is not None and draws.figures
    figures = replace(draws.figures, loss_mwh=float(losses.mean()))
    outcome = Outcome(figures, draws.bills, draws.count)
    hours = _hours(newcomers.months)
    own = np.array(draws.own)
    meters = [
        _meter(unit.entry.meter_id, unit.bus_id, newcomers.kw(unit), own[:, place], hours, draws)
        for place, unit in enumerate(case.units)
    ]
    for meter, unit in zip(meters, case.units, strict=True):
        if unit.entry.kind == "battery":
            meter["capacity_factor"] = None
    if newcomers.additions.rooftop:
        hosts = newcomers.panels(case)["meter_id"].to_list()
        change = own[:, -1] - [0, *bill_of(baseline.bills, hosts)]
        meters.append(_meter(ROOFTOP, None, newcomers.rooftop_kw(case), change, hours, draws))
    passed = list(limits_passed(baseline.figures, outcome.figures, newcomers.additions))
    remarks = []
    if not (draws.is_precise or newcomers.additions.draws):
        remarks.append(f"After {MOST_DRAWS} draws the error is still above {LOSS_ERROR:.2%}.")
    row = {
        "status": "limit" if passed else "ok",
        "reason": " ".join([*passed, *remarks]) or None,
        "draws": draws.count if case.has_wind else None,
        "loss_spread_mwh": float(losses.std(ddof=1)) if case.has_wind else None,
        "loss_error_mwh": draws.error(losses),
    }
    described = _place(newcomers, case) | row | _changes(baseline, outcome, meters)
    expected_bills = draws.bills.with_columns(pl.col(GROUPS).cast(pl.Float64) / draws.count)
    return StudiedCase(described, expected_bills, newcomers.registry(case))


def _hours(months: Sequence[SettledMonth]) -> float:
    return sum(settled.period.count * settled.period.interval_hours for settled in months)


def _meter(
    meter_id: str, bus_id: str | None, kw: float, by_draw: Floats, hours: float, draws: Draws | None
) -> dict[str, Any]:
    """Return a `METER`, from its kWh and its `GROUPS` in each draw."""
    kwh, *amounts = by_draw.mean(axis=0).tolist()
    totals = by_draw[:, 1:].sum(axis=1)
    is_drawn = draws is not None and draws.count > 1
    return {
        "meter_id": meter_id,
        "bus_id": bus_id,
        "kw": kw,
        "mwh": kwh / KWH_PER_MWH,
        "capacity_factor": abs(kwh) / (kw * hours) if kw else None,
        **dict(zip(GROUPS, amounts, strict=True)),
        "total": sum(amounts),
        "total_spread": float(totals.std(ddof=1)) if is_drawn else None,
        "total_error": draws.error(totals) if draws else None,
    }


def existing_meter(
    base: Sequence[SettledMonth], absent: Sequence[SettledMonth], meter_id: str
) -> dict[str, Any]:
    """Return the row of `CASES` of a meter that is there, as if it were new."""
    before = Outcome.of(absent)
    after = Outcome.of(base)
    kwh = 0.0
    kw = 0.0
    bus_id = None
    for settled in base:
        stretch = Stretch(replace(settled).solved, slice(0, settled.period.count))
        own = (stretch.solved.connections["meter_id"] == meter_id).to_numpy()
        if own.any():
            kwh += (stretch.energy.demand_kwh + stretch.energy.generation_kwh)[own].sum()
            kw = max(kw, np.array(stretch.own_peaks)[:, own].max())
            bus_id = stretch.solved.connections["bus_id"].filter(own)[-1]
    figures = np.array([[kwh, *bill_of(after.bills, [meter_id])]])
    meter = _meter(meter_id, bus_id, kw, figures, _hours(base), None)
    row = _changes(before, after, [meter])
    # A meter at zero still pays for assets of its own.
    row["others_change"] += bill_of(before.bills, [meter_id]).sum()
    return row | {"case": f"with {meter_id}", "bus_id": bus_id, "kw": kw}


def case_rows(rows: Sequence[dict[str, Any]], decimals: int) -> pl.DataFrame:
    """Return `CASES`, with money to the cent. The best case has the least losses within limits."""
    money = pl.field([*GROUPS, "total", "total_spread", "total_error"]).round(decimals)
    loss_mwh = pl.when(status="ok").then("loss_mwh")

    def is_best(among: str) -> pl.Expr:
        is_least = loss_mwh.rank("ordinal").over(among) == 1
        return pl.when(pl.col("status").count().over(among) > 1).then(is_least.fill_null(False))

    return pl.DataFrame(rows, CASES).with_columns(
        pl.col("others_change").round(decimals),
        pl.col("meters").list.eval(pl.element().struct.with_fields(money)),
        is_best_size=is_best("bus_id"),
        is_best_bus=is_best("kw"),
    )
