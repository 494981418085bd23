"""A site's own Dagster instance, which keeps the history of its runs."""

import dagster as dg
from filelock import FileLock

from gridsettle.site.folder import Site

CONFIG = """\
telemetry:
  enabled: false
# Each run uses every core, and months may depend on earlier ones: run them one at a time.
concurrency:
  runs:
    max_concurrent_runs: -1
    tag_concurrency_limits:
      - key: dagster/backfill
        limit: 1
      - key: dagster/sensor_name
        limit: 1
"""


def open_instance(site: Site) -> dg.DagsterInstance:
    home = site.dagster_home
    home.mkdir(exist_ok=True)
    # Two first starts would race to create the instance's tables.
    with FileLock(home / "lock"):
        if not (home / "dagster.yaml").exists():
            (home / "dagster.new").write_text(CONFIG, encoding="utf-8")
            (home / "dagster.new").replace(home / "dagster.yaml")
        instance = dg.DagsterInstance.from_config(str(home))
        instance.get_runs_count()
    return instance
