"""A small valid file for each parser, with the function that reads it."""

import gzip
import io
import json
import re
import zipfile
from dataclasses import replace

import pandapower.networks

from gridsettle.readers.network.formats import read_network
from tests.readers.advice import hourly
from tests.readers.market_files import valid_files
from tests.readers.network.transmission_files import matpower_case, opened, raw_case
from tests.readers.opendss.models import CIRCUIT, LINE, Model
from tests.readers.reading import Reader, zipped
from tests.readers.workbook_files import WRITERS


def delivery(inbox, **layout):
    return lambda folder, content: Reader(folder)(content, inbox, **layout)


def network(name):
    def read(folder, content):
        (folder / name).write_bytes(content)
        return read_network(name, [opened(folder / name, folder)])

    return read


def opendss_script(folder, content):
    return Model(folder, {"master.dss": content}).script()


def lines_table(folder, content):
    tables = {
        "buses.csv": b"bus_id,nominal_kv\n1,20\n2,20\n",
        "supplies.csv": b"bus_id,vm_pu\n1,1\n",
    }
    files = []
    for name, text in (tables | {"lines.csv": content}).items():
        (folder / name).write_bytes(text)
        files.append(replace(opened(folder / name, folder), name=f"model/{name}"))
    return read_network("model", files)


def pandapower_json():
    """Return a small network's file, without the empty tables in which most damage would land."""
    document = json.loads(pandapower.to_json(pandapower.networks.example_simple()))
    tables = document["_object"]
    for name in ["std_types", *(name for name in tables if '"data":[]' in str(tables[name]))]:
        del tables[name]
    return json.dumps(document)


def timeless(content):
    """Return a zip without the time at which it was written, so that a seed means one thing."""
    if not content.startswith(b"PK"):
        return content
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(stream, "w") as new:
        for name in old.namelist():
            text = re.sub(rb"\d{4}-[\d-]+T[\d:]+Z", b"2024-01-01T00:00:00Z", old.read(name))
            new.writestr(zipfile.ZipInfo(name), text, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


HOURS = range(1, 25)
SEEDS = {
    "table: long": (
        delivery("meter"),
        hourly(
            "meter_id,start,value,unit,direction,quality,updated_at,Name",
            "m,{start},1.5,kWh,Import,Actual,2024-02-01T08:00Z,Ann",
        ),
    ),
    "table: channels": (
        delivery("meter"),
        "Unit: kWh\n"
        + hourly(
            "Meter;Start;End;Import kWh;Export kWh;Net kWh;kvarh", "m;{start};{end};2;0,5;1,5;1"
        ),
    ),
    "table: registers": (
        delivery("meter", channels={"T1": "import", "T2": "import"}, unit="kWh", cumulative=True),
        hourly("meter,date,end time,T1,T2", "m,15.01.2024,0{hour}:00,500{hour},70{hour}"),
    ),
    "table: long readings": (
        delivery("meter"),
        "meter,start_date,end_date,kwh\nm,2024-01-01,2024-01-31,5\nm,2024-02-01,2024-02-29,6\n",
    ),
    "table: periods": (
        delivery("meter"),
        "CUPS;Date;Hour;kWh\n" + "".join(f"m;27/10/2024;{hour};0,5\n" for hour in range(1, 26)),
    ),
    "table: days": (
        delivery("meter"),
        f"meter,date,{','.join(f'kWh_{hour}' for hour in HOURS)},Total\n"
        f"m,2024-01-15{',2' * 24},48\n",
    ),
    "table: prices": (
        delivery("prices", where={"Area": "DE"}),
        hourly("MTU,Area,Sequence,Price,Unit,Currency", "{start} - {end},DE,1,5.2,ct/kWh,EUR"),
    ),
    "table: daily prices": (
        delivery("prices", unit="MWh"),
        f"date,{','.join(f'{hour:02d}:00' for hour in HOURS)}\n2024-01-15{',50' * 24}\n",
    ),
    "table: samples": (
        delivery("scada", quality_codes="pi"),
        hourly("tag,time,value,status,Questionable,unit", "P,{start},1.5,0,False,MW"),
    ),
    "table: tags": (
        delivery("scada"),
        hourly("timestamp,P1,P1 quality,S1", "{start},1.5,Good,Closed"),
    ),
}
SEEDS |= {
    name: (delivery(inbox, **site), text) for name, (text, inbox, site) in valid_files().items()
}
PLAIN = hourly("meter_id,interval_start,kwh", "m,{start},1")
ROWS = [["meter_id", "interval_start", "kwh"], ["007", "2024-01-15 00:00", 1.5]]
SEEDS |= {
    f"workbook: {kind}": (delivery("meter"), timeless(write(ROWS)))
    for kind, write in WRITERS.items()
}
SEEDS |= {
    "zip": (delivery("meter"), timeless(zipped(a=PLAIN, b=PLAIN))),
    "gzip": (delivery("meter"), gzip.compress(PLAIN.encode(), mtime=0)),
    "RAW 33": (network("case.raw"), raw_case(33)),
    "RAW 35": (network("case.raw"), raw_case(35)),
    "MATPOWER": (network("case.m"), matpower_case()),
    "pandapower": (network("case.json"), pandapower_json()),
    "OpenDSS script": (opendss_script, f"{CIRCUIT}{LINE}~ phases=3 ! a remark\nSolve\n"),
    "network tables": (
        lines_table,
        "branch_id,from_bus,to_bus,r_ohm,x_ohm,rating_a\na,1,2,2,4,100\n",
    ),
}
