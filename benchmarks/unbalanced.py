"""Unbalanced months against OpenDSS's own time series, on intervals that all differ.

python -m benchmarks.unbalanced [--feeder MASTER.dss]... [--site FOLDER --month YYYY-MM]

OpenDSS gets the easy side of each comparison: its model is compiled beforehand, it stops at its
default tolerance of 1e-4, and it keeps no results but the loss.
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.sites import command
from gridsettle import api
from gridsettle.grid.model.ports import node_pairs, standard_phases
from gridsettle.operations.workspace import open_workspace
from gridsettle.periods import Month
from gridsettle.site.folder import Site
from tests.opendss_peer import CONSTANT_POWER, Feeder, Peer, read_model, varied

HOURS = 744


def timed(work):
    """Return the seconds that a call takes, and its result."""
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def time_series(peer, hours, tolerance=1e-4):
    """Seconds for OpenDSS's steps, and its loss in MWh. Reading the loss is not timed."""
    peer.dss(f"set tolerance={tolerance} hour=0")
    seconds = loss_mwh = 0
    for _ in range(hours):
        seconds += timed(peer.dss.Solution.Solve)[0]
        loss_mwh += peer.loss_mw()
    return seconds, loss_mwh


def report(work, ours, theirs, our_mwh, their_mwh, memory=""):
    """Print a row of the table, once the two losses agree."""
    gap = our_mwh / their_mwh - 1
    if not abs(gap) < 0.005:
        raise SystemExit(f"{work}: the losses differ by {gap:.2%}, so no times are compared.")
    print(
        f"| {work} | {ours:.2f} s{memory} | {theirs:.1f} s | {ours / theirs:.3f} | {gap:+.4%} |",
        flush=True,
    )


def feeder_month(master, scratch):
    """gridsettle's time runs from the model as read, through assembly, to every voltage."""
    network = read_model(master, scratch)
    points, rated_mva = Peer(master, scratch).loads()
    mva = varied(rated_mva, HOURS)
    Feeder(network, points).solve(mva[:, :2])  # compiles the kernel, or loads it
    name = master.parent.name

    peer = Peer(master, scratch)
    peer.follow(mva)
    theirs, their_mwh = time_series(peer, HOURS)
    ours, grid = timed(lambda: Feeder(network, points).solve(mva))
    report(f"{name}, controls on", ours, theirs, grid.system_flows().loss_mw.sum(), their_mwh)

    positions = peer.positions(network, Feeder(network, points).rows.device_ids)
    peer.dss("set controlmode=off")
    theirs, their_mwh = time_series(peer, HOURS)
    ours, grid = timed(lambda: Feeder(network, points).solve(mva, positions))
    our_mwh = grid.system_flows().loss_mw.sum()
    report(f"{name}, frozen", ours, theirs, our_mwh, their_mwh)
    theirs, their_mwh = time_series(peer, HOURS, tolerance=1e-8)
    report(f"{name}, frozen, both to 1e-8", ours, theirs, our_mwh, their_mwh)


def roughen_shapes(site, month):
    """Replace the typical days by dated shapes with noise, so that no hour repeats another."""
    period = Site.at(site).settings().period(month)
    starts = pl.datetime_range(period.start, period.end, period.step, closed="left", eager=True)
    local = pl.col("interval_start").dt.convert_time_zone(period.zone.key)
    day_type = local.dt.weekday().replace_strict({6: "saturday", 7: "sunday"}, default="weekday")
    calendar = starts.to_frame("interval_start").with_columns(
        day_type=day_type, time=local.dt.to_string("%H:%M")
    )
    typical = pl.concat(pl.read_csv(path) for path in (site / "profiles").iterdir())
    shapes = calendar.join(typical, on=["day_type", "time"]).sort("profile", "interval_start")
    noise = np.random.default_rng(0).uniform(0.9, 1.1, shapes.height)
    shapes = shapes.select("profile", "interval_start", pl.col("weight") * noise)
    shutil.rmtree(site / "profiles")
    (site / "profiles").mkdir()
    shapes.write_parquet(site / "profiles/dated.parquet")
    return shapes


def site_peer(site, shapes, scratch):
    """The site's model in OpenDSS, with a load for each meter and a load shape for each profile."""
    with open_workspace(Site.at(site)) as workspace:
        snapshot = workspace.inbox().snapshot
        (name,) = snapshot.network_names.values()
        network = snapshot.network(name)
    peer = Peer(site / name / "master.dss", scratch)
    peer.dss("new loadshape.flat npts=1 interval=1 mult=(1)")
    for (profile,), rows in shapes.group_by("profile"):
        peer.dss(f"new loadshape.{profile} npts={rows.height} interval=1")
        peer.dss.LoadShape.PMult(rows["weight"].to_numpy() / rows["weight"].mean())
    means = api.query(
        site,
        "SELECT meter_id, avg(kwh) AS kw, avg(kvarh) AS kvar FROM metering.intervals GROUP BY 1",
    )
    nominal_kv = {bus.bus_id: bus.nominal_kv for bus in network.buses}
    for meter in pl.read_csv(site / "meters.csv").join(means, on="meter_id").to_dicts():
        bus_id = meter["bus_id"]
        pairs = node_pairs(standard_phases(meter["phases"]), network.nodes_of_bus[bus_id])
        is_wye = pairs[0][1] in (0, 4)
        nodes = [phase for phase, _ in pairs] + [pairs[0][1]] * (is_wye or len(pairs) == 1)
        kv = nominal_kv[bus_id] / (3**0.5 if is_wye and len(pairs) == 1 else 1)
        peer.dss(
            f"new load.{meter['meter_id']} phases={len(pairs)} kv={kv} "
            f"bus1={'.'.join(map(str, [bus_id, *nodes]))} conn={'wye' if is_wye else 'delta'} "
            f"kw={meter['kw']} kvar={meter['kvar']} yearly={meter['profile']} {CONSTANT_POWER}"
        )
    peer.dss("set mode=yearly stepsize=1h number=1 controlmode=static")
    return peer


def site_month(source, month, scratch):
    """For an hourly site whose meters all have a typical-day profile and a reading each month."""
    site = scratch / "site"
    shutil.copytree(source, site, copy_function=shutil.copyfile)
    for folder in [site, *site.rglob("*/")]:
        folder.chmod(0o755)
    shapes = roughen_shapes(site, month)
    for path in list((site / "inbox/meter").iterdir()):  # the new shapes cover this month alone
        readings = pl.read_csv(path)
        path.unlink()
        own = readings.filter(pl.col("interval_start").str.starts_with(str(month)))
        own.write_csv(site / "inbox/meter" / f"{path.name.partition('.')[0]}.csv")
    cost = command("run", site, "--month", str(month))
    hours, our_mwh = api.query(
        site, "SELECT count(*), sum(loss_mw) FROM grid.system_intervals"
    ).row(0)
    theirs, their_mwh = time_series(site_peer(site, shapes, scratch), hours)
    memory = f", {cost.peak_gb:.1f} GB"
    report(f"{source.name}, files to database", cost.seconds, theirs, our_mwh, their_mwh, memory)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--feeder", type=Path, action="append", default=[])
    parser.add_argument("--site", type=Path)
    parser.add_argument("--month", type=Month.parse, default=Month(2024, 1))
    arguments = parser.parse_args()
    print("| Work | gridsettle | OpenDSS | Ratio | Losses differ by |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for master in arguments.feeder:
            feeder_month(master.resolve(), Path(folder))
        if arguments.site:
            site_month(arguments.site.resolve(), arguments.month, Path(folder))


if __name__ == "__main__":
    main()
