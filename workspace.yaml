# `dagster dev -w workspace.yaml` shows the site named by GRIDSETTLE_SITE, or else ./demo-site.
load_from:
  - python_module:
      module_name: gridsettle.pipelines.definitions
      location_name: gridsettle
