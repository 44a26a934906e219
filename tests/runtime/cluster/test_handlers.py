"""Handlers in a cluster: what a failover keeps, and the orders that reach every shard."""

import json

import pytest

from tests.support.cluster import eventually, settled
from tests.support.postgres import server
from tests.support.programs import wait_for
from tests.support.proxy import Proxy
from tests.support.web import WebServer

# It ignores SIGTERM, works until the file `finish` appears, and notes if another copy is running.
BUILD = """
trap '' TERM
exec 9>lock
flock -n 9 || touch overlap
echo "$(cat)" >>commands
until [ -e finish ]; do sleep 0.05; done
"""


def handled(name, *lines):
    return "\n".join([
        f"[streams.{name}]", f'subscribe = "in/{name}/{{site}}/#"', 'policy = "immediate"',
        'max_wait = "1h"', 'fields.id = "id"', *lines, "",
    ])  # fmt: skip


def building(folder, *lines):
    program = ["sh", "-c", f"cd '{folder}'{BUILD}"]
    return handled("build", f"run = {json.dumps(program)}", *lines)


def builds(folder):
    file = folder / "commands"
    return [json.loads(it) for it in file.read_text().splitlines()] if file.exists() else []


def send(client, stream, *ids, site="a", **more):
    client.publish_many((f"in/{stream}/{site}/x", {"id": it, **more}) for it in ids)


def ids(command):
    return [it["id"] for it in command["requests"]]


def figure(worker, stream, name):
    return worker.status()["streams"][stream][name]


def test_a_failover_keeps_the_command_in_flight_the_held_batch_and_the_quota(cluster, broker):
    api = cluster.enter_context(WebServer())
    config = building(cluster.folder)
    config += handled("purge", f'post = "{api.url}"', 'rate = "2/1h"')
    config += handled(
        "robot",
        *('publish = "trips/{site}"', 'done = "docked/{site}"', 'shard_by = "site"'),
        *('shards = ["a", "b"]', 'when = "payload.go"', 'body = "{id: id, calls: requests[].id}"'),
    )
    [doomed] = cluster.start(config, broker)
    client = cluster.client(broker, "trips/+")
    send(client, "build", 1)
    wait_for(lambda: builds(cluster.folder))
    for site in "ab":
        send(client, "purge", site, site=site)
        send(client, "robot", 1, site=site, go=True)
    wait_for(lambda: len(api.calls) == 2 and len(client.messages) == 2)
    send(client, "build", 2, 3)
    send(client, "purge", 3)
    for site in "ab":
        send(client, "robot", 2, site=site, go=True)
        send(client, "robot", 3, site=site, go=False)
    eventually(lambda: figure(doomed, "robot", "filtered") == 2)
    doomed.accepted(10)
    assert doomed.cli("failed").returncode == 0  # each shard commits, to answer it
    doomed.kill()

    client.publish("docked/b", "while nobody owns the shard")
    send(client, "build", 4)
    [heir] = cluster.start(config, broker)
    first, again = wait_for(lambda: builds(cluster.folder)[1:] and builds(cluster.folder))
    assert again == first
    eventually(lambda: figure(heir, "build", "pending") == 3)
    (cluster.folder / "finish").touch()
    assert ids(wait_for(lambda: builds(cluster.folder)[2:])[0]) == [2, 3, 4]
    assert not (cluster.folder / "overlap").exists()

    assert [it.json()["calls"] for it in client.wait(2, "trips/b")] == [[1], [2]]
    first, again = client.wait(2, "trips/a")
    assert again.payload == first.payload
    client.publish("docked/a", {"command": first.json()["id"]})
    assert client.wait(3, "trips/a")[2].json()["calls"] == [2]

    assert (len(api.calls), figure(heir, "purge", "held")) == (2, 1)


def test_a_worker_that_loses_the_database_ends_its_program_before_another_starts(cluster, broker):
    proxy = cluster.enter_context(Proxy(server().port))
    url = cluster.url.replace(f":{server().port}/", f":{proxy.port}/")
    [stranded] = cluster.start(building(cluster.folder), broker, TARRY_STATE_URL=url)
    send(cluster.client(broker), "build", 1)
    wait_for(lambda: builds(cluster.folder))
    settled(stranded, cluster.worker(building(cluster.folder), broker).start())
    proxy.stall()
    wait_for(lambda: len(builds(cluster.folder)) == 2)
    assert not (cluster.folder / "overlap").exists()


@pytest.mark.parametrize("end", ["kill", "stop"])
def test_a_takeover_allows_for_a_long_stop_timeout(cluster, broker, end):
    config = building(cluster.folder, 'stop_timeout = "7s"')  # This outlasts a lease.
    [first] = cluster.start(config, broker)
    send(cluster.client(broker), "build", 1)
    wait_for(lambda: builds(cluster.folder))
    heir = cluster.worker(config, broker).start()
    settled(first, heir)
    if end == "kill":
        first.kill()
        wait_for(lambda: len(builds(cluster.folder)) == 2)
        assert not (cluster.folder / "overlap").exists()
        (cluster.folder / "finish").touch()
    else:
        first.process.terminate()
        wait_for(lambda: "shard claimed" in heir.log)
        assert "sending SIGKILL" in first.log  # It kept the shard until then.
        assert first.process.wait(30) == 0


def test_failed_commands_move_with_their_shards_and_are_managed_as_one_list(cluster, broker):
    api = cluster.enter_context(WebServer(lambda call: (400, {}, b"no such site")))
    config = handled("s", f'post = "{api.url}"', 'shard_by = "site"', 'shards = ["a", "b", "c"]')
    [first] = cluster.start(config, broker)
    client = cluster.client(broker)
    for site in "abc":
        send(client, "s", 1, site=site)
    eventually(lambda: first.status()["failed"] == 3)
    a, b, c = (it.json["id"] for it in sorted(api.calls, key=lambda it: it.json["key"]["site"]))
    _, second = settled(first, cluster.worker(config, broker).start())
    assert {first.status()["failed"], second.status()["failed"]} == {1, 2}

    listed = second.cli("failed").stdout
    assert all(it in listed for it in (a, b, c))
    assert "no such site" in second.cli("failed", "--show", a).stdout
    assert second.cli("failed", "--drop", b).stdout == "Dropped 1 command.\n"
    api.answer = lambda call: 200
    assert second.cli("failed", "--retry", "all").stdout == "Retrying 2 commands.\n"
    wait_for(lambda: len(api.calls) == 5)
    assert {it.headers["Idempotency-Key"] for it in api.calls[3:]} == {a, c}
