import pytest

from tests.sites import Folder

MARKUP, FORMULA = "</script><b>x</b>", "=1+2"


@pytest.fixture(scope="session")
def odd_names(tmp_path_factory):
    """Two settled months, of which January is issued. Tests must not change it."""
    site = Folder.small(tmp_path_factory.mktemp("odd"), ["2016-01", "2016-02"])
    site.edit("meters.csv", ",mill,", f",{MARKUP},")
    site.edit("meters.csv", "shop,shop,", f"shop,{FORMULA},")
    site.settle("2016-01", "2016-02")
    site.ok("issue", "--month", "2016-01")
    return site
