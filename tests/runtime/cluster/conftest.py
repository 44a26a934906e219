import pytest

from tests.support.brokers import Mosquitto
from tests.support.cluster import Cluster
from tests.support.postgres import new_database


@pytest.fixture
def cluster(tmp_path):
    with Cluster(tmp_path) as cluster:
        yield cluster


@pytest.fixture
def broker(cluster):
    return cluster.enter_context(Mosquitto(cluster.folder))


@pytest.fixture
def url():
    return new_database()


@pytest.fixture
def anyio_backend():
    return "asyncio"
