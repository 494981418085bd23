"""A meter table that is read in batches gives what it gives when it is read whole."""

import gzip
import io
import pickle
from dataclasses import replace
from typing import NamedTuple

import polars as pl
import pyarrow.parquet as pq
import pytest

from gridsettle.errors import SettlementError
from gridsettle.operations.inspect import inspect_file
from gridsettle.readers import dispatch, files
from gridsettle.readers.accounts import FileAccount
from gridsettle.readers.files import unpacked
from gridsettle.readers.meter import batches, doubts, survey
from gridsettle.readers.tabular import blocks, contents, tables
from gridsettle.site.folder import Site
from gridsettle.site.settings import Limits
from gridsettle.warehouse.store import open_store
from tests.readers.long_tables import long_table
from tests.readers.reading import Reader, zipped

HEADER = "meter_id,interval_start,kwh"


class Outcome(NamedTuple):
    rows: dict
    notes: list
    entries: list
    refusal: str = ""


class Inbox:
    """Stores a delivery, either whole or in batches of a few meters."""

    def __init__(self, store, monkeypatch):
        self.store = store
        self.monkeypatch = monkeypatch
        self.stored = {}
        # Both ways judge a file by the same first rows, which here must be fewer than it has.
        monkeypatch.setattr(contents, "SAMPLE_ROWS", 12)
        monkeypatch.setattr(doubts, "RISING_SAMPLE_ROWS", 70)

    def whole(self, content, **layout):
        return self._outcome(content, layout)

    def batched(self, content, is_huge=True, **layout):
        """Read in batches. A huge file cannot fall back on being read whole."""
        with self.monkeypatch.context() as patch:
            patch.setattr(batches, "PIECE_ROWS", 20)
            patch.setattr(batches, "TEXT_BLOCKS_SORTED_TOGETHER", 2)
            patch.setattr(blocks, "TEXT_BLOCK_BYTES", 1200)
            patch.setattr(blocks, "MAX_GROUP_CELLS", 300)
            patch.setattr(blocks, "COPIED_GROUP_ROWS", 30)
            patch.setattr(survey, "STRETCH_CELLS", 200)
            patch.setattr(survey, "PENDING_METERS", 10)
            patch.setattr(tables, "MAX_WHOLE_ROWS", 0 if is_huge else 10**6)
            patch.setattr(files, "MEGABYTE", 1 if is_huge else 2**20)
            return self._outcome(content, layout)

    def _outcome(self, content, layout):
        file = Reader(self.store.scratch).file(content, **layout)
        file = replace(file, name="inbox/meter/delivery", account=FileAccount())
        try:
            for member in unpacked(file):
                self.stored = dispatch.store_delivery(member, "meter", self.store, self._map)
        except SettlementError as error:
            return Outcome({}, [], [], str(error))
        rows = {
            (month, kind): self.store.get(hashes).rows()
            for month, kinds in self.stored.items()
            for kind, hashes in kinds.items()
        }
        return Outcome(rows, list(dict.fromkeys(member.notes)), member.account.entries)

    def _map(self, work, pieces):
        """Work as a cluster does, on copies."""
        for piece in pieces:
            task, argument = pickle.loads(pickle.dumps((work, piece)))
            yield pickle.loads(pickle.dumps(task(self.store, argument)))


@pytest.fixture
def inbox(tmp_path, monkeypatch):
    with open_store(tmp_path / "store") as store:
        yield Inbox(store, monkeypatch)


def hourly(header=HEADER, cells=lambda meter, hour: hour * 7 % 5, days=("2016-01-14",)):
    """Return six meters' hours, day after day. `cells` gives what follows the time."""
    rows = (
        f"m{meter},{day}T{hour:02}:00Z,{cells(meter, hour)}\n"
        for day in days
        for meter in range(6)
        for hour in range(20)
    )
    return f"{header}\n{''.join(rows)}"


def last_meter(odd, usual="1.250"):
    """Return cells that are usual, but for one in the last batch."""
    return lambda meter, hour: odd if (meter, hour) == (5, 9) else usual


