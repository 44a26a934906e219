"""The main job, through the real program and real brokers."""

import json
import random
import time
from collections import defaultdict
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import pytest

from tarry import Batcher, Tree
from tests.support.brokers import Mosquitto
from tests.support.clients import Client
from tests.support.daemon import Daemon, stream
from tests.support.programs import wait_for


def stamp(text):
    return (datetime.fromisoformat(text) - datetime.fromtimestamp(0, UTC)) // timedelta(0, 0, 1)


@pytest.fixture(params=["embedded", "5", "3.1.1"])
def start(request, tmp_path):
    """Starts a daemon on each kind of broker, and a client that hears all that it says."""
    with ExitStack() as stack:

        def started(config):
            broker, env = None, {}
            if request.param != "embedded":
                broker = stack.enter_context(Mosquitto(tmp_path))
                env = {"TARRY_MQTT_PROTOCOL": request.param}
            daemon = stack.enter_context(Daemon(tmp_path, config, broker, **env))
            client = stack.enter_context(Client(daemon.port))
            return daemon, client.subscribe("out/#").subscribe("tarry/#")

        yield started


def test_live_batches_are_the_cores_on_the_same_stamps(start):
    daemon, client = start(stream("s", 'cost.levels = ["8ms", "3ms"]', setup="10ms"))
    draw, sent = random.Random(1), 150
    for n in range(sent):
        time.sleep(0.2 if n % 50 == 49 else draw.expovariate(150))
        client.publish(f"in/s/{draw.choice('xy')}/{draw.choice('abc')}/{draw.choice('abc')}", n)
    wait_for(lambda: sum(m.json()["count"] for m in client.received("out/#")) == sent)

    live = defaultdict(list)
    for message in client.received("out/#"):
        command = message.json()
        assert (message.topic, message.qos) == (f"out/s/{command['key']['site']}", 1)
        live[message.topic].append(command)
    optimum = 0
    for commands in live.values():
        core, batches = Batcher(Tree(setup=10_000, levels=[8_000, 3_000])), []
        for request in (request for command in commands for request in command["requests"]):
            location = request["topic"].split("/")[3:]
            batches += core.add(stamp(request["received_at"]), location, item=request)
        batches += core.due(core.next_deadline)
        optimum += core.optimum
        assert len(batches) >= 3
        assert [(b.opened, b.served, b.service, b.service_cost, b.items) for b in batches] == [
            (
                stamp(command["opened_at"]),
                stamp(command["due_at"]),
                command["service"],
                round(command["cost"]["service"] * 1e6),
                command["requests"],
            )
            for command in commands
        ]
    assert daemon.metric("tarry_optimum_cost_seconds_total") == pytest.approx(optimum / 1e6)


def test_a_rejection_is_published_and_the_next_request_is_served(start):
    _, client = start(stream("s", 'fields.location = "page"', setup="1ms"))
    client.publish_many([("in/s/eu", {"paeg": "a"}), ("in/s/eu", {"page": "a"})])
    [rejection] = client.wait(1, "tarry/tarry/rejected")
    assert rejection.json().items() >= {
        ("topic", "in/s/eu"),
        ("reason", "the payload has no field page"),
    }
    assert rejection.json()["payload"] == {"paeg": "a"}
    assert client.wait(1, "out/#")[0].json()["service"]["targets"] == ["a"]


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_the_status_is_retained_and_turns_offline(tmp_path, end):
    def state():
        with Client(broker.port) as newcomer:
            return newcomer.subscribe("tarry/tarry/status").wait()[0].json()

    with Mosquitto(tmp_path) as broker, Daemon(tmp_path, stream(), broker) as daemon:
        wait_for(lambda: state() == {"state": "online"})
        getattr(daemon, end)()
        wait_for(lambda: state() == {"state": "offline"})


def test_logs_are_json_lines_away_from_a_terminal(tmp_path):
    with Daemon(tmp_path, stream()) as daemon:
        assert daemon.stop() == 0
    lines = [json.loads(line) for line in daemon.log.splitlines()]
    assert {"started", "connected", "stopped"} <= {line["event"] for line in lines}
    assert {line["level"] for line in lines} == {"info"}
