"""Faults under traffic. `finish` checks that no request is lost, and returns any repeats."""

import signal
import time

import pytest

from tests.support.clients import Client
from tests.support.cluster import eventually, owned, settled, sharded
from tests.support.postgres import server, sql
from tests.support.proxy import Proxy

STATUS = "tarry/tarry/status"


def retained_state(broker):
    with Client(broker.port) as client:
        return client.subscribe(STATUS).wait()[0].json()["state"]


def test_a_killed_workers_shards_are_served_again_within_ten_seconds(cluster):
    nodes = cluster.nats()
    doomed, survivor = cluster.start(sharded(), *nodes[:2])
    traffic = cluster.traffic(nodes[2])
    traffic.flows()
    doomed.kill()
    killed = time.monotonic()
    traffic.flows()
    assert time.monotonic() - killed < 10  # mostly the lease, which no load stretches
    assert len(owned(survivor)) == 4
    assert not traffic.finish()
    assert retained_state(nodes[2]) == "online"


@pytest.mark.parametrize("kind", ["nats", "mosquitto"])
def test_a_worker_paused_past_its_lease_wakes_without_harm(cluster, kind, request):
    nodes = cluster.nats() if kind == "nats" else [request.getfixturevalue("broker")] * 3
    sleeper, other = cluster.start(sharded(), *nodes[:2])
    traffic = cluster.traffic(nodes[2])
    traffic.flows()
    sleeper.process.send_signal(signal.SIGSTOP)
    traffic.flows()
    settled(other)
    sleeper.process.send_signal(signal.SIGCONT)
    settled(sleeper, other)
    assert not traffic.finish()
    assert "the lease ran out" in sleeper.log
    assert "no connection to the broker" not in other.log  # it took no session back
    assert retained_state(nodes[2]) == "online"


def test_workers_wait_out_a_crash_of_the_database(cluster, broker):
    workers = cluster.start(sharded(), broker, broker)
    traffic = cluster.traffic(broker)
    traffic.flows()
    server().stop()
    try:
        for worker in workers:
            eventually(lambda it=worker: "cannot reach the database" in it.get("/readyz")[1])
            assert worker.get("/healthz")[0] == 200
            assert worker.metric("tarry_unowned_shards") == 4
        sent = len(traffic.acknowledged)
        eventually(lambda: len(traffic.acknowledged) > sent + 20)
    finally:
        server().start()
    settled(*workers)
    assert not traffic.finish()


def test_the_loss_of_a_broker_node_moves_the_shards_of_its_worker(cluster):
    nodes = cluster.nats()
    stranded, other = cluster.start(sharded(), *nodes[:2])
    traffic = cluster.traffic(nodes[2])
    traffic.flows()
    nodes[0].stop()
    eventually(lambda: len(owned(other)) == 4)
    assert "no connection to the broker" in stranded.get("/readyz")[1]
    assert not traffic.finish()


def test_a_silent_database_is_noticed_and_holds_up_no_stop(cluster, broker):
    proxy = cluster.enter_context(Proxy(server().port))
    url = cluster.url.replace(f":{server().port}/", f":{proxy.port}/")
    [worker] = cluster.start(sharded(), broker, TARRY_STATE_URL=url)
    traffic = cluster.traffic(broker)
    traffic.flows()
    proxy.stall(only="down")  # commits land, and the worker never hears of it
    eventually(lambda: "the lease ran out" in worker.log)
    assert (worker.get("/healthz")[0], worker.get("/readyz")[0]) == (200, 503)
    proxy.resume()
    assert not traffic.finish()
    proxy.stall()
    assert worker.stop() == 0


def test_a_rolling_restart_repeats_no_request_even_without_ids(cluster, broker):
    config = sharded().replace('fields.id = "id"', "")
    first, second = cluster.start(config, broker, broker)
    watcher = cluster.client(broker, STATUS)
    traffic = cluster.traffic(broker)
    traffic.flows()
    assert first.stop() == 0
    assert sql(cluster.url, "SELECT count(*) FROM tarry_workers") == [(1,)]  # no lease to wait out
    traffic.flows()
    settled(first.start(), second)
    assert not traffic.finish()
    assert {it.json()["state"] for it in watcher.messages} == {"online"}
    assert (first.stop(), second.stop()) == (0, 0)
    assert retained_state(broker) == "offline"


def test_the_status_is_offline_when_the_last_worker_stops_just_after_another_died(cluster, broker):
    watcher = cluster.client(broker, STATUS)
    dead, last = cluster.start(sharded(), broker, broker)
    watcher.wait(2)  # each says "online" only once it sees every shard owned, so after it is ready
    dead.kill()
    assert [it.json()["state"] for it in watcher.wait(4)[2:]] == ["offline", "online"]
    assert last.stop() == 0
    assert retained_state(broker) == "offline"