@pytest.mark.parametrize("seed", range(6))
def test_a_clean_table_is_read_in_batches_alike(inbox, seed):
    content = long_table(seed, is_dirty=False)
    whole = inbox.whole(content, date_order="day_first")
    assert whole.rows
    assert inbox.batched(content, date_order="day_first") == whole


@pytest.mark.parametrize("seed", range(100, 116))
def test_a_dirty_table_is_read_alike_or_left_to_be_read_whole(inbox, seed):
    content = long_table(seed, is_dirty=True)
    whole = inbox.whole(content)
    batched = inbox.batched(content)
    if whole.refusal:
        batched = inbox.batched(content, is_huge=False) if batched.refusal else batched
    assert batched == whole


@pytest.mark.parametrize(
    ("content", "layout"),
    [
        # One negative value makes all consumption net.
        (hourly("meter_id,interval_start,consumption_kwh", last_meter(-1)), {}),
        # One positive export shows that the negative ones are faults.
        (hourly("meter_id,interval_start,export_kwh", last_meter(2, usual=-1)), {}),
        # One decimal comma makes every point a mark between thousands.
        (hourly(cells=last_meter('"0,5"')), {}),
        (hourly(f"{HEADER},quality", last_meter("1,E", usual="1,A")), {}),
        (hourly(f"{HEADER},remark", last_meter("1,estimated", usual="1,")), {}),
        (hourly(cells=lambda meter, hour: f"1.5,m{9 - meter}" if hour == 3 else 1.5), {}),
        (
            hourly(f"{HEADER},channel", lambda meter, hour: f"1,{'XY'[meter % 2]}"),
            {"channels": {"X": "import", "Y": "ignore"}},
        ),
        (hourly().replace("m0,2016-01-14T03:00Z", "m0,soon") + "m9,2016-02-02T00:00Z,1", {}),
    ],
    ids=["use", "export", "comma", "quality", "remark", "beyond", "ignored", "no time"],
)
def test_what_one_batch_shows_holds_for_all(inbox, content, layout):
    whole = inbox.whole(content, **layout)
    assert whole.rows
    assert inbox.batched(content, **layout) == whole


def test_rows_keep_their_numbers_past_blank_lines_and_quoted_breaks(inbox):
    lines = hourly(f"{HEADER},remark", lambda meter, hour: "1,").splitlines()
    lines[3] += '"two\nlines"'
    lines.insert(50, "")
    lines[100] = lines[100].replace(",1,", ",oops,")
    ((row, meter, _, reason, _),) = inbox.batched("\n".join(lines)).rows["2016-01", "rejects"]
    assert (row, meter, reason) == (101, "m4", "bad_value")


def test_pieces_hold_ranges_of_whole_meters_when_the_file_is_in_order_of_time(inbox):
    header, *rows = hourly().splitlines()
    rows.sort(key=lambda row: row.split(",")[1])
    inbox.batched("\n".join([header, *rows]))
    pieces = [inbox.store.get([sha256]) for sha256 in inbox.stored["2016-01"]["readings"]]
    assert [piece["meter_id"].to_list() for piece in pieces] == [[f"m{n}"] * 20 for n in range(6)]
    assert pieces[2]["source_row"].to_list() == list(range(4, 122, 6))


def test_a_month_keeps_its_pieces_when_its_file_grows(inbox):
    inbox.batched(hourly())
    january = inbox.stored["2016-01"]
    inbox.batched(hourly(days=("2016-01-14", "2016-02-14", "2016-03-14")))
    assert inbox.stored["2016-01"] == january
    assert len(january["readings"]) == 6


@pytest.mark.parametrize("pack", [gzip.compress, lambda raw: zipped(data=raw)])
def test_an_archive_is_read_in_batches(inbox, pack):
    assert inbox.batched(pack(hourly().encode())).rows == inbox.whole(hourly()).rows != {}


