"""The Dagster instance that keeps the history of a site's runs: its own, or a team's."""

import glob
import os
import shutil
from pathlib import Path

import dagster as dg
from dagster._core.instance import config as instance_config
from dagster_shared.yaml_utils import load_yaml_from_globs
from filelock import FileLock

from gridsettle.errors import SettlementError
from gridsettle.pipelines.quick_history import kept_open
from gridsettle.site.folder import HOME_VARIABLE, Site

PREFIX_VARIABLE = "GRIDSETTLE_PREFIX"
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


def prefix_from_environment() -> str | None:
    """Return the prefix that a team's definitions give the site, if any."""
    return os.environ.get(PREFIX_VARIABLE) or None


def team_home() -> Path | None:
    """Return the folder of the team's dagster.yaml, if the environment names one."""
    home = os.environ.get(HOME_VARIABLE)
    return Path(home).expanduser().resolve() if home else None


def take_homes_literally() -> None:
    """Have Dagster read dagster.yaml in a folder like "a [copy]", which it takes for a glob."""

    def load(path: str) -> object:
        return load_yaml_from_globs(glob.escape(path))

    vars(instance_config)["load_yaml_from_globs"] = load


def _instance_in(home: Path) -> dg.DagsterInstance:
    take_homes_literally()
    return dg.DagsterInstance.from_config(str(home))


def recording_instance(site: Site) -> dg.DagsterInstance:
    """Open the instance in which the command line records its runs."""
    if not (home := team_home()):
        return open_instance(site)
    if not home.is_dir():
        raise SettlementError(
            f"There is no folder {home}.", "Name the folder of your dagster.yaml.", HOME_VARIABLE
        )
    try:
        instance = _instance_in(home)
        instance.get_runs_count()  # storage is opened on first use
    except Exception as error:  # each kind of storage has its own
        raise SettlementError(
            f"The Dagster instance in {home} cannot be opened: {error}",
            "Check its dagster.yaml and its database, or unset the variable to record the run "
            "in the site.",
            HOME_VARIABLE,
        ) from None
    return instance


def open_instance(site: Site) -> dg.DagsterInstance:
    """Open the site's own instance, creating it if need be.

    It is made aside and under a lock: two first starts race, and a killed one leaves half a schema.
    """
    home = site.dagster_home
    with FileLock(site.store / "dagster.lock"):
        if not home.exists():
            new = home.with_name(f"{home.name}-new")
            shutil.rmtree(new, ignore_errors=True)
            new.mkdir()
            (new / "dagster.yaml").write_text(CONFIG, encoding="utf-8")
            with kept_open(new), _instance_in(new) as instance:
                instance.get_runs_count()
            new.rename(home)
        return _instance_in(home)


def close_abandoned_runs(instance: dg.DagsterInstance) -> None:
    """Fail the runs that died with the last daemon, or they would block the queue for ever."""
    running = [
        dg.DagsterRunStatus.STARTING,
        dg.DagsterRunStatus.STARTED,
        dg.DagsterRunStatus.CANCELING,
    ]
    for run in instance.get_runs(dg.RunsFilter(statuses=running)):
        if any(tag in run.tags for tag in QUEUED_BY):
            instance.report_run_failed(run, "It was cut short when Dagster last stopped.")
