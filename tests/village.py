"""A site on the project's own unbalanced feeder, with SCADA that moves its switches and taps."""

import numpy as np
import polars as pl

from tests.opendss_peer import VILLAGE, varied
from tests.sites import Folder, instants, prices, tariff

MODEL = "network/2016-01-01/master.dss"
# In the order of the model's loads: account, bus, phases, kW and kvar.
METERS = {
    "mill": ("works", "mill", "abc", 520, 210),
    "kiln": ("works", "mill", "ac", 140, 30),
    "town": ("town", "green", None, 1500, 720),
    "pump": ("water", "hill", "a", 260, 110),
    "shop": ("parish", "pole", "abcn", 48, 17),
    "lamp": ("parish", "pole", "A-N", 9, 1),
    "house": ("parish", "house", None, 7, 2),
    "roof": ("parish", "pole", "cn", -11, 0.5),
    "barn": ("parish", "barn", "ab", 12, 4),
    "coop": ("parish", "barn", "ag", 3, 1),
    "dairy": ("dairy", "dairy", "abcg", 400, 150),
    "wind": ("wind", "top", "abcn", -350, 40),
}
LINES = ("barn", "east", "house", "ridge", "spur", "street", "tie", "trunk", "works")
TRANSFORMERS = ("boost_a", "boost_b", "boost_c", "farm", "green", "station")
BRANCHES = [
    *(f"line.{name}" for name in LINES),
    "reactor.limiter",
    *(f"transformer.{name}" for name in TRANSFORMERS),
]
TAGS = """tag,measures,element_id,unit,stale_after_minutes
tie,switch_state,line.tie,,
ridge,switch_state,line.ridge,,
bank,switch_state,capacitor.bank,,120
tap,tap_position,transformer.boost_a,,120
lv tap,tap_position,transformer.green,,120
volts,supply_voltage,east,kV,120
amps,branch_current,line.street,A,120
pole,bus_voltage,pole,pu,120
"""
# The hour of the month, the tag and its value. All but the two switches go stale in two hours.
SAMPLES = [
    (0, "tie", 0),
    (0, "ridge", 1),
    (100, "tie", 1),
    (100, "ridge", 0),
    (104, "tie", 0),
    (104, "ridge", 1),
    (200, "tap", -9),
    (200, "lv tap", 4),
    (207, "bank", 0),
    (300, "volts", 11.33),
    (400, "amps", 100),
    (400, "pole", 1),
]


def village_mva():
    """Meters by hours, exact in three decimals of a kWh."""
    rated = np.array([complex(*row[3:]) for row in METERS.values()]) / 1000
    return varied(rated, 744).round(6)


def write_village(root):
    site = Folder(root)
    site.write("site.toml", 'name = "Village"\ntimezone = "Europe/Berlin"\ncurrency = "EUR"\n')
    site.write("tariffs/t.toml", tariff("marginal", "amp_mile_hourly"))
    site.write(MODEL, VILLAGE.read_text())
    costs = 1000.0 * np.arange(1, len(BRANCHES) + 1)
    site.write("costs.csv", pl.DataFrame({"branch_id": BRANCHES, "annual_cost": costs}))
    meters = [
        (meter_id, account_id, bus_id, "load" if kw > 0 else "generator", phases)
        for meter_id, (account_id, bus_id, phases, kw, _) in METERS.items()
    ]
    columns = ["meter_id", "account_id", "bus_id", "kind", "phases"]
    site.write("meters.csv", pl.DataFrame(meters, columns, orient="row"))
    write_readings(site, village_mva())
    site.write("inbox/prices/2016-01.parquet", prices())
    site.write("scada_tags.csv", TAGS)
    hours = instants()
    samples = [(tag, hours[hour], float(value)) for hour, tag, value in SAMPLES]
    site.write(
        "inbox/scada/2016-01.csv",
        pl.DataFrame(samples, ["tag", "timestamp", "value"], orient="row"),
    )
    return site


def write_readings(site, mva):
    frames = (
        pl.DataFrame({"interval_start": instants(), "kwh": own.real, "kvarh": own.imag}).select(
            pl.lit(meter_id).alias("meter_id"), pl.all()
        )
        for meter_id, own in zip(METERS, 1000 * mva, strict=True)
    )
    site.write("inbox/meter/2016-01.parquet", pl.concat(frames))
