"""Real workers, as their operator sees them."""

import re
import subprocess
import sys
from datetime import datetime, timedelta
from pathlib import Path

import pytest

from tests.support.cluster import eventually, owned, settled, sharded
from tests.support.daemon import Daemon
from tests.support.postgres import new_database, server, shift_clock, sql
from tests.support.programs import require

# A machine whose clock is an hour ahead.
AHEAD = (
    sys.executable,
    "-c",
    "import time; real = time.time_ns; time.time_ns = lambda: real() + 3600 * 10**9; "
    "time.time = lambda: time.time_ns() / 1e9; from tarry.cli import main; main()",
)


def send(client, *ids):
    client.publish_many((f"in/s/{it[0]}/x", {"id": it}) for it in ids)


def ids(message):
    return [request["id"] for request in message.json()["requests"]]


def test_a_new_owner_keeps_the_batch_its_deadline_and_its_ids_whatever_the_clocks(cluster, broker):
    config = sharded(sites=["a"], setup="1h", max_wait="4s")
    [former] = cluster.start(config, broker)
    spare = cluster.worker(config, broker, command=AHEAD).start()
    assert (owned(spare), spare.get("/healthz")[0]) == (set(), 200)
    assert spare.metric("tarry_mqtt_connected") == 1
    client = cluster.client(broker, "out/#")
    send(client, "a1", "a2")
    former.accepted(2)
    assert former.stop() == 0
    [command] = client.wait()
    opened, due = (datetime.fromisoformat(command.json()[it]) for it in ("opened_at", "due_at"))
    assert (ids(command), (due - opened).total_seconds()) == (["a1", "a2"], 4)
    assert command.time >= due.timestamp() - 0.05

    # Now the database's clock is an hour behind the journal.
    assert spare.stop() == 0
    shift_clock(cluster.url, "-1 hour")
    former.start()
    send(client, "a1", "a3")
    former.accepted(1)
    assert former.cli("flush").returncode == 0
    eventually(lambda: ids(client.messages[-1]) == ["a3"])
    opened = datetime.fromisoformat(client.messages[-1].json()["opened_at"])
    assert 0 < (opened + timedelta(hours=1) - due).total_seconds() < 600


def test_orders_status_metrics_and_reloads_span_the_workers(cluster, broker):
    config = sharded('policy = "global-shift"', setup="1000h", max_wait="1h")
    workers = first, second = cluster.start(config, broker, broker)
    client = cluster.client(broker, "out/#", "tarry/tarry/reply")
    send(client, "a1", "b1", "c1", "d1", "d2", "d3", "e1")  # no shard has the site e
    eventually(lambda: sum(it.metric("tarry_pending_requests") for it in workers) == 6)
    assert [it.metric("tarry_owned_shards") for it in workers] == [2, 2]
    assert first.metric("tarry_theta") == (theta := second.metric("tarry_theta"))
    shown = first.cli("status").stdout
    assert (len(re.findall(r"^s/[a-d] +\S+", shown, re.M)), shown.count("(this one)")) == (4, 2)

    client.publish("tarry/tarry/control", {"op": "cancel", "key": "d", "id": "d3"})
    assert client.wait(1, "tarry/#")[0].json()["shard"] == "s/d"
    assert first.cli("flush").stdout == "Served 5 requests in 4 batches.\n"
    assert sorted(map(ids, client.wait(4, "out/#"))) == [["a1"], ["b1"], ["c1"], ["d1", "d2"]]

    first.reload(sharded(sites=["a", "b", "c", "e"]))
    assert "a reload cannot change the shards, and this config adds s/e and lacks s/d" in first.log
    first.reload(config.replace("out/s/", "out/new/"))
    assert second.stop() == 0
    settled(first)
    assert first.metric("tarry_theta") == theta
    send(client, "a2", "b2", "c2", "d4")
    eventually(lambda: first.metric("tarry_pending_requests") == 4)
    client.publish("tarry/tarry/control", {"op": "flush"})
    assert len(client.wait(4, "out/new/+")) == 4
    assert first.stop() == 0
    assert second.start().metric("tarry_theta") == theta


