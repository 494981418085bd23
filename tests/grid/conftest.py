import pytest

from tests.opendss_peer import VILLAGE, Feeder, Peer, read_model


@pytest.fixture(scope="session")
def village(tmp_path_factory):
    """The project's own unbalanced feeder, and the MVA of its meters."""
    scratch = tmp_path_factory.mktemp("village")
    points, mva = Peer(VILLAGE, scratch).loads()
    return Feeder(read_model(VILLAGE, scratch), points), mva
