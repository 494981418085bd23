"""Published values of Sotkiewicz and Vignolo (2005) and Vignolo (2007), through the pipeline."""

import math

import polars as pl
import pytest

from gridsettle.demo.uruguay import write_uruguay
from tests.sites import Folder, tariff

YEAR = 365 / 31  # every day is alike
HOURS = {"OP": 3, "SD": 10, "P": 19, "SN": 23}
# Active and reactive price without the generator, then with it.
TABLE_III = {
    "OP": (16.2976, 0.1456, 15.6928, -0.0512),
    "SD": (28.8336, 2.6496, 27.1704, 1.9056),
    "P": (36.732, 3.702, 34.473, 2.634),
    "SN": (25.9872, 1.0176, 24.8448, 0.5832),
}
TABLE_V = {
    "1": (30, 0, 30, 0),
    "3": (31.503, 0.9, 31.182, 0.702),
    "4": (35.118, 2.901, 33.771, 2.184),
    "5": (35.571, 3.129, 34.083, 2.349),
    "6": (35.742, 3.216, 34.191, 2.409),
    "7": (36.183, 3.432, 34.41, 2.541),
    "8": (36.732, 3.702, 34.473, 2.634),
}
# Active, reactive and remaining charge without the generator, then with it.
TABLE_4_13 = {
    "residential-3": (638, 189, 4675, 632, 187, 5196),
    "industrial-4": (28305, 7925, 60035, 27371, 7829, 66737),
    "residential-5": (2377, 662, 4675, 2267, 673, 5196),
    "residential-6": (2462, 683, 4675, 2288, 716, 5196),
    "residential-7": (2775, 760, 4675, 1944, 724, 5196),
    "residential-8": (3515, 940, 4675, 1134, 629, 5196),
    "generator-8": (0, 0, 0, -3254, -1218, 0),
}


def feeder(root, generator, change=lambda readings: readings):
    write_uruguay(root)
    site = Folder(root)
    readings = change(pl.read_csv(root / "inbox/meter/2016-01.csv"))
    for path in (root / "inbox/meter").iterdir():
        path.unlink()
    if not generator:
        site.edit("meters.csv", "generator-8,generator,8,generator\n", "")
        readings = readings.filter(pl.col("meter_id") != "generator-8")
    site.write("inbox/meter/2016-01.csv", readings)
    return site


@pytest.fixture(scope="module", params=[False, True], ids=["without generator", "with generator"])
def case(request, tmp_path_factory):
    site = feeder(tmp_path_factory.mktemp("feeder"), request.param)
    result = site.command("run", "--month", "2016-01")
    assert result.returncode == 0, result.stderr
    return site, request.param


def test_nodal_prices_of_tables_iii_and_v(case):
    site, generator = case
    published = {("8", HOURS[period]): row for period, row in TABLE_III.items()}
    published |= {(bus, HOURS["P"]): row for bus, row in TABLE_V.items()}
    for (bus, hour), row in published.items():
        found = site.rows(
            "SELECT price_p, price_q FROM grid.bus_intervals "
            "WHERE bus_id = ? AND hour(interval_start AT TIME ZONE 'America/Montevideo') = ?",
            bus,
            hour,
        )
        assert found == [pytest.approx(row[2 * generator :][:2], abs=0.01)] * 31


def test_losses_current_and_voltage_drop_of_table_ii(case):
    site, generator = case
    mwh, amperes, drop = [(2946.1, 137.0, 13.9), (1844.7, 112.0, 10.4)][generator]
    assert site.value("SELECT sum(loss_mw) FROM grid.system_intervals") * YEAR == pytest.approx(
        mwh, rel=0.002
    )
    assert site.value("SELECT max(current_from_a) FROM grid.branch_intervals") == pytest.approx(
        amperes, rel=0.002
    )
    assert round(100 * (1 - site.value("SELECT min(vm_pu) FROM grid.bus_intervals")), 1) == drop


def test_generator_revenue_of_table_iv(tmp_path):
    site = feeder(tmp_path, generator=True)
    site.settle()
    paid = dict(
        site.rows(
            "SELECT component, -amount::DOUBLE FROM billing.charges WHERE meter_id = 'generator-8'"
        )
    )
    assert paid["energy"] * YEAR == pytest.approx(188_632, rel=1e-4)
    assert (paid["energy"] + paid["loss_active"] + paid["loss_reactive"]) * YEAR == pytest.approx(
        210_448, rel=1e-4
    )


@pytest.mark.parametrize("generator", [False, True])
def test_amp_mile_charges_of_table_4_13_and_use_of_table_4_2(tmp_path, generator):
    def at_the_thesis_peak(readings):
        meter = pl.col("meter_id")
        kwh = pl.when(meter == "industrial-4").then(4240.0).when(meter != "generator-8").then(330.0)
        return readings.with_columns(
            kwh=kwh.fill_null(pl.col("kwh")),
            kvarh=(kwh * math.tan(math.acos(0.9))).fill_null(pl.col("kvarh")),
        )

    site = feeder(tmp_path, generator, at_the_thesis_peak)
    site.write(
        "tariffs/2016.toml", tariff().replace("[network]", "offset_surplus = false\n[network]")
    )
    site.settle()
    rows = site.rows("SELECT meter_id, component, amount::DOUBLE * 366 / 31 FROM billing.charges")
    found = {(meter, component): amount for meter, component, amount in rows}
    for meter, row in TABLE_4_13.items():
        charges = [
            found.get((meter, f"network_{part}"), 0) for part in ("active", "reactive", "residual")
        ]
        assert charges == pytest.approx(row[3 * generator :][:3], rel=0.025)
    use = site.value("SELECT max(loading_percent) / 100 FROM grid.branch_intervals")
    assert use == pytest.approx([0.63, 0.52][generator], abs=0.01)
