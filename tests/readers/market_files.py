"""Small valid files of each market format, and a way to read one and see its account."""

from dataclasses import dataclass

import polars as pl

from gridsettle.errors import SettlementError
from gridsettle.readers.dispatch import read_delivery
from gridsettle.readers.files import InputFile
from gridsettle.readers.months import by_month
from gridsettle.site.settings import Settings

MIDNIGHT_S = 1705273200  # 15 January 2024 in Berlin
AUSTRALIA = {"zone": "Australia/Sydney", "currency": "AUD"}


@dataclass(frozen=True)
class Outcome:
    """What a file gave, or else its refusal, and all that was said of it."""

    file: InputFile
    frames: dict
    refusal: str

    def __getitem__(self, kind):
        assert not self.refusal, self.refusal
        return self.frames[kind]

    def totals(self, column="kwh", by="channel"):
        readings = self["readings"].drop_nulls(column)
        return dict(readings.group_by(by).agg(pl.col(column).sum().round(4)).rows())

    @property
    def rejects(self):
        assert not self.refusal, self.refusal
        rejects = self.frames.get("rejects")
        return [] if rejects is None else rejects.select("source_row", "reason").rows()

    @property
    def notes(self):
        return " ".join(self.file.notes)

    @property
    def account(self):
        return {entry.name: entry.meaning for entry in self.file.account.entries}


def outcome_of(
    folder,
    content,
    inbox="meter",
    *,
    zone="Europe/Berlin",
    currency="EUR",
    site_minutes=15,
    as_issued=False,
    **layout,
):
    """Read a file as its inbox would. The other keywords are those of [[sources]]."""
    path = folder / "delivery"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    settings = Settings(
        name="x",
        timezone=zone,
        currency=currency,
        interval_minutes=site_minutes,
        sources=[{"pattern": "delivery", **layout}],
    )
    file = InputFile("inbox/delivery", path, settings, folder, as_issued=as_issued)
    try:
        frames = read_delivery(file, inbox)
        by_month(file, frames)
    except SettlementError as error:
        return Outcome(file, {}, str(error))
    return Outcome(file, frames, "")


def elements(**texts):
    return "".join(f"<{tag}>{text}</{tag}>" for tag, text in texts.items() if text is not None)


def espi_series(values, seconds=3600, start_s=MIDNIGHT_S, in_reading="", **codes):
    """Return a ReadingType's content and an IntervalBlock's: forward Wh, unless `codes` differ."""
    usual = {"accumulationBehaviour": 4, "flowDirection": 1, "kind": 12, "uom": 72}
    readings = "".join(
        f"<IntervalReading>{in_reading}<timePeriod>"
        f"{elements(duration=seconds, start=start_s + place * seconds)}"
        f"</timePeriod><value>{value}</value></IntervalReading>\n"
        for place, value in enumerate(values)
    )
    return elements(**usual | codes), readings


def green_button(*all_series, service=0):
    """Return a feed of the usage point 7, with series from `espi_series`."""

    def entry(own, content, related=""):
        link = f'<link rel="related" href="{related}"/>' if related else ""
        return f'<entry><link rel="self" href="{own}"/>{link}<content>{content}</content></entry>\n'

    point = elements(UsagePoint=elements(ServiceCategory=elements(kind=service)))
    entries = [entry("/UsagePoint/7", point)]
    for place, (kind, readings) in enumerate(all_series):
        address = f"/UsagePoint/7/MeterReading/{place}"
        entries += [
            entry(address, "<MeterReading/>", f"/ReadingType/{place}"),
            entry(f"/ReadingType/{place}", elements(ReadingType=kind)),
            entry(f"{address}/IntervalBlock/1", elements(IntervalBlock=readings)),
        ]
    return f'<feed xmlns="http://www.w3.org/2005/Atom">\n{"".join(entries)}</feed>'


def entsoe_series(points, minutes=60, day=15, zone="10YA", contract="A01", sequence=None, **more):
    """Return a TimeSeries of one day in January 2024. `points` maps positions to prices."""
    fields = {
        "businessType": "A62",
        "in_Domain.mRID": zone,
        "out_Domain.mRID": zone,
        "contract_MarketAgreement.type": contract,
        "currency_Unit.name": "EUR",
        "price_Measure_Unit.name": "MWH",
        "classificationSequence_AttributeInstanceComponent.position": sequence,
        "curveType": "A03",
    }
    period = elements(
        timeInterval=elements(start=f"2024-01-{day - 1}T23:00Z", end=f"2024-01-{day}T23:00Z"),
        resolution=f"PT{minutes}M",
    )
    for position, price in points.items():
        period += elements(Point=elements(position=position, **{"price.amount": price})) + "\n"
    return elements(TimeSeries=elements(**fields | more, Period=period))