def test_the_shards_change_once_all_have_stopped_and_nothing_is_owed(cluster, broker):
    slow = {"setup": "1h", "max_wait": "1h"}
    [old] = cluster.start(sharded(sites=["a", "b"], **slow), broker)
    new = cluster.worker(sharded(sites=["a", "c"], **slow), broker)
    client = cluster.client(broker, "out/#")
    send(client, "b1")
    old.accepted(1)
    assert new.spawn().wait(60) == 78
    assert "this config adds s/c and lacks s/b" in new.log
    assert old.stop() == 0
    assert new.spawn().wait(60) == 78
    assert "lacks the shard s/b, whose journal is not empty" in new.log

    old.start()
    client.publish("tarry/tarry/control", {"op": "flush"})
    assert ids(client.wait()[0]) == ["b1"]
    eventually(lambda: old.status()["outbox"] == 0)
    assert old.stop() == 0
    assert owned(new.start()) == {"s/a", "s/c"}
    assert re.search(r'"client_id": "tarry-s-b-\w{8}".*end its MQTT session', new.log)


def test_a_move_from_sqlite_under_traffic_loses_nothing(cluster, broker):
    """The manual's steps. Left to itself, the old daemon would serve nothing."""
    old = cluster.enter_context(Daemon(cluster.folder, sharded(setup="1h", max_wait="1h"), broker))
    traffic = cluster.traffic(broker)
    old.accepted(8)
    before = set(traffic.acknowledged)
    cluster.start(sharded(), broker, TARRY_MQTT_CLIENT_ID="tarry-2")
    assert old.cli("flush").returncode == 0
    eventually(lambda: old.status()["outbox"] == 0)
    assert old.stop() == 0
    stopped = set(traffic.acknowledged)
    ending = f"-h 127.0.0.1 -p {broker.port} -i tarry -t tarry/tarry/control -E"
    subprocess.run([require("mosquitto_sub"), *ending.split()], check=True, timeout=60)
    assert traffic.finish() <= stopped - before  # only the overlap is served twice


def test_a_damaged_shard_is_reported_and_stops_no_other(cluster, broker):
    former = (Path(__file__).parent / "schema-1.sql").read_text().replace("'s'", "'s/a'")
    sql(cluster.url, former + "UPDATE tarry_records SET body = 'rot'")
    worker = cluster.worker(sharded(), broker).start(ready=False)
    eventually(lambda: "shard s/a: the journal is damaged" in worker.get("/readyz")[1])
    client = cluster.client(broker, "out/#")
    eventually(lambda: send(client, "b1") or client.messages)
    assert ids(client.messages[0]) == ["b1"]
    assert sql(cluster.url, "SELECT count(*) FROM tarry_records WHERE body = 'rot'") == [(1,)]


def test_a_wrong_password_is_named_and_never_shown(cluster, broker):
    url = cluster.url.replace(server().password, "open-sesame")
    worker = cluster.worker(sharded(), broker, TARRY_STATE_URL=url).start(ready=False)
    eventually(lambda: "password authentication failed" in worker.get("/readyz")[1])
    pages = [worker.get(path)[1] for path in ("/readyz", "/metrics", "/api/status")]
    assert worker.stop() == 0
    assert "sesame" not in "".join([*pages, worker.log])
    assert worker.log.count("password authentication failed") == 1


def test_a_lone_daemon_loads_no_postgres_driver():
    check = "import sys, tarry.runtime.daemon; sys.exit('psycopg' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


@pytest.mark.parametrize("encoding", ["SQL_ASCII", "LATIN1"])
def test_a_database_in_another_encoding_keeps_requests_across_a_restart(cluster, broker, encoding):
    url = new_database(f"TEMPLATE template0 ENCODING {encoding}")
    config = sharded(sites=["zürich"], setup="1h", max_wait="1h")
    [worker] = cluster.start(config, broker, TARRY_STATE_URL=url)
    client = cluster.client(broker, "out/#")
    client.publish("in/s/zürich/東京", {"id": "東"})
    worker.accepted(1)
    assert worker.stop() == 0
    settled(worker.start())
    client.publish("tarry/tarry/control", {"op": "flush"})
    assert client.wait()[0].json()["service"]["targets"] == ["東京"]
