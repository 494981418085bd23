import shutil
from decimal import Decimal
from pathlib import Path

import polars as pl
import pytest

from tests.sites import Folder

SCENARIOS = sorted((Path(__file__).parent.parent / "scenarios").iterdir())
LEDGER = (
    "SELECT strftime(month, '%Y-%m'), version::TEXT, tariff_id, account_id, component, quantity, "
    "unit, amount FROM billing.ledger"
)
STAGES = """
    SELECT run_id, strftime(month, '%Y-%m'), list(stage ORDER BY stage) FILTER (NOT reused)
    FROM lineage.runs JOIN lineage.stages USING (run_id) GROUP BY ALL ORDER BY 2"""
TOTALS = "SELECT month, account_id, sum(amount) FROM billing.{} GROUP BY ALL ORDER BY ALL"


@pytest.mark.parametrize("scenario", SCENARIOS, ids=lambda path: path.name)
def test_scenario(scenario, tmp_path):
    site, ledger, runs = Folder(tmp_path), [], set()
    for step in sorted(path for path in scenario.iterdir() if path.is_dir()):
        shutil.copytree(step / "site", tmp_path, dirs_exist_ok=True)
        for command in (step / "commands.txt").read_text().splitlines():
            site.ok(*command.split())

        added = pl.read_csv(step / "added_to_ledger.csv", infer_schema=False).rows()
        ledger += [
            (*key, Decimal(quantity), unit, Decimal(amount))
            for *key, quantity, unit, amount in added
        ]
        assert sorted(site.rows(LEDGER)) == sorted(ledger), step.name
        assert site.rows(TOTALS.format("ledger")) == site.rows(TOTALS.format("charges"))

        new = [row for row in site.rows(STAGES) if row[0] not in runs]
        expected = pl.read_csv(step / "stages_run.csv").rows()
        assert [row[1:] for row in new] == [
            (month, sorted(stages.split())) for month, stages in expected
        ]
        runs |= {row[0] for row in new}
