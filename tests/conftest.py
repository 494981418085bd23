import pytest
from hypothesis import HealthCheck, settings

from tests.sites import Folder

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def site(tmp_path):
    # Characters that mean something to SQL, globs, shells or Hive partitioning.
    return Folder.small(tmp_path / "it's a [site] k=1")


@pytest.fixture(scope="session")
def settled(tmp_path_factory):
    """The small site with January settled. Tests must not change it."""
    site = Folder.small(tmp_path_factory.mktemp("settled"))
    site.settle()
    return site
