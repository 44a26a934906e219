"""Upgrades from the earlier releases, which really run here, as the manual describes it."""

import shutil
import sqlite3
import time
from contextlib import closing

import psycopg
import pytest

from tarry.engine.records import FORMAT
from tarry.engine.recovery import Recovered
from tests.support.brokers import Mosquitto
from tests.support.clients import Client
from tests.support.cluster import Cluster, eventually, settled, sharded
from tests.support.daemon import Daemon, stream
from tests.support.postgres import new_database, sql
from tests.support.programs import wait_for
from tests.support.proxy import Proxy
from tests.support.release import released
from tests.support.web import WebServer

CONTROL = "tarry/tarry/control"
OPEN = stream("open", 'fields.id = "id"', setup="1h")
CONFIG = OPEN + stream("unsent", setup="1h", max_wait="2s")
CONFIG += stream("learning", 'policy = "adaptive"', setup="20ms")


def successor(old):
    """The present Tarry, on the same config, ports and state."""
    new = Daemon(old.folder, old.file.read_text())
    new.env, new.url, new.port, new.state = old.env, old.url, old.port, old.state
    return new


def send(client, *ids):
    client.publish_many((f"in/open/eu/{it}", {"id": it}) for it in ids)


def flushed(client):
    client.publish(CONTROL, {"op": "flush"})
    return [it["id"] for it in client.wait(1, "out/open/eu")[0].json()["requests"]]


def learned(daemon):
    if url := daemon.env.get("TARRY_STATE_URL"):
        shard = "SELECT id FROM tarry_shards WHERE name = 'learning'"
        rows = sql(
            url, f"SELECT number, body FROM tarry_records WHERE shard = ({shard}) ORDER BY 1"
        )
    else:
        with closing(sqlite3.connect(daemon.state / "journal.db")) as database:
            rows = database.execute("SELECT * FROM records ORDER BY number").fetchall()
    return Recovered(rows).memories["learning"]


@pytest.mark.parametrize("store", ["sqlite", "postgres"])
def test_all_that_1_0_stored_is_served(tmp_path, store):
    env = {"TARRY_STATE_URL": new_database()} if store == "postgres" else {}
    with Mosquitto(tmp_path) as broker, Proxy(broker.port) as proxy, Client(broker.port) as client:
        client.subscribe("out/#").subscribe("tarry/tarry/reply")
        with Daemon(tmp_path, CONFIG, proxy, command=released("1.0"), **env) as old:
            for _ in range(30):
                client.publish_many((f"in/learning/{it % 10}/x", "") for it in range(30))
                time.sleep(0.04)
            send(client, "a", "b", "c")
            client.publish(CONTROL, {"op": "cancel", "stream": "open", "id": "b"})
            client.wait(1, "tarry/tarry/reply")
            eventually(lambda: not old.status()["streams"]["learning"]["pending"])
            client.publish("in/unsent/eu/x")
            old.accepted(904)
            time.sleep(0.2)  # for its acknowledgement to pass
            proxy.refuse()
            proxy.cut()
            eventually(lambda: old.status()["streams"]["unsent"]["batches"])
            assert old.stop() == 0
        memory = learned(old)
        assert memory["advice.1.timers"] and not client.received("out/unsent/eu")

        proxy.resume()
        send(client, "a", "d")
        with successor(old) as new:
            assert client.wait(1, "out/unsent/eu")[0].json()["reason"] == "max_wait"
            assert flushed(client) == ["a", "c", "d"]
            assert new.metric("tarry_requests_total", outcome="duplicate") == 1
            assert new.stop() == 0
        assert memory.items() <= learned(new).items()


