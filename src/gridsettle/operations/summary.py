"""A run in a few lines."""

from gridsettle.errors import first_few
from gridsettle.warehouse.catalog import RunRecord
from gridsettle.warehouse.store import Store

MAX_QUARANTINE_LINES = 8


def summary_of(store: Store, run: RunRecord) -> list[str]:
    energy, flow = run.stages["intervals"].facts, run.stages["power_flow"].facts
    tariffs = ", ".join(tariff.tariff_id for tariff in run.tariffs)
    methods = (
        run.stages[name].facts["method"] for name in ("loss_allocation", "network_allocation")
    )
    fed_mwh = energy["demand_mwh"] + flow["loss_mwh"]
    lines = [
        f"{run.month}: {energy['meters']:,} meters on {flow['buses']:,} buses, "
        f"tariff {tariffs} ({'; '.join(methods)})",
        f"  Energy  {energy['demand_mwh']:,.1f} MWh withdrawn, {energy['generation_mwh']:,.1f} "
        f"injected, {flow['supply_mwh']:,.1f} net from supply",
        f"  Losses  {flow['loss_mwh']:,.2f} MWh, {flow['loss_mwh'] / (fed_mwh or 1):.2%} of "
        "withdrawals and losses",
        f"  Peak    {flow['peak_mw']:,.3f} MW at {flow['peak_at']}",
        *(
            f"  Tariff {tariff_id} bills on the peak at {peak_at}"
            for tariff_id, peak_at in run.stages["network_allocation"].facts["peaks"].items()
            if peak_at != flow["peak_at"]
        ),
        _pot_line(f"Pot, {run.currency}", "cost", "loss surplus", "required", "collected"),
    ]
    balances = store.get(run.stages["reconciliation"].tables["billing.reconciliation"])
    for pot, *amounts in balances.select(
        "pot", "cost", "adjustment", "required", "collected"
    ).rows():
        lines.append(_pot_line(pot, *(f"{amount:,}" for amount in amounts)))
    for difference in filter(None, balances["difference"]):
        lines.append(
            f"  The long-term prices {'over' if difference > 0 else 'under'}-recover by "
            f"{abs(difference):,}."
        )
    if not run.stages["usage"].facts["computed"]:
        lines.append("  The usage tables are large here; `run --usage` computes them.")
    return [*lines, *(f"  {line}" for line in warnings_of(store, run))]


def _pot_line(pot: str, *cells: str) -> str:
    return f"  {pot:<25}" + "".join(f" {cell:>14}" for cell in cells)


def warnings_of(store: Store, run: RunRecord) -> list[str]:
    """All that was repaired, assumed or set aside."""
    facts, lines = run.stages["intervals"].facts, []
    if facts["estimated_intervals"] or facts["substituted_intervals"]:
        lines.append(
            f"Intervals estimated: {facts['estimated_intervals']:,}; substituted: "
            f"{facts['substituted_intervals']:,} (see metering.data_quality)"
        )
    if count := facts["meters_at_default_power_factor"]:
        lines.append(f"Meters without kvarh or a power factor, given the site's default: {count:,}")
    quarantined = run.quarantined
    lines += [f"Quarantined: {line}" for line in quarantined[:MAX_QUARANTINE_LINES]]
    if len(quarantined) > MAX_QUARANTINE_LINES:
        lines.append("Quarantined: more, see metering.quarantine")
    lines += [f"Note on {name}: {first_few(notes, 1)}" for name, notes in run.notes.items()]
    flags = store.get(run.tables("metering.flags"))
    for (flag,), rows in flags.group_by("flag", maintain_order=True):
        if flag == "file_note":
            lines += [
                f"Note on {name}: {note}"
                for name, note in rows.select("element_id", "detail").head(3).rows()
            ]
        if flag != "file_note" or rows.height > 3:
            elements = first_few(rows["element_id"].unique(maintain_order=True), 3)
            lines.append(f"Flagged {flag}: {elements} ({rows.height:,} in metering.flags)")
    return lines + [
        f"Failed check {check.name}: {check.detail} {check.remedy}" for check in run.failed_checks
    ]
