import pytest

from tarry.config.load import read_settings
from tarry.engine.commands.state import Attempt
from tests.support.brokers import Mosquitto
from tests.support.clients import Client


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def client(broker):
    with Client(broker.port) as client:
        yield client


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
def attempt(tmp_path):
    """Makes an attempt of a stream with the given keys, whose config is in `tmp_path`."""

    def make(body=b"{}", site="eu", is_json=True, **keys):
        table = {"subscribe": "in/{site}", "max_wait": "1m", **keys}
        settings = read_settings({"streams": {"s": table}}, tmp_path / "tarry.toml", {})
        return Attempt(1, settings.streams["s"], "c-1", {"site": site}, body, is_json)

    return make
