import io
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import duckdb
import polars as pl
import pyarrow.parquet as pq
import pytest

from gridsettle.warehouse import parquet

IDS = ["m2", "m2", None, "m1", "m1", "m3", "m2"]


@pytest.fixture(autouse=True)
def small_row_groups(monkeypatch):
    monkeypatch.setattr(parquet, "ROW_GROUP_ROWS", 3)


def written(frame: pl.DataFrame) -> bytes:
    stream = io.BytesIO()
    parquet.write_parquet(frame, stream)
    return stream.getvalue()


@pytest.mark.parametrize("rows", [0, 1, 4])
def test_every_type_reads_back_as_it_was(rows):
    frame = pl.DataFrame(
        [
            pl.Series("text", ["a", "", "é", None]),
            pl.Series("single", [0.1, -0.0, float("inf"), None], pl.Float32),
            pl.Series("double", [0.1, 1e-300, float("nan"), None]),
            pl.Series("whole", [-(2**63), 2**63 - 1, 0, None]),
            pl.Series("row", [2**32 - 1, 0, 7, None], pl.UInt32),
            pl.Series("code", [-128, 127, 0, None], pl.Int8),
            pl.Series("flag", [True, False, True, None]),
            pl.Series("day", [date(2016, 1, 1)] * 4),
            pl.Series("instant", [datetime(2016, 1, 1, tzinfo=UTC)] * 4),
            pl.Series("length", [timedelta(hours=1)] * 4),
            pl.Series("amount", [Decimal("-0.01")] * 4, pl.Decimal(18, 2)),
            pl.Series("list", [["a"], [], None, ["b", None]]),
            pl.Series("array", [[1.0, 2.0]] * 4, pl.Array(pl.Float64, 2)),
            pl.Series("bytes", [b"\0", b"", b"a", None]),
            pl.Series("nothing", [None] * 4),
        ]
    ).head(rows)
    back = pl.read_parquet(written(frame))
    assert back.schema == frame.schema
    assert back.equals(frame)


@pytest.mark.parametrize("ids", [IDS, [None] * 4, []])
def test_coded_text_reads_back_as_text(ids, tmp_path):
    path = tmp_path / "ids.parquet"
    path.write_bytes(written(pl.DataFrame({"id": ids}, {"id": pl.Enum(["m1", "m2", "m3"])})))
    assert pl.read_parquet_schema(path) == {"id": pl.String}
    assert pl.read_parquet(path)["id"].to_list() == ids
    with duckdb.connect() as connection:
        table = connection.read_parquet(str(path))
        assert table.types == ["VARCHAR"]
        assert table.fetchall() == [(text,) for text in ids]


def test_the_bytes_depend_neither_on_codes_nor_on_chunks():
    seen_before = pl.Series(["other", "m3", "m1"], dtype=pl.Categorical)
    plain = pl.DataFrame({"id": IDS, "kwh": range(7)})
    frames = [
        plain.cast({"id": dtype})
        for dtype in (pl.Enum(["m1", "m2", "m3"]), pl.Enum(["m3", "x", "m2", "m1"]))
    ]
    frames.append(plain.cast({"id": seen_before.dtype}))
    frames.append(pl.concat([frames[0][:2], frames[0][2:]], rechunk=False))
    assert len({written(frame) for frame in frames}) == 1


def test_each_row_group_has_the_range_of_its_own_text():
    frame = pl.DataFrame({"bus_id": IDS}, {"bus_id": pl.Enum(["m3", "m2", "m1", "m0"])})
    metadata = pq.read_metadata(io.BytesIO(written(frame)))
    ranges = [metadata.row_group(group).column(0).statistics for group in range(3)]
    assert [(ids.min, ids.max) for ids in ranges] == [("m2", "m2"), ("m1", "m3"), ("m2", "m2")]


def test_text_in_long_runs_has_the_bytes_that_it_would_have_row_by_row(monkeypatch):
    frame = pl.DataFrame({"meter_id": list("bbaaacb"), "channel": "net", "with_null": IDS})
    row_by_row = written(frame)
    monkeypatch.setattr(parquet, "FEWEST_ROWS_TO_CODE", 1)
    monkeypatch.setattr(parquet, "SHORTEST_MEAN_RUN", 1)
    assert parquet._runs_as_codes(frame["channel"]).dtype == pl.Enum(["net"])
    assert written(frame) == row_by_row
