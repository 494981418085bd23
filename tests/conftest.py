import inspect
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from gridsettle.periods import Month
from tests.opendss_peer import VILLAGE, Feeder, Peer, read_model
from tests.sites import FORMULA, MARKUP, Folder
from tests.village import write_village

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


MEMORY_FOLDER = Path("/dev/shm")
MEMORY_NEEDED_BYTES = 4 * 2**30
# Under `-n 2` the longest files go first, so that no core waits for one at the end. The
# installation has a kernel of its own, so the file beside it compiles the checkout's alone.
FIRST_FILES = (
    "test_installation",
    "test_dagster",
    "test_processes",
    "test_cluster",
    "test_commands",
)
SITE_FIXTURES = {"site", "settled", "village_site", "drafts", "issued", "odd_names"}
# A file that uses one of these builds sites, starts processes or solves with another tool.
SLOW_NAMES = {"Folder", "subprocess", "pandapower", "pypowsybl", "Peer"}


def pytest_configure():
    """Keep temporary folders in memory where there is room.

    The store and Dagster's SQLite files wait for the disk at every write.
    """
    if not os.access(MEMORY_FOLDER, os.W_OK):
        return
    volume = os.statvfs(MEMORY_FOLDER)
    has_room = volume.f_bavail * volume.f_frsize >= MEMORY_NEEDED_BYTES
    if has_room and not volume.f_flag & os.ST_NOEXEC:
        os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", str(MEMORY_FOLDER))


def is_slow(item):
    """Say whether a test is slow, by its fixtures and by what its file or a helper of it names."""
    names = set()
    for value in vars(item.module).values():
        if inspect.ismodule(value) or inspect.isclass(value):
            names.add(value.__name__)
        elif inspect.isfunction(value):
            names.update(value.__code__.co_names)
    return bool(SITE_FIXTURES & set(item.fixturenames) or SLOW_NAMES & names)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests that `make quick` leaves out, and put the longest files first."""
    for item in items:
        if is_slow(item):
            item.add_marker(pytest.mark.slow)
    rank = {name: position for position, name in enumerate(FIRST_FILES)}
    items.sort(key=lambda item: rank.get(item.path.stem, len(rank)))


@pytest.fixture
def site(tmp_path):
    # Characters that mean something to SQL, globs, shells or Hive partitioning.
    return Folder.small(tmp_path / "it's a [site] k=1")


@pytest.fixture(scope="session")
def _solved_store(tmp_path_factory):
    site = Folder.small(tmp_path_factory.mktemp("solved"))
    with site.open() as workspace:
        workspace.begin(Month(2016, 1)).passed("sensitivities")
    return site.root / "store"


@pytest.fixture
def solved(site, _solved_store):
    """Give `site` January's stored power flow, which halves the time of settling it.

    Allocation and billing are still computed, as is any stage whose inputs the test changes.
    """
    shutil.copytree(_solved_store, site.root / "store")


@pytest.fixture(scope="session")
def settled(tmp_path_factory):
    """The small site with January settled. Tests must not change it."""
    site = Folder.small(tmp_path_factory.mktemp("settled"))
    site.settle()
    return site


@pytest.fixture(scope="session")
def village_site(tmp_path_factory):
    """The unbalanced site with January settled. Tests must not change it."""
    site = write_village(tmp_path_factory.mktemp("village"))
    site.settle()
    return site


@pytest.fixture(scope="session")
def _two_months(tmp_path_factory):
    site = Folder.small(tmp_path_factory.mktemp("two"), ["2016-01", "2016-02"])
    site.settle("2016-01", "2016-02")
    return site


@pytest.fixture
def drafts(_two_months, tmp_path):
    """A copy of the small site with January and February settled."""
    site = _two_months.copy(tmp_path / "a [copy]")
    with site.open():
        return site


@pytest.fixture(scope="session")
def issued_once(_two_months, tmp_path_factory):
    """The same with January issued. Tests must not change it."""
    site = _two_months.copy(tmp_path_factory.mktemp("issued") / "site")
    site.ok("issue", "--month", "2016-01")
    return site


@pytest.fixture
def issued(issued_once, tmp_path):
    """A copy of that."""
    site = issued_once.copy(tmp_path / "an issued [copy]")
    with site.open():
        return site


@pytest.fixture(scope="session")
def odd_names(tmp_path_factory):
    """Two settled months, of which January is issued. Tests must not change it."""
    site = Folder.small(tmp_path_factory.mktemp("odd"), ["2016-01", "2016-02"])
    site.edit("meters.csv", ",mill,", f",{MARKUP},")
    site.edit("meters.csv", "shop,shop,", f"shop,{FORMULA},")
    site.settle("2016-01", "2016-02")
    site.ok("issue", "--month", "2016-01")
    return site


@pytest.fixture(scope="session")
def village(tmp_path_factory):
    """The project's own unbalanced feeder, and the MVA of its meters."""
    scratch = tmp_path_factory.mktemp("village")
    points, mva = Peer(VILLAGE, scratch).loads()
    return Feeder(read_model(VILLAGE, scratch), points), mva
