from datetime import UTC, date, datetime

import duckdb
import numpy as np
import polars as pl
import pytest

from gridsettle.data_contracts.base import conform, describe
from gridsettle.data_contracts.grid import BusIntervals
from gridsettle.warehouse import views

TABLE = describe(BusIntervals)


def bus_rows(month):
    return pl.DataFrame(
        {
            "month": date(2016, month, 1),
            "bus_id": ["live", "dead"],
            "interval_start": datetime(2016, month, 1, tzinfo=UTC),
            "vm_pu": [0.99, 0.0],
            "va_degree": [-0.1, None],
            "loss_factor_p": [0.1, None],
            "loss_factor_q": [0.02, None],
            "price_p": [55.0, None],
            "price_q": [1.0, None],
        }
    )


@pytest.fixture
def connection():
    with duckdb.connect() as connection:
        connection.execute(
            "SET TimeZone = 'UTC'; CREATE SCHEMA metering; CREATE TABLE metering.prices AS "
            "SELECT make_date(2016, number, 1) AS month, month::TIMESTAMPTZ AS interval_start, "
            "50::DOUBLE AS price_per_mwh FROM range(1, 4) AS months(number)"
        )
        yield connection


def files_of(folder, *frames):
    files = {}
    for number, frame in enumerate(frames):
        frame.write_parquet(path := folder / f"{number}.parquet")
        files.setdefault(views.schema_of(path), []).append(path)
    return files


def test_older_files_keep_their_digits_beside_newer_ones_without_prices(connection, tmp_path):
    newer = conform(BusIntervals, bus_rows(2))
    assert "price_p" not in newer.columns
    query = views.query_of_files(TABLE, files_of(tmp_path, newer, bus_rows(1)), [])
    shown = connection.sql(query).pl().sort("month", "bus_id", descending=[False, True])
    assert shown.schema == bus_rows(1).schema
    single = float(np.float32(0.1))
    assert shown["loss_factor_p"].to_list() == [0.1, None, single, None]
    assert shown["price_p"].to_list() == [50 * (1 + 0.1), None, 50 * (1 + single), None]
    assert shown["price_q"].to_list() == [1.0, None, 50 * float(np.float32(0.02)), None]
