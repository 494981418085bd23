"""What `dagster dev` loads: the site named by GRIDSETTLE_SITE, or else ./demo-site."""

import os

import dagster as dg

from gridsettle.pipelines.build import site_definitions
from gridsettle.pipelines.instance import prefix_from_environment

defs = dg.Definitions.merge(
    site_definitions(os.environ.get("GRIDSETTLE_SITE", "demo-site"), prefix_from_environment()),
    # For assets that are launched from the graph, and so belong to neither job.
    dg.Definitions(executor=dg.in_process_executor),
)
