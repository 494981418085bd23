"""Which edits to the product make a month stale, tried on an edited copy of the package."""

import ast
import inspect
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gridsettle
from gridsettle.allocation.inputs import peak_index
from gridsettle.engine.code_version import files_behind, files_used_by
from gridsettle.stages.graph import STAGES

PACKAGE = Path(gridsettle.__file__).parent
STATUS = """
import json, sys, gridsettle
from tests.sites import Folder
january = Folder(sys.argv[1]).status()["2016-01"]
print(json.dumps([gridsettle.__file__, january.stale_stages, january.reasons]))
"""


@pytest.fixture
def status_after(drafts, tmp_path):
    """Append text to files of a copy, and return January's stale stages and reasons under it."""
    copy = shutil.copytree(
        PACKAGE, tmp_path / "edited" / "gridsettle", ignore=shutil.ignore_patterns("*.nb?")
    )

    def status(additions):
        for name, text in additions.items():
            (copy / name).write_text(f"{(copy / name).read_text()}\n{text}\n")
        output = subprocess.check_output(
            [sys.executable, "-c", STATUS, drafts.root],
            env=os.environ | {"PYTHONPATH": str(copy.parent)},
            cwd=Path(__file__).parents[2],
        )
        imported, stale_stages, reasons = json.loads(output)
        assert Path(imported).parent == copy
        return stale_stages, reasons

    return status


def test_comments_in_a_template_and_in_readers_leave_every_stage_fresh(status_after):
    edited = ("site/templates.py", "readers/network/network_tables.py", "readers/meter/nem12.py")
    assert status_after(dict.fromkeys(edited, "# A comment.")) == ([], [])


def test_an_edit_to_the_peak_rule_makes_the_power_flow_stale(status_after):
    file = Path(inspect.getsourcefile(peak_index)).relative_to(PACKAGE)
    stale, reasons = status_after({file: "def peak_index(supply_mw): return 0"})
    assert reasons == ["code changed"]
    assert "power_flow" in stale
    assert not {"readings", "prices", "scada"} & set(stale)


def test_edited_readers_read_their_files_again(status_after):
    stale, reasons = status_after(
        {
            "readers/prices/price_tables.py": (
                "def read_price_table(file): raise file.error('New price rule.', '')"
            ),
            "readers/network/network_tables.py": (
                "def read_network_tables(name, files): raise files[0].error('New grid rule.', '')"
            ),
        }
    )
    assert "New price rule." in " ".join(reasons)
    assert "New grid rule." in " ".join(reasons)
    assert "readings" not in stale


def source_files(pattern):
    """Some folders of the package are links, which a recursive glob does not enter."""
    for folder, _, _ in os.walk(PACKAGE, followlinks=True):
        yield from (path.relative_to(PACKAGE).as_posix() for path in Path(folder).glob(pattern))


def test_the_scan_finds_every_import_that_pythons_parser_finds():
    files = set(source_files("*.py"))
    compared = 0
    for file in files:
        modules = []
        for node in ast.walk(ast.parse((PACKAGE / file).read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                modules += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                modules += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
        stems = [
            module.removeprefix("gridsettle.").replace(".", "/")
            for module in modules
            if module and module.startswith("gridsettle.")
        ]
        imported = files & {stem + ending for stem in stems for ending in (".py", "/__init__.py")}
        assert imported <= files_used_by(file), file
        compared += len(imported)
    assert compared > 500


def test_every_statement_that_can_change_a_bill_is_counted():
    counted = files_behind("gridsettle.stages.graph", "gridsettle.readers.dispatch")
    statements = {file for file in source_files("*.sql") if not file.startswith("sql/views/")}
    assert statements - counted == set()
    assert "sql/billing/reconcile.sql" in files_behind(STAGES["reconciliation"].module)
    assert "sql/billing/reconcile.sql" not in files_behind(STAGES["readings"].module)


def test_code_that_is_imported_late_or_run_as_a_process_is_counted():
    assert "grid/compiled/kernel.py" in files_behind(STAGES["power_flow"].module)
    assert "readers/network/opendss/worker.py" in files_behind("gridsettle.readers.network.formats")


def test_a_run_records_the_libraries_that_hold_profiles_and_holidays(settled):
    libraries = json.loads(settled.value("SELECT libraries FROM lineage.runs"))
    assert {"demandlib", "holidays"} <= set(libraries)
