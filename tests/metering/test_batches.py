"""Results do not depend on how the meters are cut, and what is known is not read again."""

import pickle

import polars as pl
import pytest

from gridsettle.engine.deliveries import Inbox
from gridsettle.engine.pieces import InProcess
from gridsettle.metering import batches
from gridsettle.metering.batches import PieceIndex
from gridsettle.metering.findings import Piece
from gridsettle.periods import Month
from gridsettle.stages import long_tables
from gridsettle.stages.metering import registers, series_estimates, suspects
from gridsettle.stages.metering.months import months_with_readings
from tests.metering.profiled import PERIODS, hourly, profiled_site

FEBRUARY = Month.parse("2016-02")
STAGES = ("readings", "scada", "intervals")
START = pl.col("interval_start")
KWH = pl.col("kwh")
REGISTRY = """a,a,3,load,,,,
dial,a,3,load,,,,
gappy,b,3,load,,,,2016-02-10
gappy,c,4,load,,,2016-02-10,
jumpy,d,3,load,,,,
lamp,e,3,unmetered,flat,900,,
new,f,3,load,,,2016-02-15,
old,f,3,load,,,,2016-02-15
shop,g,4,load,trade,,,
top,h,1,supply,,,,
zgappy,i,3,load,,,,"""


def series(meter_id, month):
    return hourly("shop", month).with_columns(meter_id=pl.lit(meter_id))


@pytest.fixture
def mixed(tmp_path):
    """A site with a meter for each way through the two stages."""
    site = profiled_site(tmp_path / "mixed", REGISTRY)
    for month, factor in (("2016-01", 1), ("2016-02", 100)):
        holed = (series(name, month).filter(START.dt.day() != 9) for name in ("gappy", "zgappy"))
        frames = [
            *(series(name, month) for name in ("a", "new", "old", "top")),
            *holed,
            series("jumpy", month).with_columns(KWH * factor),
            series("stranger", month)[:3],
        ]
        site.write(f"inbox/meter/{month}.parquet", pl.concat(frames))
    site.write("inbox/meter/fix.parquet", series("a", "2016-02")[:5].with_columns(KWH + 1))
    dial = pl.concat(series("dial", month) for month in ("2016-01", "2016-02", "2016-03"))
    reads = dial.select("meter_id", timestamp=START, import_register_kwh=KWH.cum_sum())
    site.write("inbox/meter/dial 1.parquet", reads.gather_every(2))
    site.write("inbox/meter/dial 2.parquet", reads.gather_every(2, offset=1))
    site.write("inbox/meter/long.csv", f"{PERIODS}shop,2016-01-01,2016-02-20,5000\n")
    return site


def results(site):
    with site.open() as workspace:
        run = workspace.begin(FEBRUARY)
        done = [run.result(name) for name in STAGES]
        tables = {
            (result.name, name): workspace.store.get(files).rows()
            for result in done
            for name, files in result.tables.items()
            if name.startswith("metering.")
        }
    files = len(done[-1].tables["metering.intervals"])
    return files, tables, [(result.facts, result.checks) for result in done]


def test_a_meter_at_a_time_gives_the_same_and_its_pieces_can_travel(mixed, tmp_path, monkeypatch):
    other = mixed.copy(tmp_path / "other")
    files, tables, figures = results(mixed)
    assert files == 1
    assert {row[8] for row in tables["intervals", "metering.intervals"]} == {
        *("metered", "register", "like_days", "deemed", "profiled", "latest_use")
    }
    assert {row[1:3] for row in tables["intervals", "metering.flags"]} == {("meter_jump", "jumpy")}
    assert len(tables["readings", "metering.superseded"]) == 5

    def by_pickle(executor, work, pieces):
        for piece in pieces:
            sent_work, sent = pickle.loads(pickle.dumps((work, piece)))
            yield pickle.loads(pickle.dumps(sent_work(executor.store, sent)))

    monkeypatch.setattr(InProcess, "map", by_pickle)
    monkeypatch.setattr(long_tables, "PART_ROWS", 1)
    monkeypatch.setattr(batches, "BATCH_INTERVALS", 2 * 696)
    monkeypatch.setattr(series_estimates, "BATCH_INTERVALS", 1)
    monkeypatch.setattr(suspects, "BATCH_METERS", 3)
    monkeypatch.setattr(registers, "BATCH_READS", 500)
    assert results(other) == (9, tables, figures)


def test_the_sources_of_a_settled_month_open_no_interval_readings(mixed, monkeypatch):
    def sources():
        with mixed.open() as workspace:
            run = workspace.begin(FEBRUARY)
            months = months_with_readings(run.inputs.inbox)
            return months, [run.result(name).sources for name in STAGES]

    first = sources()
    opened = set()
    intact_pieces = Inbox.intact_pieces

    def noting(inbox, part, month, kind):
        opened.add((month, kind))
        return intact_pieces(inbox, part, month, kind)

    monkeypatch.setattr(Inbox, "intact_pieces", noting)
    assert sources() == first
    # March has nothing but registers, so one of its files shows that it is a month to settle.
    assert opened == {
        ("2016-01", "long_readings"),
        ("2016-02", "long_readings"),
        ("2016-03", "registers"),
    }


def test_remembered_estimates_follow_a_reading_of_the_month_before(mixed):
    def estimated_kwh():
        rows = results(mixed)[1]["intervals", "metering.intervals"]
        return sum(row[5] for row in rows if row[1] == "zgappy" and row[8] == "like_days")

    before = estimated_kwh()
    # 26 January is one of the three Tuesdays that stand in for 9 February.
    like_day = series("zgappy", "2016-01").filter(START.dt.day() == 26)
    mixed.write("inbox/meter/late.parquet", like_day.with_columns(KWH + 30))
    assert estimated_kwh() == pytest.approx(before + 24 * 30 / 3)


def test_a_range_gets_only_the_files_that_hold_it_and_dense_meters_get_smaller_ranges(tmp_path):
    counts = {"a": 10, "b": 10, "c": 10, "d": 10, "x": 400, "y": 400}
    pieces = []
    for names in ("abcd", "xy"):
        ids = [name for name in names for _ in range(counts[name])]
        rows = pl.DataFrame({"meter_id": ids})
        rows.write_parquet(tmp_path / names, row_group_size=400)
        pieces.append(Piece(0, tmp_path / names))
    cut = PieceIndex(pieces).cut(pl.Series(list(counts)), most_meters=4, most_rows=400)
    assert [(part.meters.first, [piece.path.name for piece in part.pieces]) for part in cut] == [
        ("", ["abcd"]),
        ("x", ["xy"]),
        ("y", ["xy"]),
    ]
