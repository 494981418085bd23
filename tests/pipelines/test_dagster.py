"""The definitions, and the schedule, sensors and a backfill under the real daemon."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

import dagster as dg
import polars as pl
import pytest
import yaml

from gridsettle.periods import Month
from gridsettle.pipelines.definitions import site_definitions
from gridsettle.pipelines.instance import open_instance
from gridsettle.site.folder import Site
from gridsettle.stages.graph import STAGES
from tests.sites import REPOSITORY, Folder, prices, readings, tariff


def test_the_workspace_file_loads_a_described_graph():
    (location,) = yaml.safe_load((REPOSITORY / "workspace.yaml").read_text())["load_from"]
    definitions = sys.modules[location["python_module"]["module_name"]].defs
    dg.Definitions.validate_loadable(definitions)
    specs = {spec.key.to_user_string(): spec for spec in definitions.resolve_all_asset_specs()}
    planning = {
        "planning_study",
        "plans_without_generation",
        "plans_with_generation",
        "long_term_prices",
    }
    assert set(specs) == {*STAGES, "lineage", "settlement", "factors_and_rates", *planning}
    assert all(spec.description for spec in specs.values())
    assert "amount" in [
        column.name for column in specs["charges"].metadata["dagster/column_schema"].columns
    ]


def test_the_schedule_settles_the_previous_month_in_the_sites_zone(tmp_path):
    site = Folder.small(tmp_path, [], zone="Pacific/Auckland")
    site.append("site.toml", "[schedule]\nday = 1\nhour = 2\n")
    definitions = site_definitions(site.root)
    schedule = definitions.resolve_schedule_def("monthly_settlement")
    assert (schedule.cron_schedule, schedule.execution_timezone) == (
        "0 2 1 * *",
        "Pacific/Auckland",
    )
    # Still February in UTC.
    context = dg.build_schedule_context(
        scheduled_execution_time=datetime(2016, 2, 29, 13, tzinfo=UTC),
        repository_def=definitions.get_repository_def(),
    )
    assert [request.partition_key for request in schedule.evaluate_tick(context).run_requests] == [
        "2016-02"
    ]


def test_a_failed_blocking_check_stops_the_dagster_run_and_keeps_the_database(drafts):
    published = (drafts.root / "settlement.duckdb").read_bytes()
    drafts.write(
        "inbox/meter/2016-01.parquet", readings().filter(pl.col("interval_start").dt.day() < 20)
    )
    assert "estimation_within_limit failed" in drafts.cli("run", "--month", "2016-01")[0]
    assert (drafts.root / "settlement.duckdb").read_bytes() == published
    with open_instance(Site.at(drafts.root)) as instance:
        (run,) = instance.get_runs()
        events = [
            entry.dagster_event
            for entry in instance.all_logs(run.run_id, dg.DagsterEventType.ASSET_CHECK_EVALUATION)
        ]
        assert [
            event.event_specific_data.check_name
            for event in events
            if not event.event_specific_data.passed
        ] == ["estimation_within_limit"]
        assert run.is_failure and not instance.get_latest_materialization_event(
            dg.AssetKey("power_flow")
        )


def ticker(site, sensor):
    """Return a function that evaluates a sensor once, and gives the months that it asks for."""
    definitions = site_definitions(site.root)
    cursor = None

    def tick():
        nonlocal cursor
        context = dg.build_sensor_context(
            cursor=cursor, definitions=definitions, instance=dg.DagsterInstance.ephemeral()
        )
        result = definitions.resolve_sensor_def(sensor).evaluate_tick(context)
        cursor = result.cursor
        return [request.partition_key for request in result.run_requests]

    return tick


def test_a_month_whose_run_failed_is_settled_when_its_files_arrive(drafts):
    drafts.append("site.toml", "[schedule]\nquiet_seconds = 0\n")
    for month in ("2016-03", "2016-04"):  # nobody asks for April
        drafts.write(f"inbox/meter/{month}.parquet", readings(month))
    tick = ticker(drafts, "files_arrived")
    assert tick() == tick() == []
    job = site_definitions(drafts.root).resolve_job_def("settle_month")
    assert not job.execute_in_process(partition_key="2016-03", raise_on_error=False).success
    assert "2016-03  missing its last run failed: inbox/prices: There is no price" in drafts.ok(
        "status"
    )
    assert tick() == []

    for month in ("2016-03", "2016-04"):
        drafts.write(f"inbox/prices/{month}.parquet", prices(month))
    assert tick() == []
    assert tick() == ["2016-03"]
    assert drafts.ok("backfill", "--dry-run").endswith("\n  would try it again\n")
    assert drafts.ok("backfill") == "2016-03: settled\n"
    assert drafts.ok("status").endswith("2016-03  draft\n2016-04  missing\n")
    assert drafts.ok("backfill") == "Nothing is stale.\n"


def test_a_month_that_can_never_be_settled_holds_up_no_other(drafts):
    drafts.append("site.toml", "[schedule]\nquiet_seconds = 0\n")
    drafts.write("inbox/meter/2015-12.parquet", readings("2015-12"))  # before the first tariff
    assert "There is no price" in drafts.cli("run", "--month", "2015-12")[0]
    drafts.write("inbox/prices/2016-02.parquet", prices("2016-02").with_columns(price_per_mwh=9.0))
    tick = ticker(drafts, "files_arrived")
    assert tick() + tick() == ["2016-02"]

    refusal, output = drafts.cli("backfill")
    assert output.startswith("2016-02: reran prices")
    assert "2015-12 still cannot be settled. inbox/prices" in refusal
    drafts.remove("store/attempts/2015-12.json")
    assert drafts.ok("backfill") == "Nothing is stale.\n"


def test_a_sensor_waits_for_a_file_that_is_still_being_copied(drafts):
    drafts.append("site.toml", "[schedule]\nquiet_seconds = 0\n")
    drafts.ok("issue", "--month", "2016-01")
    tick = ticker(drafts, "files_arrived")
    assert tick() == tick() == []
    text = pl.concat([readings(), readings("2016-02")]).write_csv()
    for size in (1000, 200_000, len(text)):
        drafts.write("inbox/meter/big.csv", text[:size])
        assert tick() == []
    assert tick() == ["2016-02"]  # January is issued, so it waits for a person
    assert tick() == []


def test_the_instance_of_a_site_with_brackets_in_its_path_has_its_settings(drafts):
    with open_instance(Site.at(drafts.root)) as instance:
        assert instance.get_settings("telemetry") == {"enabled": False}


def until(condition, what, pause=0.5):
    deadline = time.monotonic() + 240
    while time.monotonic() < deadline:
        with suppress(OSError):
            if found := condition():
                return found
        time.sleep(pause)
    pytest.fail(f"timed out waiting for {what}")


@contextmanager
def dagster_ui(site):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def graphql(query):
        request = urllib.request.Request(
            f"http://127.0.0.1:{port}/graphql",
            json.dumps({"query": query}).encode(),
            {"Content-Type": "application/json"},
        )
        return json.load(opener.open(request, timeout=60))["data"]

    command = [sys.executable, "-m", "gridsettle", "ui", str(site.root), "--port", str(port)]
    server = subprocess.Popen(command, start_new_session=True)
    try:
        until(lambda: graphql("{assetNodes {id}}")["assetNodes"], "the UI")
        yield graphql
    finally:
        server.send_signal(signal.SIGINT)
        with suppress(subprocess.TimeoutExpired):
            server.wait(timeout=20)
        with suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)


def test_the_schedule_sensors_and_a_backfill_under_the_real_daemon(tmp_path):
    last_month = str(Month.of(datetime.now(UTC)).plus(-1))
    site = Folder.small(tmp_path / "a [site]", ["2016-01", "2016-02", last_month], zone="UTC")
    site.append(
        "site.toml", '[schedule]\ncron = "* * * * *"\npoll_seconds = 1\nquiet_seconds = 1\n'
    )
    site.settle("2016-01")

    def succeeded(tag, value=None):
        with open_instance(Site.at(site.root)) as instance:
            runs = instance.get_runs(dg.RunsFilter(statuses=[dg.DagsterRunStatus.SUCCESS]))
        return {
            run.tags["dagster/partition"]
            for run in runs
            if tag in run.tags and value in (None, run.tags[tag])
        }

    with dagster_ui(site) as graphql:
        queue = graphql("{instance {runQueueConfig {tagConcurrencyLimitsYaml}}}")
        assert "dagster/backfill" in str(queue)
        site.write("inbox/meter/fix.csv", "meter_id,interval_start,kwh\nshop,2016-01-13 12:00,5\n")
        until(
            lambda: "2016-01" in succeeded("dagster/sensor_name", "files_arrived"),
            "the inbox sensor",
        )
        site.write("tariffs/t.toml", tariff("average"))
        until(
            lambda: "2016-01" in succeeded("dagster/sensor_name", "rules_changed"),
            "the tariff sensor",
        )
        assets = ", ".join(f'{{path: ["{name}"]}}' for name in (*STAGES, "lineage", "settlement"))
        launch = (
            "launchPartitionBackfill(backfillParams: "
            f'{{partitionNames: ["2016-02"], assetSelection: [{assets}]}})'
        )
        graphql(f"mutation {{{launch} {{__typename}}}}")
        until(lambda: succeeded("dagster/backfill") == {"2016-02"}, "the backfill")
        until(lambda: succeeded("dagster/schedule_name") == {last_month}, "the schedule")

    by_hand = site.copy(tmp_path / "by hand")
    by_hand.remove("settlement.duckdb"), shutil.rmtree(by_hand.root / "store")
    by_hand.settle("2016-01", "2016-02")
    assert [row for row in site.charges() if row[0].year == 2016] == by_hand.charges()