def test_inspect_shows_a_huge_table_as_it_shows_a_small_one(tmp_path, monkeypatch):
    (tmp_path / "site.toml").write_text('name = "x"\ntimezone = "UTC"\ncurrency = "EUR"\n')
    path = tmp_path / "january.csv"
    path.write_text(hourly(cells=last_meter("oops")).replace("m0", "m9"))
    (whole,) = inspect_file(Site(tmp_path), path)
    monkeypatch.setattr(batches, "PIECE_ROWS", 20)
    monkeypatch.setattr(blocks, "TEXT_BLOCK_BYTES", 1200)
    monkeypatch.setattr(files, "MEGABYTE", 1)
    (batched,) = inspect_file(Site(tmp_path), path)
    assert (batched.refusal, batched.entries) == (None, whole.entries)
    assert len(whole.tables) == 3
    for title, table in whole.tables.items():
        assert batched.tables[title].equals(table)


def test_a_register_is_doubted_from_the_first_rows_of_the_file(inbox):
    rising = hourly(cells=lambda meter, hour: 5000 + hour if meter < 3 else hour % 3)
    assert "m0 hardly ever fall" in inbox.whole(rising).refusal
    assert "m0 hardly ever fall" in inbox.batched(rising).refusal


def test_a_question_in_the_last_batch_refuses_a_huge_file(inbox):
    content = hourly(f"{HEADER},quality", last_meter("1,Q7", usual="1,A"))
    assert "the quality 'Q7' is not known" in inbox.batched(content).refusal
    assert inbox.batched(content, is_huge=False) == inbox.whole(content)


@pytest.mark.parametrize(
    ("content", "layout", "why"),
    [
        (hourly().encode("utf-16"), {}, "it is in utf-16"),
        (hourly().replace("m5", "é").encode("cp1252"), {}, "it is not UTF-8"),
        (hourly(), {"where": {"meter_id": "m1"}}, "selects its rows"),
        (hourly().replace("m5", '="m0"'), {}, "not written plainly"),
        (HEADER + "\n" * 3000, {}, "it has no rows"),
        (
            hourly(days=("14/01/2016",))
            .replace("m4,14/01", "m4,01/14")
            .replace("m5,14/01", "m5,01/14"),
            {},
            "the order of day and month",
        ),
    ],
    ids=["utf-16", "code page", "where", "spelling", "no rows", "dates"],
)
def test_a_huge_file_that_needs_all_its_rows_at_once_is_refused(inbox, content, layout, why):
    refusal = inbox.batched(content, **layout).refusal
    assert why in refusal
    assert "max_file_mb" in refusal
    own_limit = {"max_file_mb": 10**6}
    assert inbox.batched(content, limits=own_limit, **layout) == inbox.whole(content, **layout)


def test_too_many_rows_of_parquet_are_refused_unless_they_were_issued(read, monkeypatch):
    monkeypatch.setattr(tables, "MAX_WHOLE_ROWS", 119)
    pl.read_csv(hourly().encode()).write_parquet(stream := io.BytesIO())
    file = read.file(stream.getvalue())
    with pytest.raises(SettlementError, match="too large to be read whole"):
        dispatch.read_delivery(file, "meter")
    assert dispatch.read_delivery(replace(file, as_issued=True), "meter")["readings"].height == 120


@pytest.mark.parametrize(
    ("name", "own", "limit"),
    [
        ("inbox/meter/a.csv", {}, ("max_meter_file_mb", 131_072)),
        ("inbox/prices/a.csv", {}, ("max_file_mb", 2048)),
        ("inbox/meter/a.csv", {"max_file_mb": 5}, ("max_file_mb", 5)),
        ("inbox/meter/a.csv", {"max_file_mb": 5, "max_meter_file_mb": 9}, ("max_meter_file_mb", 9)),
    ],
)
def test_meter_data_has_its_own_limit_unless_the_site_sets_only_the_general(name, own, limit):
    assert Limits(**own).on(name) == limit


def test_a_damaged_row_group_is_refused(inbox):
    table = pl.read_csv(hourly().encode())
    table.write_parquet(stream := io.BytesIO(), row_group_size=30)
    start = pq.read_metadata(stream).row_group(3).column(2).data_page_offset
    content = bytearray(stream.getvalue())
    content[start : start + 40] = b"\xff" * 40
    assert "damaged" in inbox.batched(bytes(content)).refusal
