"""The run-failure sensor, against a webhook on loopback and a local command."""

import json
import shlex
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import dagster as dg
import polars as pl
import pytest

from gridsettle.errors import SettlementError
from gridsettle.pipelines import Alerts, alerts, site_definitions
from tests.sites import readings

SAVE_INPUT = "import sys; open(sys.argv[1], 'w').write(sys.stdin.read())"


class Webhook(BaseHTTPRequestHandler):
    """Answers with the status in its path, and keeps what was posted."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.received.append((self.headers["Content-Type"], json.loads(body)))
        self.send_response(int(self.path.split("/")[1]))
        self.send_header("Location", "/200")
        self.end_headers()

    def do_GET(self):
        self.send_response(200)
        self.end_headers()


@pytest.fixture
def webhook(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Webhook) as server:
        server.received = []
        server.address = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@dg.op
def unrelated_work():
    raise ValueError("Nothing to do with the site.")


@dg.job
def unrelated_job():
    unrelated_work()


def test_failed_runs_of_the_site_reach_the_webhook_and_the_command(
    site, webhook, tmp_path, monkeypatch
):
    saved = tmp_path / "an alert.json"
    monkeypatch.setenv("GRIDSETTLE_ALERT_WEBHOOK", f"{webhook.address}/200")
    command = shlex.join([sys.executable, "-c", SAVE_INPUT, str(saved)])
    monkeypatch.setenv("GRIDSETTLE_ALERT_COMMAND", command)
    early_days = readings().filter(pl.col("interval_start").dt.day() < 20)
    site.write("inbox/meter/2016-01.parquet", early_days)
    definitions = site_definitions(site.root, "north")
    sensor = definitions.resolve_sensor_def("north_run_failed")
    assert sensor.default_status is dg.DefaultSensorStatus.RUNNING

    with dg.DagsterInstance.local_temp(str(tmp_path)) as instance:

        def tick(cursor):
            context = dg.build_sensor_context(instance, cursor, definitions=definitions)
            return sensor.evaluate_tick(context).cursor

        cursor = tick(None)
        options = {"instance": instance, "raise_on_error": False}
        unrelated_job.execute_in_process(**options)
        job = definitions.resolve_job_def("north_settle_month")
        checked = job.execute_in_process(partition_key="2016-01", **options)
        # As a backfill does, this runs assets outside the site's jobs.
        definitions.resolve_implicit_global_asset_job_def().execute_in_process(
            partition_key="2016-02", asset_selection=[dg.AssetKey(["north", "readings"])], **options
        )
        for _ in range(4):
            cursor = tick(cursor)

    (content_type, january), (_, february) = webhook.received
    assert content_type == "application/json"
    assert (january["site"], january["month"]) == ("Test", "2016-01")
    assert (january["job"], january["run_id"]) == ("north_settle_month", checked.run_id)
    assert january["error"].startswith("The check estimation_within_limit failed.")
    assert february["text"] == (
        "Test: the run of 2016-02 failed. north__readings: inbox/meter: There are no readings "
        "for 2016-02.\nDeliver them."
    )
    assert json.loads(saved.read_text()) == february


def test_the_sensor_is_off_without_a_target(settled):
    sensor = site_definitions(settled.root, alerts=Alerts()).resolve_sensor_def("run_failed")
    assert sensor.default_status is dg.DefaultSensorStatus.STOPPED


@pytest.mark.parametrize("status", [500, 302])
def test_a_webhook_that_refuses_is_an_error_and_the_command_still_runs(webhook, tmp_path, status):
    saved = tmp_path / "alert.json"
    command = [sys.executable, "-c", SAVE_INPUT, str(saved)]
    with pytest.raises(SettlementError, match=f"status {status}") as caught:
        Alerts(f"{webhook.address}/{status}/secret", command).send({"text": "$(date); 'x'"})
    assert "secret" not in str(caught.value)
    assert json.loads(saved.read_text()) == {"text": "$(date); 'x'"}


def test_a_command_that_fails_or_hangs_is_an_error(tmp_path, monkeypatch):
    with pytest.raises(SettlementError, match="ended with status 3"):
        Alerts(command=[sys.executable, "-c", "raise SystemExit(3)"]).send({})
    with pytest.raises(SettlementError, match="cannot be run"):
        Alerts(command=[str(tmp_path / "absent")]).send({})
    monkeypatch.setattr(alerts, "TIMEOUT_SECONDS", 0.2)
    with pytest.raises(SettlementError, match="did not end"):
        Alerts(command=[sys.executable, "-c", "import time; time.sleep(60)"]).send({})


def test_targets_of_the_wrong_form_are_refused_at_once(tmp_path, monkeypatch):
    with pytest.raises(SettlementError, match="not a web address"):
        Alerts(webhook=(tmp_path / "alert").as_uri())
    with pytest.raises(SettlementError, match="as a list"):
        Alerts(command="mail operations")
    monkeypatch.setenv("GRIDSETTLE_ALERT_COMMAND", "mail 'operations")
    with pytest.raises(SettlementError, match="GRIDSETTLE_ALERT_COMMAND: No closing quotation"):
        Alerts.from_environment()
