"""Sites made of copies of one grid, each with its own supply point."""

import shutil

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.sites import JANUARY, network_of
from gridsettle.metering.findings import interval_starts
from gridsettle.readers.network.columns import SCHEMAS, NetworkColumns
from gridsettle.site.folder import Site

IDS = pl.col(r"^(.*_id|.*_bus|part_of)$")
SEED = 2016
METERS_IN_ROW_GROUP = 1000
# Each meter's readings are its original's times a factor between these.
FACTORS = (0.8, 1.2)


def copy_of(frame, copy):
    """Return a table with each id made that of one copy."""
    return frame.with_columns(IDS.cast(pl.String).str.replace("^", f"{copy:03}/"))


def write_copies(frame, copies, path):
    """Write a CSV table that has every copy's rows, one copy at a time."""
    with path.open("wb") as stream:
        for copy in range(copies):
            copy_of(frame, copy).write_csv(stream, include_header=copy == 0)


def copy_site(original, root, copies):
    """Write a site with so many copies of another's network, meters and costs, and no readings."""
    own = shutil.ignore_patterns("store", ".dagster", "*.duckdb", "*.json", "*.parquet")
    shutil.copytree(original, root, ignore=own, dirs_exist_ok=True)
    folder = root / "network/2016-01-01"
    folder.mkdir()
    network = NetworkColumns.of(network_of(original))
    for kind in SCHEMAS:
        if (table := network.read(kind)).height:
            write_copies(table, copies, folder / f"{kind}.csv")
    for name in ("meters.csv", "costs.csv"):
        write_copies(pl.read_csv(original / name, infer_schema=False), copies, root / name)


def give_serial_numbers(site):
    """Rename the meters by numbers that say nothing of their feeders, and return those."""
    meters = pl.read_csv(site / "meters.csv", infer_schema=False)
    numbers = np.random.default_rng(SEED).choice(10**9, meters.height, replace=False)
    serials = "M" + pl.Series("meter_id", numbers).cast(pl.String).str.zfill(9)
    meters.with_columns(meter_id=serials).write_csv(site / "meters.csv")
    return serials


def write_scaled_readings(site, meter_ids, kwh, kvarh):
    """Write January's hourly readings as one Parquet file, in order of meter.

    `kwh` and `kvarh` are the original's meters by hours, and `meter_ids` runs through the copies.
    """
    factors = np.random.default_rng(SEED + 1).uniform(*FACTORS, (len(meter_ids), 1))
    hours = interval_starts(Site.at(site).settings().period(JANUARY))
    order = meter_ids.arg_sort().to_numpy()

    def readings(meters):
        meter, hour = np.divmod(np.arange(meters.size * len(hours), dtype=np.int32), len(hours))
        originals = meters % len(kwh)
        # Adding zero turns -0.0 into 0.0.
        energies = {
            name: (energy[originals] * factors[meters]).round(3).ravel() + 0.0
            for name, energy in (("kwh", kwh), ("kvarh", kvarh))
        }
        ids = pa.array(meter_ids.gather(meters).to_list()).take(meter)
        return pa.table(
            {"meter_id": ids, "interval_start": hours.to_arrow().take(hour), **energies}
        )

    path = site / f"inbox/meter/{JANUARY}.parquet"
    with pq.ParquetWriter(path, readings(order[:1]).schema, compression="zstd") as writer:
        for first in range(0, order.size, METERS_IN_ROW_GROUP):
            writer.write_table(readings(order[first : first + METERS_IN_ROW_GROUP]))