def entsoe(*all_series, **header):
    content = elements(**{"type": "A44"} | header) + "\n".join(all_series)
    return f'<Publication_MarketDocument xmlns="urn:x">{content}</Publication_MarketDocument>'


def nem12_stream(nmi="NMI1", suffix="E1", unit="kWh", minutes=30):
    return f"200,{nmi},E1B1,1,{suffix},,M1,{unit},{minutes},"


def nem12_day(date=20240115, value=1, count=48, quality="A"):
    return f"300,{date},{f'{value},' * count}{quality},,,20240120010000,"


def nem12(*records):
    return "\n".join(["100,NEM12,202401200000,MDP,RET", *records, "900", ""])


def mscons_line(code, values, unit="", qualifier=220, minutes=15):
    """Return the segments of a line whose values start at midnight on 15 January 2024, at +01."""

    def stamp(place):
        day, minute = divmod(place * minutes, 1440)
        return f"202401{15 + day}{minute // 60:02d}{minute % 60:02d}?+01:303"

    segments = ["LIN+1", *([f"PIA+5+{code.replace(':', '?:')}:SRW"] if code else [])]
    for place, value in enumerate(values):
        quantity = f"QTY+{qualifier}:{value}:{unit}".rstrip(":")
        segments += [quantity, f"DTM+163:{stamp(place)}", f"DTM+164:{stamp(place + 1)}"]
    return segments


def mscons_message(*segments, location="DE1", document="7+1+9"):
    header = [f"BGM+{document}", "DTM+137:202401200800?+00:303", "NAD+MS+1::293", "UNS+D", "NAD+DP"]
    return [*header, f"LOC+172+{location}", *segments]


def edifact(*messages, kind="MSCONS", mark="."):
    """Return an interchange with a segment on each line. A message is a list of segments."""
    segments = [f"UNA:+{mark}? ", "UNB+UNOC:3+1:500+2:500+240120:0800+R1++TL"]
    for number, message in enumerate(messages, start=1):
        end = f"UNT+{len(message) + 2}+{number}"
        segments += [f"UNH+{number}+{kind}:D:04B:UN:2.4c", *message, end]
    return "'\n".join([*segments, f"UNZ+{len(messages)}+R1", ""])


def price_and_demand(*rows):
    """Return AEMO's monthly file. A row is an interval's end and its price."""
    lines = [f"NSW1,{end},7000.5,{price},TRADE" for end, price in rows]
    return "\n".join(["REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE", *lines, ""])


def mms_table(package, *rows):
    """Return the lines of a PRICE table. A row is an end, a region, an intervention and a price."""
    columns = "SETTLEMENTDATE,RUNNO,REGIONID,INTERVENTION,RRP,RAISE6SECRRP,LASTCHANGED,PRICE_STATUS"
    return [f"I,{package},PRICE,5,{columns}"] + [
        f'D,{package},PRICE,5,"{end}",1,{region},{run},{price},9,"2024/02/01 10:00:07",FIRM'
        for end, region, run, price in rows
    ]


def mms(*lines):
    header = "C,NEMP.WORLD,DISPATCHIS,AEMO,PUBLIC,2024/02/01,10:00:09,1,DISPATCHIS,1"
    return "\r\n".join([header, *lines, f'C,"END OF REPORT",{len(lines) + 2}', ""])


def valid_files():
    """Return a file of each format by name, with its inbox and the site that it needs."""
    meters = nem12(nem12_stream(), nem12_day(), nem12_stream(suffix="B1"), nem12_day(value=0.5))
    lines = mscons_line("1-1:1.29.0", [1.5, 2]) + mscons_line("1-1:2.29.0", [0, 0.5], "KWH")
    feed = green_button(espi_series([2000] * 4), espi_series([500] * 4, flowDirection=19))
    summary = price_and_demand(("2024/01/15 00:05:00", 50), ("2024/01/15 00:10:00", -3.5))
    report = mms(*mms_table("DISPATCH", ("2024/01/15 00:05:00", "NSW1", 0, 50)))
    return {
        "NEM12": (meters, "meter", AUSTRALIA),
        "MSCONS": (edifact(mscons_message(*lines)), "meter", {}),
        "Green Button": (feed, "meter", {}),
        "ENTSO-E": (entsoe(entsoe_series({1: 50, 3: 60})), "prices", {}),
        "PRICE_AND_DEMAND": (summary, "prices", AUSTRALIA),
        "MMS": (report, "prices", AUSTRALIA),
    }
