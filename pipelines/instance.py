"""A site's own Dagster instance, which keeps the history of its runs."""

import shutil

import dagster as dg
from filelock import FileLock

from gridsettle.site.folder import Site

QUEUED_BY = ("dagster/backfill", "dagster/sensor_name")
CONFIG = f"""\
telemetry:
  enabled: false
# Each run uses every core, and months may depend on earlier ones: run them one at a time.
concurrency:
  runs:
    max_concurrent_runs: -1
    tag_concurrency_limits: [{", ".join(f"{{key: {tag}, limit: 1}}" for tag in QUEUED_BY)}]
"""


def open_instance(site: Site) -> dg.DagsterInstance:
    """Made aside and under a lock: two first starts race, and a killed one leaves half a schema."""
    home = site.dagster_home
    with FileLock(site.store / "dagster.lock"):
        if not home.exists():
            new = home.with_name(f"{home.name}-new")
            shutil.rmtree(new, ignore_errors=True)
            new.mkdir()
            (new / "dagster.yaml").write_text(CONFIG, encoding="utf-8")
            with dg.DagsterInstance.from_config(str(new)) as instance:
                instance.get_runs_count()
            new.rename(home)
        return dg.DagsterInstance.from_config(str(home))


def close_abandoned_runs(instance: dg.DagsterInstance) -> None:
    """A run that died with the last daemon would hold its place in the queue for ever."""
    running = [
        dg.DagsterRunStatus.STARTING,
        dg.DagsterRunStatus.STARTED,
        dg.DagsterRunStatus.CANCELING,
    ]
    for run in instance.get_runs(dg.RunsFilter(statuses=running)):
        if any(tag in run.tags for tag in QUEUED_BY):
            instance.report_run_failed(run, "It was cut short when Dagster last stopped.")
