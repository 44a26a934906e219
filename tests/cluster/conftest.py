import pytest

from tests.support.brokers import Mosquitto
from tests.support.cluster import Cluster


@pytest.fixture
def cluster(tmp_path):
    with Cluster(tmp_path) as cluster:
        yield cluster


@pytest.fixture
def broker(cluster):
    return cluster.enter_context(Mosquitto(cluster.folder))
