import json
import threading
from collections import defaultdict
from itertools import count, takewhile

import pytest

from tests.support.bulk import Drain, pour
from tests.support.daemon import stream
from tests.support.engine import microseconds
from tests.support.programs import wait_for

ID = 'fields.id = "id"'


@pytest.mark.parametrize("kind", ["5", "3.1.1", "embedded"])
def test_kills_under_traffic_lose_nothing_and_a_request_with_an_id_is_in_one_command(rig, kind):
    daemon = rig.daemon_on(kind, stream("named", ID, max_wait="50ms") + stream(max_wait="50ms"))
    sent, enough = [], threading.Event()
    command_ids, bodies = defaultdict(set), defaultdict(set)

    def requests():
        for number in takewhile(lambda _: not enough.wait(0.001), count()):
            sent.append(number)
            yield f"in/{'named' if number % 2 else 's'}/{number % 3}", b'{"id": %d}' % number

    def consume(_topic, payload):
        command = json.loads(payload)
        bodies[command["id"]].add(payload)
        for request in command["requests"]:
            command_ids[request["payload"]["id"]].add(command["id"])

    rig.enter(Drain(daemon.port, "out/#", consume))
    devices = threading.Thread(target=pour, args=(daemon.port, requests()), kwargs={"group": 5})
    devices.start()
    try:
        for _ in range(3):
            goal = len(bodies) + 10
            wait_for(lambda goal=goal: len(bodies) >= goal)
            daemon.kill()
            daemon.start()
    finally:
        enough.set()
        devices.join()
    wait_for(lambda: len(command_ids) == len(sent), 60)
    wait_for(lambda: daemon.metric("tarry_pending_requests") == daemon.status()["outbox"] == 0)
    assert {len(command_ids[number]) for number in sent if number % 2} == {1}
    assert {len(versions) for versions in [*bodies.values()]} == {1}


def test_killed_between_commit_and_acknowledgement_only_a_request_with_no_id_comes_twice(rig):
    broker = rig.mosquitto()
    proxy, peer = rig.proxy(broker), rig.peer(broker)
    config = stream("named", ID, setup="1h") + stream(setup="1h")
    daemon = rig.daemon(config, proxy, TARRY_STATE_COMMIT_DELAY="0s")
    proxy.stall("tarry", only="up")
    peer.publish_many([("in/named/eu", {"id": 1}), ("in/s/eu", {"id": 1})])
    daemon.accepted(2)
    daemon.kill()
    proxy.cut()
    proxy.resume()
    daemon.start()
    assert {it["stream"]: it["count"] for it in peer.flush()} == {"named": 1, "s": 2}
    assert daemon.metric("tarry_requests_total", outcome="duplicate") == 1


@pytest.mark.parametrize(("lost", "copies"), [("up", 1), ("down", 2)], ids=["publish", "PUBACK"])
def test_killed_after_the_seal_the_command_comes_with_the_same_bytes(rig, lost, copies):
    broker = rig.mosquitto()
    proxy, peer = rig.proxy(broker), rig.peer(broker)
    daemon = rig.daemon(stream(setup="1ms"), proxy)
    proxy.stall("tarry-out", only=lost)
    peer.publish("in/s/eu")
    wait_for(lambda: daemon.status()["outbox"] == 1)
    peer.wait(copies - 1, "out/#")
    daemon.kill()
    proxy.cut()
    proxy.resume()
    daemon.start()
    assert len({message.payload for message in peer.wait(copies, "out/#")}) == 1
    wait_for(lambda: daemon.status()["outbox"] == 0)


@pytest.mark.parametrize("state", ["up", "down", "silent"])
def test_sigterm_ends_it_in_5_seconds_and_the_next_start_keeps_the_deadline(rig, state):
    broker = rig.mosquitto()
    proxy, peer = rig.proxy(broker), rig.peer(broker)
    daemon = rig.daemon(stream("s", ID, setup="3s"), proxy)
    peer.publish("in/s/eu", {"id": 1})
    daemon.accepted(1)
    if state == "down":
        proxy.refuse()
        proxy.cut()
    elif state == "silent":
        proxy.stall()
    daemon.process.terminate()
    assert daemon.process.wait(5) == 0
    proxy.resume()
    daemon.start()
    [command] = peer.commands(1)
    assert (command["reason"], command["cost"]["wait"], command["count"]) == ("deadline", 3, 1)
    assert peer.received("out/#")[0].time >= microseconds(command["due_at"]) / 1e6 - 0.05