@pytest.mark.parametrize("store", ["sqlite", "postgres"])
def test_the_waiting_retrying_and_failed_commands_of_1_1_are_served(tmp_path, store):
    def backlog(daemon, name):
        status = daemon.status()["streams"][name]
        return [status[it] for it in ("pending", "outbox", "in_flight", "retrying", "failed")]

    env = {"TARRY_STATE_URL": new_database()} if store == "postgres" else {}
    statuses = {"/busy": 503, "/bad": 400}
    with (
        Mosquitto(tmp_path) as broker,
        Client(broker.port) as client,
        WebServer(lambda call: statuses.get(call.target, 200)) as web,
    ):
        at_once = 'policy = "immediate"'
        config = stream("web", at_once, "max_requests = 2", f'post = "{web.url}/{{site}}"')
        config = config.replace('publish = "out/web/{site}"', "")
        config += stream("robot", at_once, 'done = "done/{site}"')
        client.subscribe("out/#")
        with Daemon(tmp_path, config, broker, command=released("1.1"), **env) as old:
            client.publish_many([("in/web/bad", 0), ("in/web/busy", 1), ("in/robot/eu", 5)])
            eventually(lambda: backlog(old, "web") == [0, 0, 1, 1, 1])
            client.publish_many(("in/web/busy", number) for number in (2, 3, 4))
            eventually(lambda: backlog(old, "web") == [1, 1, 1, 1, 1])
            client.wait(1, "out/robot/eu")
            assert old.stop() == 0
        before = {call.target: call.body for call in web.calls}
        web.calls.clear()
        statuses.clear()
        with successor(old) as new:
            eventually(lambda: backlog(new, "web") == [0, 0, 0, 0, 1])
            assert new.cli("failed", "--retry", "all").returncode == 0
            first, again = client.wait(2, "out/robot/eu")
            client.publish("done/eu")
            eventually(lambda: not any(backlog(new, "web") + backlog(new, "robot")))
    served = [[it["payload"] for it in call.json["requests"]] for call in web.calls]
    assert served == [[1], [2, 3], [4], [0]]
    assert (web.calls[0].body, web.calls[3].body) == (before["/busy"], before["/bad"])
    assert again.payload == first.payload


@pytest.mark.parametrize("release", ["1.0", "1.1"])
def test_the_way_there_and_back_on_the_embedded_broker(tmp_path, release):
    old = Daemon(tmp_path, OPEN, command=released(release))
    new = successor(old)
    with old, Client(old.port) as client:
        send(client, "a")
        old.accepted(1)
        assert new.cli("check").returncode == 0
        assert old.stop() == 0
    shutil.copytree(old.state, tmp_path / "backup")
    with new, Client(new.port) as client:
        send(client.subscribe("out/#"), "b")
        new.accepted(1)  # or the flush could overtake it
        assert flushed(client) == ["a", "b"]
        assert new.stop() == 0

    assert old.spawn().wait(60) == 1
    assert f"has format {FORMAT}, from a newer Tarry" in old.log
    shutil.rmtree(old.state)
    shutil.copytree(tmp_path / "backup", old.state)
    with old, Client(old.port) as client:
        assert flushed(client.subscribe("out/#")) == ["a"]


@pytest.mark.parametrize(("release", "its_format"), [("1.0", 1), ("1.1", 2)])
def test_a_cluster_changes_over_when_its_last_old_worker_stops_even_after_a_kill(
    tmp_path, release, its_format
):
    def stored_format():
        return sql(cluster.url, "SELECT format FROM tarry_version")[0][0]

    with Cluster(tmp_path) as cluster:
        broker = cluster.enter_context(Mosquitto(tmp_path))
        [old] = cluster.start(sharded(), broker, command=released(release))
        traffic = cluster.traffic(broker)
        new = cluster.worker(sharded(), broker).start(ready=False)
        eventually(lambda: "Stop every older worker" in new.get("/readyz")[1])
        traffic.flows()

        with psycopg.connect(cluster.url) as obstacle:  # to the step after the new format number
            obstacle.execute("SELECT FROM tarry_clusters FOR NO KEY UPDATE")
            assert old.stop() == 0
            wait_for(lambda: sql(cluster.url, "SELECT pid FROM pg_locks WHERE NOT granted"))
            new.kill()
        assert stored_format() == its_format

        settled(new.start())
        assert not traffic.finish()
        assert (stored_format(), old.spawn().wait(60)) == (FORMAT, 1)
        assert f"has format {FORMAT}, from a newer Tarry" in old.log
