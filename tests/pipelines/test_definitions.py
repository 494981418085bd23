"""A site's assets, alone and within a team's own Dagster project."""

import dagster as dg
import pytest

from gridsettle.assets import planning
from gridsettle.errors import SettlementError
from gridsettle.pipelines import SiteResource, site_definitions
from gridsettle.pipelines.jobs import MONTHLY_ASSETS
from gridsettle.stages.allocation import usage
from gridsettle.stages.graph import STAGES
from tests.sites import Folder, tariff


def specs_of(site):
    specs = site_definitions(site.root).resolve_all_asset_specs()
    return {spec.key.to_user_string(): spec for spec in specs}


def test_each_stage_has_an_asset_that_names_its_inputs():
    declared = {
        asset.name: {other.name for other in asset.deps if other not in planning.ASSETS}
        for asset in MONTHLY_ASSETS
        if asset.stage and asset.stage.name == asset.name
    }
    assert declared == {name: set(stage.upstream) for name, stage in STAGES.items()}


def test_publication_waits_for_the_stages_that_bills_need_and_for_no_other(settled):
    graph = site_definitions(settled.root).resolve_asset_graph()
    before = {key.to_user_string() for key in graph.get_ancestor_asset_keys(dg.AssetKey("lineage"))}
    assert before == set(STAGES) - {"usage"}


def test_only_a_site_with_a_study_waits_for_long_term_prices(site):
    def upstream():
        return {dep.asset_key.to_user_string() for dep in specs_of(site)["network_allocation"].deps}

    assert "long_term_prices" not in upstream()
    site.write("planning/study.toml", "interest_percent = 5\nlife_years = 30\n")
    assert "long_term_prices" in upstream()


def test_assets_name_the_tables_that_they_really_feed(settled):
    specs = specs_of(settled)
    with settled.open() as workspace:
        stages = workspace.settled("2016-01").stages
    in_database = settled.rows(
        "SELECT table_schema || '.' || table_name FROM information_schema.tables"
    )
    assert ("billing.charges",) in in_database
    for name, stage in stages.items():
        metadata = specs[name].metadata
        assert "dagster/table_name" not in metadata
        for table in stage.rows:
            assert f"prepares rows of {table}" in metadata
            is_advertised = f"publishes {table}" in specs["settlement"].metadata
            assert is_advertised == ((table,) in in_database)
    assert "dagster/column_schema" not in specs["readings"].metadata
    assert "publishes billing.ledger" not in specs["settlement"].metadata


class TeamStorage(dg.IOManager):
    def __init__(self):
        self.stored = []

    def handle_output(self, context, obj):
        self.stored.append(context.asset_key.to_user_string())

    def load_input(self, context):
        raise NotImplementedError


def test_two_sites_merge_with_a_teams_assets_io_manager_and_executor(drafts, tmp_path):
    south = Folder.small(tmp_path / "south", zone="Europe/Lisbon")
    south.write("tariffs/t.toml", tariff(start="2015-06-01"))
    storage = TeamStorage()

    @dg.asset(deps=[dg.AssetKey(["south", "settlement"])])
    def invoices():
        return 1

    team = dg.Definitions(
        assets=[invoices],
        resources={"io_manager": storage, "site": "the team's own"},
        executor=dg.multiprocess_executor,
    )
    merged = dg.Definitions.merge(
        team, site_definitions(drafts.root, "north"), site_definitions(str(south.root), "south")
    )
    dg.Definitions.validate_loadable(merged)
    assert merged.resolve_schedule_def("south_monthly_settlement").job_name == "south_settle_month"
    assert merged.resolve_sensor_def("north_files_arrived").job_name == "north_settle_month"
    job = merged.resolve_job_def("south_settle_month")
    assert job.executor_def.name == "in_process"

    north_before = (drafts.root / "settlement.duckdb").read_bytes()
    instance = dg.DagsterInstance.ephemeral()
    result = job.execute_in_process(partition_key="2016-01", instance=instance)
    assert south.status()["2016-01"].state == "draft"
    assert (drafts.root / "settlement.duckdb").read_bytes() == north_before
    assert storage.stored == []
    logged = {(entry.step_key, entry.user_message) for entry in instance.all_logs(result.run_id)}
    assert ("south__power_flow", "2016-01 power flow") in logged


def test_the_site_resource_is_configured_for_a_run(settled, site, monkeypatch):
    monkeypatch.setattr(usage, "UNASKED_WORK", 10)
    definitions = site_definitions(settled.root)
    config = dg.RunConfig(resources={"site": SiteResource(path=str(site.root), usage=True)})
    definitions.resolve_job_def("settle_month").execute_in_process(config, partition_key="2016-01")
    assert site.value("SELECT count(*) FROM allocation.branch_shares") > 0


@pytest.mark.parametrize("prefix", ["", "north east", "a/b"])
def test_a_prefix_must_be_a_name(settled, prefix):
    with pytest.raises(SettlementError, match="cannot be a prefix"):
        site_definitions(settled.root, prefix)


def test_the_command_line_records_its_runs_in_a_teams_instance(drafts, tmp_path, monkeypatch):
    home = tmp_path / "team"
    monkeypatch.setenv("GRIDSETTLE_DAGSTER_HOME", str(home))
    monkeypatch.setenv("GRIDSETTLE_PREFIX", "north")
    assert (
        "GRIDSETTLE_DAGSTER_HOME: There is no folder" in drafts.cli("run", "--month", "2016-01")[0]
    )
    home.mkdir()
    (home / "dagster.yaml").write_text("storage: 5\n")
    assert "cannot be opened" in drafts.cli("run", "--month", "2016-01")[0]

    (home / "dagster.yaml").write_text("telemetry: {enabled: false}\n")
    drafts.ok("run", "--month", "2016-01")
    with dg.DagsterInstance.from_config(str(home)) as instance:
        (run,) = instance.get_runs()
        months = instance.get_materialized_partitions(dg.AssetKey(["north", "settlement"]))
    assert (run.job_name, run.is_success, months) == ("north_settle_month", True, {"2016-01"})
    assert not (drafts.root / ".dagster").exists()


def test_a_failure_in_usage_stops_neither_publication_nor_issue(site, settled, monkeypatch):
    calls = []

    def exhausted(solved):
        calls.append(solved)
        raise MemoryError("no room to trace")

    with monkeypatch.context() as patch:
        patch.setattr(usage, "generation_to_load", exhausted)
        output = site.ok("run", "--month", "2016-01")
        assert "Published without usage: MemoryError('no room to trace')" in output
        assert len(calls) == 1
        with pytest.raises(MemoryError):
            site.cli("run", "--month", "2016-01", "--usage")
    assert site.charges() == settled.charges()
    assert site.ok("status") == "2016-01  draft   published without usage\n"
    assert "version 1" in site.ok("issue", "--month", "2016-01")

    site.settle()
    assert site.value("SELECT count(*) FROM allocation.generation_to_load") > 0
    assert site.status()["2016-01"].state == "issued"
