"""A real scheduler and two worker processes, on loopback."""

import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster

from gridsettle.operations import cluster as clusters
from tests.pipelines.test_dagster import until
from tests.sites import Folder, tariff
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
        if any("_run_block" in str(task.key) for task in dask_worker.state.executing)
        else None
    )


def tasks_run(dask_scheduler):
    return {
        name: prefix.state_counts["memory"] for name, prefix in dask_scheduler.task_prefixes.items()
    }


def test_a_cluster_gives_the_same_charges_also_when_a_worker_is_killed(client, tmp_path):
    alone, shared = (Folder.small(tmp_path / name, MONTHS) for name in ("alone", "shared"))
    for site in (alone, shared):
        site.write("tariffs/t.toml", tariff("marginal", "amp_mile_hourly"))
    alone.settle(*MONTHS)

    def kill_one():
        (pid, *_) = until(
            lambda: [pid for pid in client.run(running).values() if pid],
            "a busy worker",
            pause=0.01,
        )
        os.kill(pid, signal.SIGKILL)

    with ThreadPoolExecutor(1) as pool:
        killed = pool.submit(kill_one)
        shared.ok(
            "run", "--month", MONTHS[0], "--to", MONTHS[1], "--scheduler", client.scheduler.address
        )
        killed.result()
    assert shared.charges() == alone.charges()
    # Two months of four blocks, for voltages, loss factors and Amp-mile rates.
    assert (
        sum(
            count
            for name, count in client.run_on_scheduler(tasks_run).items()
            if "run_block" in name
        )
        >= 24
    )

    shared.append("site.toml", f'[dask]\nscheduler = "{client.scheduler.address}"\n')
    shared.edit("meters.csv", "shop,4", "shop,9")
    assert "shop (bus 9) carries energy" in shared.cli("run", "--month", MONTHS[0])[0]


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
