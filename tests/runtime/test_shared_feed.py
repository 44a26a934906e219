"""A filter that several streams share, through the real daemon and its commands."""

import json

import pytest

from tests.support.brokers import Mosquitto
from tests.support.clients import Client
from tests.support.cluster import Cluster
from tests.support.daemon import stream, tarry
from tests.support.programs import wait_for
from tests.support.webhook import Hooked

STRICT = stream(
    "strict", 'subscribe = "feed/{room}"', 'publish = "out/strict"', 'fields.id = "id"', setup="1h"
)
HOT = stream(
    "hot", 'subscribe = "feed/+"', 'publish = "out/hot"', 'when = "payload.t > `30`"', setup="1h"
)
MESSAGES = [{"id": 1, "t": 20}, {"id": 2, "t": 35}, {"t": 40}]
SERVED = {"strict": MESSAGES[:2], "hot": MESSAGES[1:]}


def served(client):
    commands = [it.json() for it in client.wait(2, "out/#")]
    return {it["stream"]: [request["payload"] for request in it["requests"]] for it in commands}


def test_the_webhook_refuses_only_what_no_stream_accepts_and_a_kill_loses_nothing(tmp_path):
    config = '[webhook]\ntoken_file = "webhook-token"\n'
    with Hooked(tmp_path, config + STRICT + HOT) as daemon:
        answers = [daemon.post("/feed/hall", json.dumps(it)) for it in [*MESSAGES, {"t": 1}]]
        assert [it.status for it in answers] == [202, 202, 202, 422]
        daemon.accepted(4)
        assert daemon.cli("failed").returncode == 0  # Its reply follows a commit.
        daemon.kill()
        daemon.start()
        with Client(daemon.port) as client:
            client.subscribe("out/#")
            assert daemon.cli("flush").returncode == 0
            found = served(client)
    # A message that was journalled but not yet acknowledged may come twice.
    assert found["strict"] == SERVED["strict"]
    assert all(it in found["hot"] for it in SERVED["hot"])
    assert MESSAGES[0] not in found["hot"]


def test_in_a_cluster_each_stream_gets_every_message_once(tmp_path):
    with Cluster(tmp_path) as cluster:
        broker = cluster.enter_context(Mosquitto(cluster.folder))
        workers = cluster.start(STRICT + HOT, broker, broker)
        client = cluster.client(broker, "out/#")
        client.publish_many(("feed/hall", it) for it in MESSAGES)
        wait_for(lambda: sum(it.metric("tarry_requests_total") for it in workers) == 6)
        assert workers[0].cli("flush").returncode == 0
        assert served(client) == SERVED


@pytest.mark.parametrize(
    ("payload", "status", "commands", "error"),
    [
        (MESSAGES[0], 0, 1, ""),
        (MESSAGES[1], 0, 2, ""),
        (MESSAGES[2], 1, 1, "stream strict would reject it"),
    ],
)
def test_check_shows_what_each_stream_does(tmp_path, payload, status, commands, error):
    (tmp_path / "t.toml").write_text(STRICT + HOT)
    message = "--topic", "feed/hall", "--payload", json.dumps(payload)
    done = tarry("check", "-c", tmp_path / "t.toml", *message)
    assert (done.returncode, done.stdout.count('"requests":')) == (status, commands)
    assert error in done.stderr
