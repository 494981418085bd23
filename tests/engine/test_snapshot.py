"""What a snapshot has read once, later ones take from the store."""

from datetime import UTC, datetime
from pathlib import Path

import polars as pl
import pytest

from gridsettle.digests import digest
from gridsettle.engine import snapshot as snapshots
from gridsettle.engine.snapshot import Snapshot
from gridsettle.engine.stage import frame_digest
from gridsettle.errors import SettlementError
from gridsettle.warehouse.store import DamagedEvidence
from tests.sites import NETWORK


def unreadable(*arguments, **options):
    raise AssertionError("The file was read again.")


def network_of(site):
    with site.open() as workspace:
        snapshot = workspace.inbox().snapshot
        return snapshot.network(NETWORK), snapshot.network_digest(NETWORK), snapshot.notes


def test_a_model_is_parsed_once_and_keeps_its_hash_and_notes(site, monkeypatch):
    site.edit(f"{NETWORK}/lines.csv", "a,1,2,2.5", "a,1,2,-2.5")
    network, content_digest, notes = network_of(site)
    assert content_digest == digest(network.to_records())
    assert "Branch a has a negative resistance" in notes[f"{NETWORK}/buses.csv"][0]
    monkeypatch.setattr(snapshots, "read_and_store", unreadable)
    assert network_of(site) == (network, content_digest, notes)


def test_a_model_whose_stored_table_is_altered_is_parsed_again(site, caplog):
    first = network_of(site)
    min((site.root / "store/tables").iterdir()).write_bytes(b"PAR1")
    assert network_of(site) == first
    assert f"has been altered, so {NETWORK} is recomputed" in caplog.text


def test_a_stored_model_is_not_used_once_its_evidence_is_altered(site):
    network_of(site)
    with site.open() as workspace:
        snapshot = workspace.inbox().snapshot
        workspace.store.input_path(snapshot.files[f"{NETWORK}/lines.csv"].sha256).write_text("x")
        with pytest.raises(DamagedEvidence, match=r"copy of network/2016-01-01/lines\.csv"):
            snapshot.model(NETWORK)


def test_a_model_that_was_read_as_issued_is_still_refused_for_a_new_run(site):
    site.write(f"{NETWORK}/buses.csv", "bus_id,nominal_kv,kv\n1,20,5\n2,20,5\n3,20,5\n4,20,5\n")
    with site.open() as workspace:
        now = workspace.inbox().snapshot
        issued = Snapshot(now.store, now.files, now.taken_at, as_issued=True)
        assert len(issued.network(NETWORK).buses) == 4
        with pytest.raises(SettlementError, match="The column 'kv' holds values"):
            now.model(NETWORK)


@pytest.mark.parametrize("large_bytes", [0, snapshots.LARGE_TABLE_BYTES])
def test_a_table_is_parsed_once_and_keeps_its_rows_and_notes(site, monkeypatch, large_bytes):
    def meters():
        with site.open() as workspace:
            snapshot = workspace.inbox().snapshot
            return snapshot.meters, snapshot.notes["meters.csv"]

    site.write(
        "meters.csv",
        'meter_id,account_id,bus_id,kind,valid_from,phase\n"=""007""",mill,3,load,2016-01-05,a\n',
    )
    monkeypatch.setattr(snapshots, "LARGE_TABLE_BYTES", large_bytes)
    parsed, notes = meters()
    assert parsed.select("meter_id", "valid_from").row(0) == (
        "007",
        datetime(2016, 1, 4, 23, tzinfo=UTC),
    )
    assert "The column 'phase' is not read" in notes[0]
    monkeypatch.setattr(snapshots, "read_records", unreadable)
    recalled, recalled_notes = meters()
    assert recalled.schema == parsed.schema
    assert (recalled.rows(), recalled_notes) == (parsed.rows(), notes)


def test_a_file_that_was_seen_before_is_not_opened(site, monkeypatch):
    monkeypatch.setattr(snapshots, "SETTLED_NS", -(10**9))
    with site.open() as workspace:
        first = workspace.inbox().snapshot
        opened = []
        path_open = Path.open

        def spy(path, *arguments, **options):
            opened.append(path)
            return path_open(path, *arguments, **options)

        monkeypatch.setattr(Path, "open", spy)
        assert workspace.inbox().snapshot.files == first.files
    assert site.root / "site.toml" in opened
    assert not [path for path in opened if {"inbox", "inputs"} & set(path.parts)]


@pytest.mark.parametrize("rows", [0, 1, 5])
def test_a_frame_has_the_hash_of_its_csv_however_it_is_cut(rows):
    frame = pl.DataFrame(
        {"id": ['a"', "é\n", None, "", "😀"], "kwh": [1e-9, -0.0, None, 2.5, 1e22]}
    )
    assert frame_digest(frame.head(rows), rows_at_once=2) == digest(frame.head(rows).write_csv())
