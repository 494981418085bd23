"""Tell someone when a run fails, through a webhook or a command.

Neither is set in site.toml. That file is archived with every bill, while a webhook's address is a
secret, and a site that one is sent must not be able to run commands.
"""

import json
import os
import shlex
import subprocess
import urllib.request
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from http.client import HTTPException
from urllib.error import HTTPError

import dagster as dg

from gridsettle.assets import planning
from gridsettle.assets.declaration import Namespace
from gridsettle.errors import SettlementError
from gridsettle.pipelines.jobs import MONTHLY_ASSETS, PLAN_JOB, SETTLE_JOB
from gridsettle.site.folder import Site

WEBHOOK_VARIABLE = "GRIDSETTLE_ALERT_WEBHOOK"
COMMAND_VARIABLE = "GRIDSETTLE_ALERT_COMMAND"
TIMEOUT_SECONDS = 20


@dataclass(frozen=True)
class Alerts:
    """Where a failed run is reported, as one JSON object.

    webhook: an http or https address, to which the object is posted.
    command: a program and its arguments. It gets the object on standard input, and no shell.
    """

    webhook: str | None = field(default=None, repr=False)
    command: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.webhook and not self.webhook.lower().startswith(("http://", "https://")):
            raise SettlementError(
                "The alert's webhook is not a web address.", "Start it with https:// or http://."
            )
        if isinstance(self.command, str):
            raise SettlementError(
                "The alert's command is a single text.",
                'Give the program and its arguments as a list, like ["mail", "operations"].',
            )

    @classmethod
    def from_environment(cls) -> "Alerts":
        """Return the targets that the environment names."""
        try:
            command = shlex.split(os.environ.get(COMMAND_VARIABLE, ""))
        except ValueError as error:
            raise SettlementError(f"{error}.", "Correct its quotes.", COMMAND_VARIABLE) from None
        return cls(os.environ.get(WEBHOOK_VARIABLE) or None, command)

    def send(self, message: Mapping[str, str | None]) -> None:
        """Deliver to both targets, even if one fails, and then raise if any did."""
        body = json.dumps(message).encode()
        problems = [
            _post(self.webhook, body) if self.webhook else None,
            _pipe(self.command, body) if self.command else None,
        ]
        if any(problems):
            raise SettlementError(
                " ".join(filter(None, problems)), "The alert is not sent again. Check its target."
            )


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirected POST becomes a GET, which would lose the alert and still look delivered."""

    def redirect_request(self, *arguments: object, **options: object) -> None:
        return None


def _post(address: str, body: bytes) -> str | None:
    """Post JSON. Return what went wrong, if anything, without naming the secret address."""
    try:
        request = urllib.request.Request(address, body, {"Content-Type": "application/json"})
        urllib.request.build_opener(_NoRedirects).open(request, timeout=TIMEOUT_SECONDS).close()
    except HTTPError as error:
        return f"The webhook answered with status {error.code}."
    except OSError as error:
        return f"The webhook cannot be reached: {error}."
    except (HTTPException, ValueError) as error:
        return f"The webhook cannot be called: {type(error).__name__}."
    return None


def _pipe(command: Sequence[str], body: bytes) -> str | None:
    """Run a command with JSON on its standard input. Return what went wrong, if anything."""
    try:
        status = subprocess.run(command, input=body, timeout=TIMEOUT_SECONDS).returncode
    except subprocess.TimeoutExpired:
        return f"The command {command[0]} did not end within {TIMEOUT_SECONDS} seconds."
    except OSError as error:
        return f"The command {command[0]} cannot be run: {error.strerror}."
    return f"The command {command[0]} ended with status {status}." if status else None


def failure_sensor(site: Site, names: Namespace, alerts: Alerts) -> dg.SensorDefinition:
    """Make the sensor that reports this site's failed runs. It is on if it has a target."""
    settings = site.settings()
    own_jobs = {names.name(SETTLE_JOB), names.name(PLAN_JOB)}
    own_assets = {names.key(asset) for asset in (*MONTHLY_ASSETS, *planning.ASSETS)}
    has_target = alerts.webhook or alerts.command

    @dg.run_failure_sensor(
        name=names.name("run_failed"),
        description="Reports each failed run of the site to a webhook or a command.",
        minimum_interval_seconds=settings.schedule.poll_seconds,
        # A run from the command line has no code location, and a backfill has neither job.
        monitor_all_code_locations=True,
        default_status=dg.DefaultSensorStatus.RUNNING
        if has_target
        else dg.DefaultSensorStatus.STOPPED,
    )
    def run_failed(context: dg.RunFailureSensorContext) -> None:
        run = context.dagster_run
        if run.job_name not in own_jobs and not own_assets & set(run.asset_selection or ()):
            return
        month = run.tags.get("dagster/partition")
        error = _reason(context)
        alerts.send(
            {
                "text": f"{settings.name}: the run of {month or run.job_name} failed. {error}",
                "site": settings.name,
                "month": month,
                "job": run.job_name,
                "run_id": run.run_id,
                "error": error,
            }
        )

    return run_failed


def _reason(context: dg.RunFailureSensorContext) -> str:
    """Say why a run failed: by its blocking checks, or else by what its steps raised."""
    checks = context.instance.all_logs(
        context.dagster_run.run_id, dg.DagsterEventType.ASSET_CHECK_EVALUATION
    )
    evaluations = [entry.get_dagster_event().asset_check_evaluation_data for entry in checks]
    reasons = [
        f"The check {found.check_name} failed. {found.description}"
        for found in evaluations
        if found.blocking and not found.passed
    ]
    if not reasons:
        failures = context.get_step_failure_events() or [context.failure_event]
        reasons = [_cause(event) for event in failures]
    return "\n".join(dict.fromkeys(reasons))


def _cause(failure: dg.DagsterEvent) -> str:
    """Name the step that failed, with the error beneath Dagster's own wrappers."""
    error = getattr(failure.event_specific_data, "error", None)
    while error and error.cause:
        error = error.cause
    text = error.message if error else str(failure.message)
    text = text.removeprefix(f"{dg.Failure.__module__}.Failure: ").strip()
    return f"{failure.step_key}: {text}" if failure.step_key else text
