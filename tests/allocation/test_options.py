"""A method's own options: in a tariff, in stored runs, and for a method that is added."""

import re
import subprocess
import sys
import zipfile
from decimal import Decimal

import pytest

from gridsettle import api
from gridsettle.errors import SettlementError
from gridsettle.site.documents import parse_document
from gridsettle.site.tariffs import Tariff
from tests.sites import REPOSITORY, Folder, readings, tariff


def network_rule(method, more=""):
    return parse_document(Tariff, tariff(network=method, more=more), "t.toml").network


@pytest.mark.parametrize(
    ("method", "more", "expected"),
    [
        ("tracing", "generator_share = 1", {"generator_share": 1, "top_hours_percent": 100}),
        ("commons", "", {"top_hours_percent": 100}),
        ("vpx", "", {"generator_share": 0, "top_hours_percent": 10}),
        ("own_peak", "", {"energy_share": 0}),
        ("long_term", "robustness = 0.65", {"robustness": 0.65}),
        ("dam", "", {}),
    ],
)
def test_a_method_has_its_own_options_and_defaults(method, more, expected):
    assert network_rule(method, more).options.model_dump() == expected


@pytest.mark.parametrize(
    ("method", "more", "message"),
    [
        ("tracing", "generator_share = 2", "line 7: network.generator_share cannot be '2'"),
        ("tracing", "generator_share = nan", "generator_share cannot be 'nan'"),
        ("vpx", "top_hours_percent = 0", "greater than 0"),
        ("vpx", 'top_hours_percent = "many"', "valid number"),
        ("tracing", "generator_shar = 1", "Did you mean 'generator_share'"),
        ("commons", "generator_share = 1", "commons has no generator_share"),
        ("dam", "robustness = 1", "dam has no robustness"),
        ("own_peak", "energy_share = 1.5", "less than or equal to 1"),
        (
            "own_peak",
            "peak_count = 2",
            "peak_count needs a method that bills at the network's peak",
        ),
        ("dam", '[pools.common_service]\nmethod = "own_peak"\nenergy_share = 0.5', "as one line"),
        ("long_term", "", "long_term needs a robustness"),
        ("dam", "[pools.common_service]\ntop_hours_percent = 5", "postage_energy has no top_hours"),
    ],
)
def test_a_tariff_is_held_to_the_named_methods_options(method, more, message):
    with pytest.raises(SettlementError, match=message):
        network_rule(method, more)


def test_a_run_in_format_1_is_explained_and_its_tariff_is_not_called_changed(tmp_path):
    zipfile.ZipFile(REPOSITORY / "tests/stored/format_1.zip").extractall(tmp_path)
    site = Folder(tmp_path)
    assert not [reason for reason in site.status()["2016-01"].reasons if "tariff" in reason]
    account, total = site.rows(
        "SELECT account_id, sum(amount) FROM billing.charges GROUP BY 1 ORDER BY 2 DESC"
    )[0]
    assert api.explain(site.root, "2016-01", account=account).total == total
    assert (
        site.value("SELECT max(abs(energy + losses + network - total)) FROM analysis.account_bills")
        == 0
    )


# Run in a process of its own, because tariffs and contracts read the registry as they are imported.
WITH_THE_METHOD = """
import sys
import gridsettle.allocation.methods

folder, root = sys.argv[1:]
gridsettle.allocation.__path__.insert(0, folder)
gridsettle.allocation.methods.__path__.append(folder)

from gridsettle import api
from gridsettle.site.templates import tariff_toml
from tests.sites import Folder

Folder(root).settle()
api.report(root, "2016-01", f"{folder}/statement.html", account="shop")
print(tariff_toml(2016))
"""


def test_the_method_in_the_manual_needs_its_module_and_its_registry_entry_alone(site, tmp_path):
    manual = (REPOSITORY / "docs/development.md").read_text().partition("## Adding a method")[2]
    module = re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1]
    entry = re.search(r'`("reactive_stamp": .*?)`', manual)[1]
    registry = (REPOSITORY / "src/gridsettle/allocation/registry.py").read_text()
    registry = registry.replace("    postage,\n", "    postage,\n    reactive_stamp,\n")
    (tmp_path / "reactive_stamp.py").write_text(module)
    (tmp_path / "registry.py").write_text(registry.replace('"zcam":', f'{entry}, "zcam":'))
    site.write("tariffs/t.toml", tariff("average", "reactive_stamp", more="price_per_mvarh = 4"))

    command = [sys.executable, "-c", WITH_THE_METHOD, tmp_path, site.root]
    done = subprocess.run(command, cwd=REPOSITORY, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "| reactive_stamp |" in done.stdout
    assert "the reactive energy that you exchange" in (tmp_path / "statement.html").read_text()
    shop_mvarh = readings().filter(meter_id="shop")["kvarh"].sum() / 1000
    billed = site.value(
        "SELECT amount FROM billing.charges "
        "WHERE component = 'network_reactive_stamp' AND meter_id = 'shop'"
    )
    assert float(billed) == pytest.approx(4 * shop_mvarh, abs=0.01)
    assert site.value("SELECT sum(network) FROM analysis.account_bills") == Decimal("13764.04")
