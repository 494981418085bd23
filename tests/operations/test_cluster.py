"""A real scheduler and two worker processes, on loopback."""

import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster

from gridsettle.operations import cluster as clusters
from gridsettle.stages.grid import cutting, piece_energy
from tests.pipelines.test_dagster import until
from tests.sites import Folder, tariff
from tests.stages.test_pieces import write_feeders
from tests.village import write_village

MONTHS = "2016-01", "2016-02"


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "scheduler_port": 0,
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options, silence_logs=50) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def running(dask_worker):
    return (
        os.getpid()
        if any("_run_piece" in str(task.key) for task in dask_worker.state.executing)
        else None
    )


def tasks_run(dask_scheduler):
    return {
        name: prefix.state_counts["memory"] for name, prefix in dask_scheduler.task_prefixes.items()
    }


def count_of(client, function):
    counts = client.run_on_scheduler(tasks_run)
    return sum(count for name, count in counts.items() if function in name)


def test_workers_take_whole_pieces_and_may_be_killed(client, tmp_path, monkeypatch):
    alone, shared = (write_feeders(tmp_path / name) for name in ("alone", "shared"))
    for site in (alone, shared):
        site.write("tariffs/t.toml", tariff("marginal", "amp_mile_hourly"))
    alone.settle()
    monkeypatch.setattr(cutting, "PIECE_VALUES", 3000)
    monkeypatch.setattr(piece_energy, "MOST_READINGS", 0)

    def kill_one():
        (pid, *_) = until(
            lambda: [pid for pid in client.run(running).values() if pid],
            "a busy worker",
            pause=0.01,
        )
        os.kill(pid, signal.SIGKILL)

    with ThreadPoolExecutor(1) as pool:
        killed = pool.submit(kill_one)
        shared.ok("run", "--month", MONTHS[0], "--scheduler", client.scheduler.address)
        killed.result()
    assert shared.charges() == alone.charges()
    # Three sections at least, for their power flows, loss factors, losses and network charges.
    assert count_of(client, "run_piece") >= 12


def test_the_months_of_a_small_site_go_side_by_side(client, _two_months, tmp_path):
    shared = Folder.small(tmp_path, MONTHS)
    months = ("--month", MONTHS[0], "--to", MONTHS[1])
    shared.ok("run", *months, "--scheduler", client.scheduler.address)
    assert shared.charges() == _two_months.charges()
    assert count_of(client, "run_month") == 2

    shared.append("site.toml", f'[dask]\nscheduler = "{client.scheduler.address}"\n')
    shared.edit("meters.csv", "shop,4", "shop,9")
    assert "shop (bus 9) carries energy" in shared.cli("run", "--month", MONTHS[0])[0]


def test_a_worker_with_other_code_is_refused(client, site, monkeypatch):
    monkeypatch.setattr(clusters, "code_version", lambda: "0.0.1+other")
    site.write("tariffs/t.toml", tariff("marginal", "zcam"))
    refusal, _ = site.cli("run", "--month", MONTHS[0], "--scheduler", client.scheduler.address)
    assert "A Dask worker has gridsettle" in refusal and "this machine 0.0.1+other" in refusal


def test_an_unreachable_scheduler_is_a_clear_error(site, monkeypatch):
    monkeypatch.setattr(clusters, "CONNECT_SECONDS", 0.5)
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))  # held, but not listening
        address = f"tcp://127.0.0.1:{own.getsockname()[1]}"
        assert (
            f"{address} cannot be reached"
            in site.cli("run", "--month", MONTHS[0], "--scheduler", address)[0]
        )


def test_a_cluster_gives_the_same_charges_on_an_unbalanced_network(client, village_site, tmp_path):
    shared = write_village(tmp_path)
    shared.ok("run", "--month", MONTHS[0], "--scheduler", client.scheduler.address)
    assert shared.charges() == village_site.charges()
